"""Answers the master's questions about statistics: from workers, the config server and scrapers."""

import time
from collections import Counter as Tally
from typing import Any

import msgspec

from core.messages.metrics import COUNTERS, Metrics
from core.messages.report import HotKey, ProxyReport, SlowRequest
from core.messages.topics import Topic
from core.version import VERSION, build_kind
from workers.proxy.master.relay import Relay
from workers.proxy.master.worker_pool import WorkerProcess
from workers.proxy.shared.counters import Counter, SharedCounters
from workers.proxy.shared.stats import Entry, Stats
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
        relay.worker_topics |= {Topic.STATS_ENTRY: self._enter, Topic.SLOWLOG: self._slowlog}
        relay.uplink_topics |= {
            Topic.REPORT: self._report,
            Topic.SLOWLOG: self._slowlog,
            Topic.HOT_KEYS: self._hot_keys,
        }

    async def metrics(self) -> str:
        metrics = Metrics()
        metrics.add_proxy(await self._report(None))
        return metrics.render()

    async def _enter(self, entry: Any) -> None:
        self.stats.enter(msgspec.convert(entry, Entry), self._relay.settings.slowlog_length)

    async def _report(self, detail: Any) -> ProxyReport:
        await self._refresh()
        stats, total, routes = self.stats, self._counters.total, self._relay.routes
        counters = {**dict.fromkeys(COUNTERS, 0), **stats.counters}  # a rate needs the zero
        counters["cpu_seconds"] += time.process_time()
        gauges: dict[str, float] = {"memory_bytes": resident_bytes()}
        in_flight = Tally(dict.fromkeys(routes.topology.masters if routes else (), 0))
        for entry in filter(None, (stats.latest.get(worker.row) for worker in self._workers)):
            gauges |= {name: gauges.get(name, 0) + value for name, value in entry.gauges.items()}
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
