"""The second write, while the cluster is mirrored with another Redis.

The side that answers is what the worker's router shows; the other Redis is a flat cluster of one
master. The second side has a `WorkerContext` of its own, with the mirror as its only client. So
every command works there as it does for clients, and keeps its order.
"""

import logging
import socket
from typing import Any

from msgspec.structs import replace

from core.commands.command import Route
from core.commands.effects import NEEDS_REPLY, REMOVALS, effects
from core.messages.control import Routes
from core.messages.topics import Topic
from core.protocol.request_reader import Limits, arguments
from core.protocol.resp import OK, decode, is_null, pack
from workers.proxy.clients.client import Client, Host
from workers.proxy.clients.session import Session
from workers.proxy.commands.dispatch import dispatch
from workers.proxy.context import WorkerContext
from workers.proxy.routing.masters import Masters
from workers.proxy.routing.route_updates import RouteUpdates
from workers.proxy.runtime.tasks import Task, any_of, sleep
from workers.proxy.servers.faults import is_fault
from workers.proxy.servers.link import Link
from workers.proxy.servers.request import ANY_DATABASE, INTERNAL, Owner, Request

log = logging.getLogger(__name__)

_COST_OF_A_REQUEST = 200
_ANY_SIZE = 2**40
_SECOND_TRY_SECONDS = 0.1
_DRAIN_SECONDS = 0.5  # well within the time that a rollout waits for votes


class _TrustingMasters(Masters):
    async def require_database(self, database: int) -> None:
        """After a refused SELECT the queued writes would run in the wrong database."""


class _SecondSide(Host):
    def __init__(self, context: WorkerContext) -> None:
        limits = Limits(_ANY_SIZE, _ANY_SIZE, _ANY_SIZE, _ANY_SIZE)  # the first side has checked
        super().__init__(context.loop, context.router, context.table.direct, limits, _ANY_SIZE)
        self.context = context
        context.masters = _TrustingMasters(context.router)

    def dispatch(self, client: Client, frame: bytes) -> bool:
        return dispatch(self.context, client, frame)

    def on_client_closed(self, client: Client) -> None:
        pass


class Mirror(Owner):
    def __init__(self, worker: WorkerContext, updates: RouteUpdates) -> None:
        self.queued_bytes = 0
        self._worker = worker
        self._second: _SecondSide | None = None
        self._ends: tuple[Link, Client] | None = None  # of the queue
        self._has_databases = True
        self._last_problem = b""
        self._server_faults = 0
        self._maybe_early: set[Request] = set()
        self._second_tries: set[Task[None]] = set()
        updates.on_routes.append(self._follow)
        updates.after_drain.append(lambda: Task(worker.loop, self.drain()))
        worker.process.topics[Topic.DRAIN_MIRROR] = self._confirm_drain

    def on_piece(self, request: Request, piece: bytes) -> None:
        pass

    def on_reply(self, request: Request) -> None:
        if request in self._maybe_early:
            self._maybe_early.remove(request)
            if request.reply == b":0\r\n" or is_null(request.reply):
                task = Task(self._worker.loop, self._try_again(request))
                task.callbacks.append(lambda: self._second_tries.remove(task))
                self._second_tries.add(task)
                return
        self.queued_bytes -= len(request.frame) + _COST_OF_A_REQUEST
        self._worker.process.events["mirror_failed" if request.failed else "mirror_written"] += 1
        if request.failed:
            self._on_failure(request.reply)

    def _on_failure(self, reply: bytes) -> None:
        assert self._second is not None
        self._server_faults += is_fault(reply)
        self._second.context.scripts.doubt_servers()  # no client will load a lost script again
        if reply[:20] != self._last_problem:
            self._last_problem = reply[:20]
            log.warning(
                "a mirrored write failed: %s", reply[1:200].strip().decode(errors="replace")
            )

    def _follow(self, routes: Routes) -> None:
        worker, mirror = self._worker, routes.topology.mirror
        other = mirror.address if mirror else routes.switching_to
        writes_both = worker.router.orders_writes
        worker.dialer.mirror_endpoint = (
            other,
            worker.settings.mirror_password,
            worker.process.tls.mirror,
        )
        worker.router.listen_for_writes(self._on_write, writes_both)
        if self._second is None:
            if not writes_both:
                return
            self._second = _SecondSide(WorkerContext(worker.process))
        # With no mirror this is the cluster, so that the links to the other Redis close.
        topology, context = (
            replace(routes.topology.second_side(), mirror=None),
            self._second.context,
        )
        context.dialer.mirror_endpoint = worker.dialer.mirror_endpoint
        if not context.router.ready or not topology.places_like(context.router.topology):
            context.gate.mover.forget()
        context.router.apply(topology, frozenset(), ())  # a hold on the first side stops its supply
        self._has_databases = topology.layout.has_client_databases

    def _on_write(self, request: Request) -> None:
        command = request.command
        if request.failed or not command.is_write or not request.frame:
            return
        if request.database == ANY_DATABASE:  # its parts or its steps have been announced
            return
        database = self._worker.router.layout.client_database(request.database)
        if command.name not in NEEDS_REPLY or request.reply == OK:
            self._send(request.frame, database)
        elif (reply := request.peek_reply()) is None:
            self._worker.process.events["mirror_dropped"] += 1
        elif reply:
            for words in effects(command.name, arguments(request.frame), decode(reply)):
                maybe_early = command.route is Route.BLOCK and words[0].upper() in REMOVALS
                self._send(pack(*words), database, maybe_early)

    def _send(self, frame: bytes, database: int, maybe_early: bool = False) -> None:
        is_full = self.queued_bytes > self._worker.settings.mirror_queue_size
        if is_full or (database and not self._has_databases):
            self._worker.process.events["mirror_dropped"] += 1
            return
        self.queued_bytes += len(frame) + _COST_OF_A_REQUEST
        request = Request(self, INTERNAL, frame, database)
        if maybe_early:
            self._maybe_early.add(request)
        self._open_link().send(request)

    async def _try_again(self, request: Request) -> None:
        """The push that fed a waiter may have passed another worker, and come here later."""
        await sleep(self._worker.loop, _SECOND_TRY_SECONDS)
        self._open_link().send(Request(self, INTERNAL, request.frame, request.database))

    def _open_link(self) -> Link:
        if self._ends is None or not self._ends[0].usable:
            assert self._second is not None
            ours, theirs = socket.socketpair()
            session = Session(0, self._worker.loop.now, 0, authenticated=True)
            link = Link(self._worker.loop, ours, "of the mirror")
            self._ends = link, Client(self._second, theirs, session)
        return self._ends[0]

    async def _confirm_drain(self, detail: Any) -> bool:
        await self.drain()
        return True

    async def drain(self) -> None:
        """Until the second side has every write so far."""
        if self._second is None:
            return
        await self._until_answered()
        if second_tries := list(self._second_tries):
            for task in second_tries:
                await task
            await self._until_answered()

    async def _until_answered(self) -> None:
        """A long queue for a server that is down must not bar the way back. It fails at once."""
        if self._ends is None or not self._ends[0].is_waiting():
            return
        (link, client), faults = self._ends, self._server_faults
        answer = link.ask(pack("PING"))
        while not await any_of(self._worker.loop, [answer], _DRAIN_SECONDS):
            if self._server_faults > faults:
                client.close()
                link.close("was given up, because the second side does not answer")
