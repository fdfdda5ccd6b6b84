"""A proxy's statistics, kept by its master so that they outlive workers and upgrades."""

import heapq
import math
import time

import msgspec

from core.cluster.placement import Placement
from core.messages.report import HotKey, SlowRequest, Usage, shown

_HOT_KEYS_KEPT = 1000
_HOT_KEYS_SHOWN = 100
_MEMORY_SECONDS = 10.0  # over about which a key's rate is averaged


class Entry(msgspec.Struct):
    """From one worker: what happened since its last entry, and how it stands now."""

    row: int
    usage: list[Usage]
    slow: list[SlowRequest]
    samples: list[tuple[bytes, int]]
    counters: dict[str, float]
    gauges: dict[str, float]
    in_flight: dict[str, int]


class Stats(msgspec.Struct):
    usage: dict[str, Usage] = {}
    counters: dict[str, float] = {}
    slow: list[SlowRequest] = []  # oldest first
    slow_count: int = 0
    heat: dict[bytes, float] = {}  # requests for a key, each fading with time
    faded_at: float = msgspec.field(default_factory=time.monotonic)
    latest: dict[int, Entry] = {}  # by the worker's row

    def enter(self, entry: Entry, slowlog_length: int) -> None:
        for usage in entry.usage:
            total = self.usage.setdefault(f"{usage.command} {usage.group}", usage)
            if total is not usage:
                total.add(usage)
        for name, amount in entry.counters.items():
            self.count(name, amount)
        for request in entry.slow:
            request.id, self.slow_count = self.slow_count, self.slow_count + 1
        self.slow = [*self.slow, *entry.slow][-slowlog_length:]
        self._warm(entry.samples)
        self.latest[entry.row] = msgspec.structs.replace(entry, usage=[], slow=[], samples=[])

    def count(self, name: str, amount: float) -> None:
        self.counters[name] = self.counters.get(name, 0) + amount

    def hot_keys(self, placement: Placement) -> list[HotKey]:
        self._warm([])
        return [
            HotKey(shown(key, 512), placement.slot(key), round(heat / _MEMORY_SECONDS, 1))
            for key, heat in self._hottest(_HOT_KEYS_SHOWN)
        ]

    def _warm(self, samples: list[tuple[bytes, int]]) -> None:
        now = time.monotonic()
        if now - self.faded_at > 0.5:
            fading, self.faded_at = math.exp((self.faded_at - now) / _MEMORY_SECONDS), now
            kept = self._hottest(_HOT_KEYS_KEPT)
            self.heat = {key: heat * fading for key, heat in kept if heat * fading >= 1}
        for key, requests in samples:
            self.heat[key] = self.heat.get(key, 0) + requests

    def _hottest(self, count: int) -> list[tuple[bytes, float]]:
        return heapq.nlargest(count, self.heat.items(), key=lambda pair: pair[1])
