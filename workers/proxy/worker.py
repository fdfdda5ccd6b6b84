"""A worker process: serves its clients in one loop, until it is stopped or replaced."""

import gc
import logging
import signal
import socket
import tempfile
from functools import partial
from typing import Any

from core.messages.control import Routes
from core.messages.topics import Topic
from core.protocol.request_reader import Limits
from workers.proxy.acceptor import Acceptor
from workers.proxy.clients.client import Client, Host
from workers.proxy.clients.hooks import RequestHook
from workers.proxy.clients.session import Session
from workers.proxy.commands.clients import answer_for_clients
from workers.proxy.commands.connection import release
from workers.proxy.commands.dispatch import dispatch
from workers.proxy.commands.tracking import answer_for_redirects
from workers.proxy.context import WorkerContext
from workers.proxy.execution.access import is_within_rate
from workers.proxy.execution.cross_group_move import keep_recovering
from workers.proxy.features.cache_keeper import CacheKeeper
from workers.proxy.features.handover.receiver import Receiver
from workers.proxy.features.handover.sender import Handover
from workers.proxy.features.mirror import Mirror
from workers.proxy.features.monitor_source import MonitorSource
from workers.proxy.features.read_offload import ReadOffload
from workers.proxy.features.replica_reads import ReplicaReads
from workers.proxy.features.shared_databases import watch_for_shared_databases
from workers.proxy.features.user_limits import UserLimits
from workers.proxy.reporter import Reporter
from workers.proxy.routing.route_updates import RouteUpdates
from workers.proxy.runtime.listeners import Listener
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.memory import manage_memory
from workers.proxy.runtime.signals import watch_signals
from workers.proxy.runtime.tasks import Task
from workers.proxy.shared.counters import Counter

log = logging.getLogger(__name__)

_DEADLOCK_SECONDS = 60


class Worker(Host):
    def __init__(self, context: WorkerContext, listeners: list[Listener]) -> None:
        settings = context.settings
        limits = Limits(
            arguments=settings.max_arguments,
            value=settings.max_value_size,
            request=settings.max_request_size,
            inline=settings.max_inline_size,
        )
        super().__init__(
            context.loop, context.router, context.table.direct, limits, settings.client_output_limit
        )
        self._context = context
        self._acceptors = [
            Acceptor(context, each, context.process.tls.clients, self._admit) for each in listeners
        ]
        self._receiver = Receiver(context, self._admit)
        self._updates = RouteUpdates(context.router, context.gate.mover, context.process.parent)
        self._updates.before_vote.append(context.subscribers.realign)
        self._updates.on_routes += [context.trackers.follow, context.monitors.follow]
        self._monitor_source = MonitorSource(context)
        self._mirror = Mirror(context, self._updates)
        self._reporter = Reporter(context, self._mirror)
        if settings.read_from != "master":
            ReplicaReads(context, self._updates)
        if settings.cache_prefixes:
            CacheKeeper(context, self._updates)
        watch_for_shared_databases(context)
        self._stopping = False
        self._departures = 0
        context.process.topics |= {
            Topic.NAME_RECEIVER: self._name_receiver,
            Topic.KNOWS_PINS: self._updates.knows,
            Topic.KNOWS_PIECES: self._updates.knows,
            Topic.RETIRE: self._retire,
            Topic.FORGET_SCRIPTS: context.scripts.forget,
            Topic.RUNS_SCRIPT: context.process.running_scripts.may_run_on,
        }
        answer_for_clients(context)
        answer_for_redirects(context)

    def run(self, routes: Routes | None) -> None:
        tempfile.tempdir = str(self._context.settings.spool_dir) or None
        if routes is not None:
            self._updates.follow(routes)
        watch_signals(self.loop, {signal.SIGTERM: self.stop})
        self.loop.every(0.1, self._publish_counts)
        self.loop.every(5, self._close_deadlocked)
        self.loop.every(2, self._collect_garbage)
        Task(self.loop, keep_recovering(self._context))
        manage_memory(self.loop)
        self.loop.run()
        self._publish_counts()
        self._reporter.report()
        self._context.process.parent.flush()

    def stop(self) -> None:
        """Answer what clients have already sent, then end."""
        if self._stopping:
            return
        self._stopping = True
        for acceptor in self._acceptors:
            while acceptor.accept():
                pass
        self._close_acceptors()
        for client in list(self._context.process.clients):
            client.wind_down()
        self.loop.later(self._context.settings.shutdown_timeout, self.loop.stop)

    def dispatch(self, client: Client, frame: bytes) -> bool:
        return dispatch(self._context, client, frame)

    def hooks_for(self, client: Client) -> list[RequestHook]:
        hooks: list[RequestHook] = self._monitor_source.hooks_for(client)  # it must see them all
        user = client.session.user
        if user is not None and (user.is_restricted or user.rate):
            hooks.append(UserLimits(user, partial(is_within_rate, self._context)))
        if self.router.cache is not None or self.router.replica_lag:
            hooks.append(ReadOffload(self.router, client))
        return hooks

    def on_client_closed(self, client: Client) -> None:
        self._context.process.clients.remove(client)
        self._departures += 1
        release(self._context, client)
        self._context.redirects.remove_target(client)
        self._context.count(Counter.CLIENTS, -1)

    def _admit(self, sock: socket.socket, session: Session) -> Client:
        client = Client(self, sock, session)
        self._context.process.clients.add(client)
        if self._stopping:
            self.loop.soon(client.wind_down)
        return client

    async def _name_receiver(self, detail: Any) -> str:
        return self._receiver.address

    async def _retire(self, receivers: Any) -> None:
        """New workers have the listeners. Clients that cannot go to them may finish here."""
        self._context.process.is_first = False
        self._close_acceptors()
        handover = Handover(self._context, self._mirror, receivers)
        Task(self.loop, handover.run(self._receiver.has_senders))
        self.loop.later(self._context.settings.drain_timeout, self.stop)

    def _close_acceptors(self) -> None:
        for acceptor in self._acceptors:
            acceptor.close()
        self.loop.every(0.02, self._end_if_done)

    def _end_if_done(self) -> None:
        has_clients = self._context.process.clients or any(
            acceptor.handshakes for acceptor in self._acceptors
        )
        if not (has_clients or self._receiver.has_senders() or self._mirror.queued_bytes):
            self.loop.stop()

    def _publish_counts(self) -> None:
        self._context.count(Counter.REQUESTS, self.requests)
        self.requests = 0

    def _collect_garbage(self) -> None:
        """By the clock: requests leave too few cycles to trigger it, but those may hold buffers.

        A full collection visits every client, so it waits until enough of them have left.
        """
        is_worth_it = (
            self._departures * 4 > len(self._context.process.clients)
            or len(self._context.process.clients) < 1000
        )
        gc.collect(2 if is_worth_it else 1)
        self._departures *= not is_worth_it

    def _close_deadlocked(self) -> None:
        overdue = self.loop.now - _DEADLOCK_SECONDS * SECOND
        for client in [
            client for client in self._context.process.clients if client.is_deadlocked()
        ]:
            if client.progress_at < overdue:
                log.warning("closing client %d, which sends but never reads", client.session.id)
                client.close()
