"""The proxy's master process: owns the listeners, and keeps a worker running on each."""

import logging
import os
import signal
import socket
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from setproctitle import setproctitle

from core.settings import ProxySettings
from core.version import VERSION, build_kind
from workers import logs
from workers.process import die_with_parent, raise_file_limit
from workers.proxy.board import Board
from workers.proxy.listeners import open_listeners
from workers.proxy.loop import Loop
from workers.proxy.relay import Relay
from workers.proxy.services import Services
from workers.proxy.signals import watch_signals
from workers.proxy.tasks import Task
from workers.proxy.worker import Worker

log = logging.getLogger(__name__)

_SPARE_DESCRIPTORS = 256
_CRASH_LOOP_SECONDS = 1.0


def serve(settings: ProxySettings, config_path: Path) -> int:
    logs.configure(settings.log_level, settings.log_file, "proxy")
    file_limit = raise_file_limit()
    if settings.max_clients + _SPARE_DESCRIPTORS > file_limit:
        log.warning("the limit of %d open files may not be enough for max_clients", file_limit)
    Master(settings).run()
    return 0


@dataclass
class Post:
    """A listener and its worker. Connections queue here while the worker is replaced."""

    number: int
    listener: socket.socket
    pid: int = 0
    died_at: float = 0.0


class Master:
    def __init__(self, settings: ProxySettings) -> None:
        self._settings = settings
        self._loop = Loop()
        self._board = Board()
        self._started = time.monotonic()
        self._stopping = False
        listeners = open_listeners(settings.addr, settings.workers)
        self._relay = Relay(self._loop, settings, self._board)
        self._posts = [Post(number, listener) for number, listener in enumerate(listeners)]

    def run(self) -> None:
        settings = self._settings
        setproctitle(f"redisproxy: master {settings.addr}")
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        watch_signals(
            self._loop,
            {
                signal.SIGCHLD: self.reap_workers,
                signal.SIGTERM: self.stop,
                signal.SIGINT: self.stop,
            },
        )
        for post in self._posts:
            self.spawn_worker(post)
        log.log(logs.NOTICE, "redisproxy %s (%s) listens on %s with %d workers",
                VERSION, build_kind(), settings.addr, settings.workers)  # fmt: skip
        self._loop.every(1, logs.rotate_if_due)
        self._loop.run()
        log.log(logs.NOTICE, "stopped")

    def spawn_worker(self, post: Post) -> None:
        if self._stopping:
            return
        self._board.reset_row(post.number)
        master_pid = os.getpid()
        # Until the child has handlers of its own, its signals would wake the master's loop.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGINT})
        try:
            ours, theirs = socket.socketpair()
            self._relay.add_worker(ours)
            with theirs:
                post.pid = os.fork()
                if post.pid == 0:
                    self._become_worker(post, master_pid, theirs)
        except OSError as error:
            log.error("cannot start worker %d: %s", post.number, error.strerror)
            self._loop.later(_CRASH_LOOP_SECONDS, lambda: self.spawn_worker(post))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def reap_workers(self) -> None:
        for post in self._posts:
            if post.pid and (status := os.waitpid(post.pid, os.WNOHANG))[0]:
                self._replace_worker(post, os.waitstatus_to_exitcode(status[1]))
        if self._stopping and not any(post.pid for post in self._posts):
            Task(self._loop, self._relay.uplink.leave()).callbacks.append(self._loop.stop)

    def stop(self) -> None:
        if self._stopping:
            return
        self._stopping = True
        for post in self._posts:
            post.listener.close()
        self.signal_workers(signal.SIGTERM)
        patience = self._settings.shutdown_timeout + 1
        self._loop.later(patience, lambda: self.signal_workers(signal.SIGKILL))
        self.reap_workers()

    def signal_workers(self, number: signal.Signals) -> None:
        for post in self._posts:
            if post.pid:
                os.kill(post.pid, number)

    def _replace_worker(self, post: Post, exit_code: int) -> None:
        if not self._stopping:
            log.error("worker %d (pid %d) ended with status %d", post.number, post.pid, exit_code)
        post.pid = 0
        self._board.reset_row(post.number)
        again_so_soon = time.monotonic() - post.died_at < _CRASH_LOOP_SECONDS
        post.died_at = time.monotonic()
        self._loop.later(_CRASH_LOOP_SECONDS / 2 * again_so_soon, lambda: self.spawn_worker(post))

    def _become_worker(self, post: Post, master_pid: int, to_master: socket.socket) -> NoReturn:
        try:
            die_with_parent(signal.SIGKILL, master_pid)
            setproctitle(f"redisproxy: worker {post.number} {self._settings.addr}")
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all; the master acts
            self._loop.disown()
            for other in self._posts:
                if other is not post:
                    other.listener.close()
            services = Services(self._settings, self._board, post.number, self._started, to_master)
            Worker(services, post.listener).run(self._relay.routes)
        except BaseException:
            log.exception("worker %d failed", post.number)
            os._exit(1)
        os._exit(0)
