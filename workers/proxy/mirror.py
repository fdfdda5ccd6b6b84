"""The second write, while the cluster is mirrored with another Redis.

The side that answers is what the worker's router shows; the other Redis is a flat cluster of one
master. The second side is a twin of the worker's services, with the mirror as its only client. So
every command works there as it does for clients, and keeps its order.
"""

import logging
import socket

from core.control import Routes
from core.effects import NEEDS_REPLY, effects
from core.request_reader import Limits, arguments
from core.resp import OK, decode, pack
from workers.proxy.client import Client, Host
from workers.proxy.commands.dispatch import dispatch
from workers.proxy.link import Link
from workers.proxy.request import INTERNAL, Owner, Request
from workers.proxy.services import Services
from workers.proxy.session import Session
from workers.proxy.tasks import Task, sleep

log = logging.getLogger(__name__)

_COST_OF_A_REQUEST = 200
_ANY_SIZE = 2**40


class _SecondSide(Host):
    def __init__(self, twin: Services) -> None:
        limits = Limits(_ANY_SIZE, _ANY_SIZE, _ANY_SIZE, _ANY_SIZE)  # the first side has checked
        super().__init__(twin.loop, twin.router, twin.table.direct, limits, _ANY_SIZE)
        self.twin = twin

    def dispatch(self, client: Client, frame: bytes) -> None:
        dispatch(self.twin, client, frame)

    def on_client_closed(self, client: Client) -> None:
        pass


class Mirror(Owner):
    def __init__(self, proxy: Services) -> None:
        self.queued_bytes = 0
        self._proxy = proxy
        self._second: _SecondSide | None = None
        self._link: Link | None = None
        self._has_databases = True
        self._last_problem = b""
        proxy.steering.on_routes.append(self._follow)
        proxy.steering.after_drain.append(lambda: Task(proxy.loop, self._drain()))

    def on_piece(self, request: Request, piece: bytes) -> None:
        pass

    def on_reply(self, request: Request) -> None:
        self.queued_bytes -= len(request.frame) + _COST_OF_A_REQUEST
        self._proxy.events["mirror_failed" if request.failed else "mirror_written"] += 1
        if request.failed and request.reply[:20] != self._last_problem:
            self._last_problem = request.reply[:20]
            log.warning(
                "a mirrored write failed: %s", request.reply[1:200].strip().decode(errors="replace")
            )

    def _follow(self, routes: Routes) -> None:
        proxy, mirror = self._proxy, routes.topology.mirror
        other = mirror.address if mirror else routes.switching_to
        proxy.dialer.stranger = (other, proxy.settings.mirror_password, proxy.tls.mirror)
        proxy.router.listen_for_writes(self._on_write, bool(mirror and mirror.writes_both))
        if mirror is None or not mirror.writes_both:
            return
        self._second = self._second or _SecondSide(proxy.twin())
        topology, twin = routes.topology.second_side(), self._second.twin
        twin.dialer.stranger = proxy.dialer.stranger
        if not twin.router.ready or twin.router.topology.ranges != topology.ranges:
            twin.gate.mover.forget()
        twin.router.apply(topology, frozenset(), ())  # a hold on the first side stops its supply
        self._has_databases = topology.layout.has_client_databases

    def _on_write(self, client: object, request: Request) -> None:
        assert isinstance(client, Client)
        command = request.command
        if request.failed or not command.is_write or not request.frame:
            return
        layout, database = self._proxy.router.layout, client.session.database
        database = layout.client_database(database if request.database < 0 else request.database)
        if command.name not in NEEDS_REPLY or request.reply == OK:
            self._send(request.frame, database)
        elif (reply := request.peek_reply()) is None:
            self._proxy.events["mirror_dropped"] += 1
        elif reply:
            for words in effects(command.name, arguments(request.frame), decode(reply)):
                self._send(pack(*words), database)

    def _send(self, frame: bytes, database: int) -> None:
        is_full = self.queued_bytes > self._proxy.settings.mirror_queue_size
        if is_full or (database and not self._has_databases):
            self._proxy.events["mirror_dropped"] += 1
            return
        self.queued_bytes += len(frame) + _COST_OF_A_REQUEST
        self._open_link().send(Request(self, INTERNAL, frame, database))

    def _open_link(self) -> Link:
        if self._link is None or not self._link.usable:
            assert self._second is not None
            ours, theirs = socket.socketpair()
            Client(self._second, theirs, Session(0, self._proxy.loop.now, 0, authenticated=True))
            self._link = Link(self._proxy.loop, ours, "of the mirror")
        return self._link

    async def _drain(self) -> None:
        """Until the second side has every write so far."""
        if self._link is not None or self._second is not None:
            await sleep(self._proxy.loop, 0.001)  # a task lets go of its slots before it replies
        if self._link is not None and self._link.is_waiting():
            await self._link.ask(pack("PING"))
