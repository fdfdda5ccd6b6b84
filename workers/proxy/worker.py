"""A worker process: serves its clients in one loop, until it is stopped or replaced."""

import gc
import logging
import signal
import socket
import tempfile
from typing import Any

from core.control import Routes
from core.request_reader import Limits
from workers.proxy.board import Counter
from workers.proxy.clients.client import Client, Host
from workers.proxy.clients.door import Door
from workers.proxy.clients.handover import Handover
from workers.proxy.clients.reception import Reception
from workers.proxy.clients.session import Session
from workers.proxy.commands.clients import answer_for_clients
from workers.proxy.commands.connection import release
from workers.proxy.commands.dispatch import dispatch
from workers.proxy.commands.parcels import keep_recovering
from workers.proxy.master.listeners import Listener
from workers.proxy.reporter import Reporter
from workers.proxy.routing.cache_keeper import CacheKeeper
from workers.proxy.routing.mirror import Mirror
from workers.proxy.routing.replicas import Replicas
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.signals import watch_signals
from workers.proxy.runtime.tasks import Task
from workers.proxy.services import Services

log = logging.getLogger(__name__)

_DEADLOCK_SECONDS = 60


class Worker(Host):
    def __init__(self, proxy: Services, listeners: list[Listener]) -> None:
        settings = proxy.settings
        limits = Limits(
            arguments=settings.max_arguments,
            value=settings.max_value_size,
            request=settings.max_request_size,
            inline=settings.max_inline_size,
        )
        super().__init__(
            proxy.loop, proxy.router, proxy.table.direct, limits, settings.client_output_limit
        )
        self._proxy = proxy
        self._doors = [Door(proxy, each, proxy.tls.clients, self._admit) for each in listeners]
        self._reception = Reception(proxy, self._admit)
        self._mirror = Mirror(proxy)
        self._reporter = Reporter(proxy, self._mirror)
        if settings.read_from != "master":
            Replicas(proxy)
        if settings.cache_prefixes:
            CacheKeeper(proxy)
        self._stopping = False
        self._departures = 0
        proxy.topics |= {"reception": self._name_reception, "retire": self._retire}
        answer_for_clients(proxy)

    def run(self, routes: Routes | None) -> None:
        tempfile.tempdir = str(self._proxy.settings.spool_dir) or None
        if routes is not None:
            self._proxy.steering.follow(routes)
        watch_signals(self.loop, {signal.SIGTERM: self.stop})
        self.loop.every(0.1, self._publish_counts)
        self.loop.every(5, self._close_deadlocked)
        self.loop.every(2, self._collect_garbage)
        Task(self.loop, keep_recovering(self._proxy))
        _prepare_memory()
        self.loop.run()
        self._publish_counts()
        self._reporter.report()
        self._proxy.steering.channel.flush()

    def stop(self) -> None:
        """Answer what clients have already sent, then end."""
        if self._stopping:
            return
        self._stopping = True
        for door in self._doors:
            while door.accept():
                pass
        self._close_doors()
        for client in list(self._proxy.clients):
            client.wind_down()
        self.loop.later(self._proxy.settings.shutdown_timeout, self.loop.stop)

    def dispatch(self, client: Client, frame: bytes) -> bool:
        return dispatch(self._proxy, client, frame)

    def on_client_closed(self, client: Client) -> None:
        self._proxy.clients.remove(client)
        self._departures += 1
        release(self._proxy, client)
        self._proxy.count(Counter.CLIENTS, -1)

    def _admit(self, sock: socket.socket, session: Session) -> Client:
        client = Client(self, sock, session)
        self._proxy.clients.add(client)
        if self._stopping:
            self.loop.soon(client.wind_down)
        return client

    async def _name_reception(self, detail: Any) -> str:
        return self._reception.address

    async def _retire(self, receptions: Any) -> None:
        """New workers have the listeners. Clients that cannot go to them may finish here."""
        self._proxy.is_first = False
        self._close_doors()
        handover = Handover(self._proxy, self._mirror, receptions)
        Task(self.loop, handover.run(self._reception.has_visitors))
        self.loop.later(self._proxy.settings.drain_timeout, self.stop)

    def _close_doors(self) -> None:
        for door in self._doors:
            door.close()
        self.loop.every(0.02, self._end_if_done)

    def _end_if_done(self) -> None:
        has_clients = self._proxy.clients or any(door.handshakes for door in self._doors)
        if not (has_clients or self._reception.has_visitors() or self._mirror.queued_bytes):
            self.loop.stop()

    def _publish_counts(self) -> None:
        self._proxy.count(Counter.REQUESTS, self.requests)
        self.requests = 0

    def _collect_garbage(self) -> None:
        """By the clock: requests leave too few cycles to trigger it, but those may hold buffers.

        A full collection visits every client, so it waits until enough of them have left.
        """
        is_worth_it = (
            self._departures * 4 > len(self._proxy.clients) or len(self._proxy.clients) < 1000
        )
        gc.collect(2 if is_worth_it else 1)
        self._departures *= not is_worth_it

    def _close_deadlocked(self) -> None:
        overdue = self.loop.now - _DEADLOCK_SECONDS * SECOND
        for client in [client for client in self._proxy.clients if client.is_deadlocked()]:
            if client.progress_at < overdue:
                log.warning("closing client %d, which sends but never reads", client.session.id)
                client.close()


def _prepare_memory() -> None:
    # Freeing a large block raises glibc's mmap threshold, so read buffers need no system call.
    bytes(4 * 2**20)
    gc.freeze()
    gc.set_threshold(10_000)
