"""A worker process: accepts clients from its own listener and serves them in one loop."""

import contextlib
import errno
import gc
import logging
import signal
import socket
import tempfile

from core.control import Routes
from core.request_reader import Limits
from workers.proxy.board import ROWS, Counter
from workers.proxy.client import Client, Host
from workers.proxy.commands.clients import answer_for_clients
from workers.proxy.commands.connection import release
from workers.proxy.commands.dispatch import dispatch
from workers.proxy.commands.parcels import keep_recovering
from workers.proxy.loop import READ, SECOND, Watcher
from workers.proxy.services import Services
from workers.proxy.session import Session
from workers.proxy.signals import watch_signals
from workers.proxy.tasks import Task

log = logging.getLogger(__name__)

_ACCEPTS_PER_TURN = 64
_DEADLOCK_SECONDS = 60
_OUT_OF_DESCRIPTORS = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Worker(Host):
    def __init__(self, proxy: Services, listener: socket.socket) -> None:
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
        self._listener = Watcher(proxy.loop, listener, READ, self._accept)
        self._stopping = False

    def run(self, routes: Routes | None) -> None:
        settings = self._proxy.settings
        tempfile.tempdir = str(settings.spool_dir) or None
        if routes is not None:
            self._proxy.steering.follow(routes)
        watch_signals(self.loop, {signal.SIGTERM: self.stop})
        self.loop.every(0.1, self._publish_counts)
        self.loop.every(5, self._close_deadlocked)
        answer_for_clients(self._proxy)
        Task(self.loop, keep_recovering(self._proxy))
        _prepare_memory()
        self.loop.run()

    def stop(self) -> None:
        """Answer what clients have already sent, then end."""
        if self._stopping:
            return
        self._stopping = True
        while self._accept():
            pass
        self._listener.close()
        for client in list(self._proxy.clients):
            client.wind_down()
        self.loop.later(self._proxy.settings.shutdown_timeout, self.loop.stop)
        self._end_if_done()

    def dispatch(self, client: Client, frame: bytes) -> None:
        dispatch(self._proxy, client, frame)

    def on_client_closed(self, client: Client) -> None:
        self._proxy.clients.remove(client)
        release(self._proxy, client)
        self._proxy.count(Counter.CLIENTS, -1)
        self._end_if_done()

    def _end_if_done(self) -> None:
        if self._stopping and not self._proxy.clients:
            self.loop.stop()

    def _accept(self) -> bool:
        """True if more connections may be waiting."""
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                sock, _ = self._listener.sock.accept()
            except BlockingIOError:
                return False
            except OSError as error:
                if error.errno in _OUT_OF_DESCRIPTORS:
                    log.error("cannot accept clients for now: %s", error.strerror)
                    self._listener.watch(0)
                    self.loop.later(1, lambda: self._listener.watch(READ))
                    return False
            else:
                self._welcome(sock)
        return True

    def _welcome(self, sock: socket.socket) -> None:
        proxy = self._proxy
        self._proxy.count(
            Counter.CLIENTS
        )  # before the check, so two workers cannot share the last place
        if proxy.board.total(Counter.CLIENTS) > proxy.settings.max_clients:
            self._proxy.count(Counter.CLIENTS, -1)
            self._proxy.count(Counter.REJECTED)
            with sock, contextlib.suppress(OSError):
                sock.send(b"-ERR max number of clients reached\r\n", socket.MSG_DONTWAIT)
                sock.recv(65536, socket.MSG_DONTWAIT)
            return
        client_id = self._proxy.count(Counter.ACCEPTED) * ROWS + proxy.row
        session = Session(
            client_id, self.loop.now, proxy.router.changes, not proxy.settings.password
        )
        proxy.clients.add(Client(self, sock, session))

    def _publish_counts(self) -> None:
        self._proxy.count(Counter.REQUESTS, self.requests)
        self.requests = 0

    def _close_deadlocked(self) -> None:
        overdue = self.loop.now - _DEADLOCK_SECONDS * SECOND
        for client in [client for client in self._proxy.clients if client.is_deadlocked()]:
            if client.progress_at < overdue:
                log.warning("closing client %d, which sends but never reads", client.session.id)
                client.close()


def _prepare_memory() -> None:
    # Freeing a large block raises glibc's mmap threshold, so read buffers need no system call.
    bytes(4 * 2**20)
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
