"""The proxy's master process: owns the listeners and the workers, and acts on signals."""

import contextlib
import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from setproctitle import setproctitle

from core.messages.topics import Topic
from core.protocol.address import is_loopback, split_address
from core.settings.schema import ProxySettings, SettingsError, load_proxy_settings
from core.version import VERSION, build_kind
from workers.proxy.master.advice_collector import AdviceCollector
from workers.proxy.master.relay import Relay
from workers.proxy.master.scrape import Scrapes
from workers.proxy.master.stats_collector import StatsCollector
from workers.proxy.master.upgrade_state import (
    OpenChannel,
    UpgradeState,
    exec_with,
    inherited_state,
    passes_trial,
)
from workers.proxy.master.worker_pool import MASTER_SIGNALS, WorkerPool, WorkerProcess
from workers.proxy.runtime.listeners import Listeners, listen_on
from workers.proxy.runtime.loop import Loop
from workers.proxy.runtime.signals import watch_signals
from workers.proxy.runtime.tasks import Task, any_of, sleep
from workers.proxy.runtime.tls_contexts import TlsContexts
from workers.proxy.shared.counters import SharedCounters
from workers.proxy.shared.stats import Stats
from workers.system import logs, systemd
from workers.system.errors import StartupError
from workers.system.process import raise_file_limit

log = logging.getLogger(__name__)

Loader = Callable[[ProxySettings], tuple[ProxySettings, TlsContexts]]  # is given the running ones

_SETTLE_SECONDS = 3.0
_SLOW_START_SECONDS = 120  # the loop stands still meanwhile; twice what a trial may take
_SPARE_DESCRIPTORS = 256
_FIXED_SETTINGS = ("addr", "tls_addr", "metrics_addr", "announce_addr")


def serve(config_path: Path) -> int:
    state = inherited_state()
    if state is not None and state.is_trial:
        return _run_trial(config_path, state)
    if state is None:
        state = _first_state(load_proxy_settings(config_path))
    return Master(partial(_load, config_path), state).run()


def _first_state(settings: ProxySettings) -> UpgradeState:
    """A first start is like taking over from a master that had no workers."""
    logs.configure(settings.log_level, settings.log_file, "proxy")
    TlsContexts(settings)
    listeners = Listeners.open(settings)
    return UpgradeState(
        settings=settings,
        started=time.monotonic(),
        counters=SharedCounters.create(),
        listeners=[sock.detach() for sock in listeners.plain],
        tls_listeners=[sock.detach() for sock in listeners.tls],
        scrape_listener=listen_on(settings.metrics_addr).detach()
        if settings.metrics_addr
        else None,
        instance=os.urandom(8).hex(),
        routes=None,
        stats=Stats(),
        signs=True,
    )


def _load(config_path: Path, running: ProxySettings) -> tuple[ProxySettings, TlsContexts]:
    settings = load_proxy_settings(config_path)
    for name in (*_FIXED_SETTINGS, *["layout", "pins"] * (not settings.cfg_servers)):
        if getattr(settings, name) != getattr(running, name):
            raise StartupError(f"{config_path}: cluster.{name}: a change needs a restart")
    if bool(settings.cfg_servers) != bool(running.cfg_servers):
        raise StartupError(
            f"{config_path}: cluster.cfg_servers: adding or dropping needs a restart"
        )
    return settings, TlsContexts(settings)


def _run_trial(config_path: Path, state: UpgradeState) -> int:
    """Start and stop a master and a worker that have no listeners, servers or config servers."""
    settings, contexts = _load(config_path, state.settings)
    logs.configure(settings.log_level, settings.log_file, "proxy")  # only to see that it opens
    settings = replace(settings, workers=1, cfg_servers=(), groups=(), log_level=1, log_file="")
    state = replace(
        state,
        settings=settings,
        counters=SharedCounters.create(),
        listeners=[],
        tls_listeners=[],
        scrape_listener=None,
        routes=None,
    )
    return Master(lambda _: (settings, contexts), state).run()


class Master:
    def __init__(self, load: Loader, state: UpgradeState) -> None:
        self._load = load
        self._state = state
        self._loop = loop = Loop()
        counters = SharedCounters(state.counters)
        self._listeners = Listeners(
            *(
                [socket.socket(fileno=fd) for fd in fds]
                for fds in (state.listeners, state.tls_listeners)
            )
        )
        self._relay = Relay(loop, state.settings, counters, state.instance, state.routes)
        self._relay.uplink_topics[Topic.SIGNS] = self._signs
        self._pool = WorkerPool(
            loop, counters, self._relay, self._listeners, state.started, state.instance
        )
        self._pool.on_exit = self._on_worker_exit
        self._stats_collector = StatsCollector(
            state.stats, counters, self._relay, self._pool.workers
        )
        AdviceCollector(self._relay)
        self._orders: list[Callable[[], Coroutine[Any, Any, None]]] = []  # the first is under way
        self._stopping = False
        self._status = 0
        for body in state.scripts:
            self._relay.scripts.put(body)
        for kept in state.workers:
            channel = self._relay.add_worker(socket.socket(fileno=kept.descriptor))
            channel.resume(kept.unread, kept.unsent)
            self._pool.workers.append(kept.worker)
            self._pool.channels[kept.worker.pid] = channel
        if state.scrape_listener is not None:
            pages = {b"/metrics": self._metrics, b"/healthz": self._health}
            Scrapes(loop, socket.socket(fileno=state.scrape_listener), dict(pages))

    def run(self) -> int:
        settings = self._relay.settings
        with contextlib.suppress(StartupError):  # after an exec, the old workers must live on
            logs.configure(settings.log_level, settings.log_file, "proxy")
        role = "trial" if self._state.is_trial else "master"
        setproctitle(f"redisproxy: {role} {settings.addr}")
        handlers = {
            signal.SIGCHLD: self._pool.reap,
            signal.SIGTERM: self.stop,
            signal.SIGINT: self.stop,
            signal.SIGHUP: lambda: self._order(self.reload),
            signal.SIGUSR2: lambda: self._order(self.upgrade),
        }
        watch_signals(self._loop, handlers)
        self._order(self.reload if self._pool.workers else self._start)
        self._loop.every(0.5, logs.rotate_if_due)
        self._loop.every(0.5, systemd.feed_watchdog)
        self._loop.run()
        log.log(logs.NOTICE, "stopped")
        return self._status

    async def reload(self) -> None:
        """New workers start with the settings as they are now, and take over the clients."""
        running = self._relay.settings
        systemd.notify_reloading()
        try:
            await self._renew_workers()
        except (SettingsError, StartupError) as error:
            with contextlib.suppress(StartupError):
                logs.configure(running.log_level, running.log_file, "proxy")
            with contextlib.suppress(StartupError):  # after an exec there is no uplink yet
                self._relay.use(running, self._pool.contexts or TlsContexts(running))
            log.error("going on with the old workers and settings: %s", error)
        if not self._stopping:
            systemd.notify("READY=1")

    async def upgrade(self) -> None:
        """Become the installed code, if that starts. Its first act is to reload."""
        systemd.notify_reloading()
        problem = await passes_trial(self._loop, self._upgrade_state(with_workers=False))
        if not problem:
            # Blocked signals wait through exec, where they would otherwise be lost or fatal.
            signal.pthread_sigmask(signal.SIG_BLOCK, MASTER_SIGNALS)
            try:
                await self._settle()
                problem = "" if self._stopping else self._exec()
            finally:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, MASTER_SIGNALS)
        if not self._stopping:
            log.error("going on with the old code: %s", problem)
            systemd.notify("READY=1")

    def stop(self) -> None:
        if not self._stopping:
            self._stopping = True
            systemd.notify("STOPPING=1")
            self._listeners.shrink_to(0)
            self._pool.stop()
            self._end_if_done()

    async def _start(self) -> None:
        try:
            await self._renew_workers()
        except Exception as error:
            is_foreseen = isinstance(error, SettingsError | StartupError)
            log.critical("%s", error, exc_info=not is_foreseen)
            self._status = 1
            self.stop()
        if self._state.is_trial:
            self.stop()
        elif not self._stopping:
            systemd.notify("READY=1")

    async def _renew_workers(self) -> None:
        systemd.extend_watchdog(_SLOW_START_SECONDS)
        settings, contexts = self._load(self._relay.settings)
        logs.configure(settings.log_level, settings.log_file, "proxy")
        _warn_of_risks(settings)
        if await self._pool.renew(settings, contexts):
            log.log(logs.NOTICE, "redisproxy %s (%s) listens on %s with %d workers",
                    VERSION, build_kind(), settings.addr, settings.workers)  # fmt: skip
        elif not self._stopping:
            raise StartupError("the new workers did not start")

    async def _settle(self) -> None:
        """Wait for a moment at which nobody waits for this process's memory."""
        deadline = time.monotonic() + _SETTLE_SECONDS
        while time.monotonic() < deadline:
            await sleep(self._loop, 0.001)  # what has arrived, a signal too, is acted on first
            self._pool.reap()
            if not (self._relay.open_questions or self._pool.has_unreaped()):
                return

    def _exec(self) -> str:
        """Returns only if it fails, with the reason."""
        systemd.extend_watchdog(_SLOW_START_SECONDS)
        log.log(logs.NOTICE, "upgrading")
        if self.upgrade in self._orders[1:]:
            os.kill(os.getpid(), signal.SIGUSR2)
        state = self._upgrade_state(with_workers=True)
        try:
            exec_with(state)
        except OSError as error:
            for kept in state.workers:
                self._pool.channels[kept.worker.pid].resume(b"", kept.unsent)
            return str(error)

    def _order(self, action: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """One at a time. A signal that is already waiting is not queued again."""
        if action not in self._orders[1:]:
            self._orders.append(action)
            if len(self._orders) == 1:
                Task(self._loop, self._carry_out_orders())

    async def _carry_out_orders(self) -> None:
        while self._orders and not self._stopping:
            await any_of(self._loop, [Task(self._loop, self._orders[0]())], None)
            self._orders.pop(0)

    def _on_worker_exit(self, worker: WorkerProcess) -> None:
        self._stats_collector.stats.count("worker_deaths", worker.current)
        self._end_if_done()

    def _end_if_done(self) -> None:
        if self._stopping and not self._pool.workers:
            Task(self._loop, self._relay.uplink.leave()).callbacks.append(self._loop.stop)

    def _upgrade_state(self, with_workers: bool) -> UpgradeState:
        channels = ((worker, self._pool.channels[worker.pid]) for worker in self._pool.workers)
        routes = self._relay.routes
        return replace(
            self._state,
            format=routes.topology.format if routes else 1,
            settings=self._relay.settings,
            listeners=[sock.fileno() for sock in self._listeners.plain],
            tls_listeners=[sock.fileno() for sock in self._listeners.tls],
            workers=[
                OpenChannel(channel.sock.fileno(), channel.unread(), channel.take_output(), worker)
                for worker, channel in channels
                if with_workers and not channel.closed
            ],
            routes=self._relay.uplink.routes,
            scripts=self._relay.scripts.bodies(),
        )

    async def _signs(self, detail: Any) -> bool:
        return self._state.signs

    async def _metrics(self) -> tuple[int, str]:
        return 200, await self._stats_collector.metrics()

    async def _health(self) -> tuple[int, str]:
        if self._stopping or self._relay.routes is None:
            return 503, "stopping\n" if self._stopping else "waiting for routes\n"
        return 200, "ok\n"


def _warn_of_risks(settings: ProxySettings) -> None:
    if settings.max_clients + _SPARE_DESCRIPTORS > (file_limit := raise_file_limit()):
        log.warning("the limit of %d open files may not be enough for max_clients", file_limit)
    unguarded = (settings.addr, "" if settings.tls_verify_clients else settings.tls_addr)
    for address in filter(None, unguarded):
        if not settings.accounts and not is_loopback(split_address(address)[0]):
            log.warning("%s is open beyond loopback with no password; set `password`", address)
