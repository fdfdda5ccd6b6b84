"""Answers the master's questions about statistics: from workers, the config server and scrapers."""

import time
from collections import Counter as Tally
from typing import Any

import msgspec

from core.metrics import COUNTERS, Metrics
from core.report import HotKey, ProxyReport, SlowRequest
from core.version import VERSION, build_kind
from workers.process import resident_bytes
from workers.proxy.board import Board, Counter
from workers.proxy.master.books import Books, Entry
from workers.proxy.master.relay import Relay
from workers.proxy.master.workforce import Hand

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


class Bookkeeper:
    def __init__(self, books: Books, board: Board, relay: Relay, hands: list[Hand]) -> None:
        self.books = books
        self._board = board
        self._relay = relay
        self._hands = hands
        relay.worker_topics |= {"entry": self._enter, "slowlog": self._slowlog}
        relay.uplink_topics |= {
            "report": self._report,
            "slowlog": self._slowlog,
            "hotkeys": self._hot_keys,
        }

    async def metrics(self) -> str:
        metrics = Metrics()
        metrics.add_proxy(await self._report(None))
        return metrics.render()

    async def _enter(self, entry: Any) -> None:
        self.books.enter(msgspec.convert(entry, Entry), self._relay.settings.slowlog_length)

    async def _report(self, detail: Any) -> ProxyReport:
        await self._refresh()
        books, total, routes = self.books, self._board.total, self._relay.routes
        counters = {**dict.fromkeys(COUNTERS, 0), **books.counters}  # a rate needs the zero
        counters["cpu_seconds"] += time.process_time()
        gauges: dict[str, float] = {"memory_bytes": resident_bytes()}
        in_flight = Tally(dict.fromkeys(routes.topology.masters if routes else (), 0))
        for entry in filter(None, (books.latest.get(hand.row) for hand in self._hands)):
            gauges |= {name: gauges.get(name, 0) + value for name, value in entry.gauges.items()}
            in_flight.update(entry.in_flight)
        return ProxyReport(
            version=VERSION,
            build=build_kind(),
            zone=self._relay.settings.zone,
            workers=self._relay.settings.workers,
            table_version=routes.topology.version if routes else 0,
            usage=list(books.usage.values()),
            counters=counters | {name: total(counter) for name, counter in _COUNTERS.items()},
            gauges=gauges | {name: total(counter) for name, counter in _GAUGES.items()},
            in_flight=dict(in_flight),
        )

    async def _slowlog(self, detail: Any) -> list[SlowRequest]:
        """Newest first."""
        await self._refresh()
        if detail == "reset":
            self.books.slow.clear()
        return self.books.slow[::-1]

    async def _hot_keys(self, detail: Any) -> list[HotKey]:
        await self._refresh()
        return self.books.hot_keys()

    async def _refresh(self) -> None:
        await self._relay.ask_workers("report now", None, _FRESH_SECONDS)
