"""Answers the master's questions about statistics: from workers, the config server and scrapers."""

import time
from collections import Counter as Tally
from collections.abc import Iterable
from typing import Any

import msgspec

from core.messages.metrics import COUNTERS, Metrics
from core.messages.report import HotKey, ProxyReport, SlowRequest
from core.messages.topics import Topic
from core.version import VERSION, build_kind
from workers.proxy.master.relay import Relay
from workers.proxy.master.worker_pool import WorkerProcess
from workers.proxy.shared.counters import Counter, SharedCounters
from workers.proxy.shared.meter import MAX_ERROR_CODES
from workers.proxy.shared.stats import Entry, Stats
from workers.proxy.shared.totals import ERROR_PREFIX, FRESH, CommandTotal, Totals, cpu_times
from workers.system.process import resident_bytes

_COUNTERS = {
    "connections_accepted": Counter.ACCEPTED,
    "connections_rejected": Counter.REJECTED,
    "cross_group_commands": Counter.CROSS_GROUP,
}
_GAUGES = {
    "connections": Counter.CLIENTS,
    "blocked_clients": Counter.BLOCKED,
    "subscribers": Counter.SUBSCRIBERS,
}
_FRESH_SECONDS = 0.3


class StatsCollector:
    def __init__(
        self, stats: Stats, counters: SharedCounters, relay: Relay, workers: list[WorkerProcess]
    ) -> None:
        self.stats = stats
        self._counters = counters
        self._relay = relay
        self._workers = workers
        relay.worker_topics |= {
            Topic.STATS_ENTRY: self._enter,
            Topic.SLOWLOG: self._slowlog,
            Topic.REPORT: self._totals,
        }
        relay.uplink_topics |= {
            Topic.REPORT: self._report,
            Topic.SLOWLOG: self._slowlog,
            Topic.HOT_KEYS: self._hot_keys,
        }

    async def metrics(self) -> str:
        metrics = Metrics()
        metrics.add_proxy(await self._report(None))
        return metrics.render()

    async def _enter(self, detail: Any) -> None:
        entry = msgspec.convert(detail, Entry)
        new_codes = _error_codes(entry.counters.keys() - self.stats.counters.keys())
        room = MAX_ERROR_CODES - len(_error_codes(self.stats.counters)) if new_codes else 0
        for name in new_codes[room:]:
            del entry.counters[name]
        self.stats.enter(entry, self._relay.settings.slowlog_length)

    async def _totals(self, detail: Any) -> Totals:
        """For INFO. Unless they must be fresh, no worker is disturbed."""
        commands: dict[str, CommandTotal] = {}
        if detail == FRESH:
            await self._refresh()
            for usage in self.stats.usage.values():
                calls, microseconds, errors = commands.get(usage.command, (0, 0, 0))
                commands[usage.command] = CommandTotal(
                    calls + usage.requests, microseconds + usage.microseconds, errors + usage.errors
                )
        gauges = _added(entry.gauges for entry in self._latest_entries())
        return Totals(_added([self.stats.counters, cpu_times()]), gauges, commands)

    def _latest_entries(self) -> list[Entry]:
        latest = self.stats.latest
        return [latest[worker.row] for worker in self._workers if worker.row in latest]

    async def _report(self, detail: Any) -> ProxyReport:
        await self._refresh()
        stats, total, routes = self.stats, self._counters.total, self._relay.routes
        counters = {**dict.fromkeys(COUNTERS, 0), **stats.counters}  # a rate needs the zero
        counters["cpu_seconds"] += time.process_time()
        entries = self._latest_entries()
        gauges = _added([{"memory_bytes": resident_bytes()}, *(each.gauges for each in entries)])
        in_flight = Tally(dict.fromkeys(routes.topology.masters if routes else (), 0))
        for entry in entries:
            in_flight.update(entry.in_flight)
        return ProxyReport(
            version=VERSION,
            build=build_kind(),
            zone=self._relay.settings.zone,
            workers=self._relay.settings.workers,
            table_version=routes.topology.version if routes else 0,
            usage=list(stats.usage.values()),
            counters=counters | {name: total(counter) for name, counter in _COUNTERS.items()},
            gauges=gauges | {name: total(counter) for name, counter in _GAUGES.items()},
            in_flight=dict(in_flight),
        )

    async def _slowlog(self, detail: Any) -> list[SlowRequest]:
        """Newest first."""
        await self._refresh()
        if detail == "reset":
            self.stats.slow.clear()
        return self.stats.slow[::-1]

    async def _hot_keys(self, detail: Any) -> list[HotKey]:
        await self._refresh()
        routes = self._relay.routes
        return self.stats.hot_keys(routes.topology.placement(0)) if routes else []

    async def _refresh(self) -> None:
        await self._relay.ask_workers(Topic.REPORT_NOW, None, _FRESH_SECONDS)


def _error_codes(counters: Iterable[str]) -> list[str]:
    return [name for name in counters if name.startswith(ERROR_PREFIX)]


def _added(parts: Iterable[dict[str, float]]) -> dict[str, float]:
    sums: dict[str, float] = {}
    for part in parts:
        sums |= {name: sums.get(name, 0) + value for name, value in part.items()}
    return sums
