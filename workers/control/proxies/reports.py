"""Asking all proxies about themselves, and the recent traffic that follows from their answers."""

import asyncio
import contextlib
import math
import time
from collections import deque
from typing import TypeVar

import msgspec

from core.messages.report import LATENCY_BOUNDS, ProxyReport, Usage
from core.messages.topics import Topic
from workers.control.proxies.links import Proxies

T = TypeVar("T")

KEPT_SAMPLES = 300
_ASK_SECONDS = 2.0
_SHORTEST_SAMPLE_SECONDS = 0.8
_LONGEST_SAMPLE_SECONDS = 5.0


async def ask(proxies: Proxies, topic: Topic, kind: type[T]) -> dict[str, T]:
    """A proxy that is late, or whose release answers otherwise, is left out."""
    answers = {}
    for name, answer in sorted((await proxies.ask_all(topic, None, _ASK_SECONDS)).items()):
        with contextlib.suppress(msgspec.ValidationError):
            answers[name] = msgspec.convert(answer, kind)
    return answers


class Rates(msgspec.Struct):
    """The times are None where there was no request."""

    requests_per_second: float
    errors_per_second: float
    mean_us: int | None
    p50_us: int | None
    p99_us: int | None


class TrafficLog:
    """Samples only while someone looks, and once for all who look at the same time."""

    def __init__(self, proxies: Proxies) -> None:
        self.samples: deque[tuple[float, Rates]] = deque(maxlen=KEPT_SAMPLES)
        self.by_command: dict[str, Rates] = {}  # in the latest sample
        self._proxies = proxies
        self._turn = asyncio.Lock()
        self._reports: dict[str, ProxyReport] = {}
        self._read_at = -math.inf

    async def refresh(self) -> None:
        async with self._turn:
            age = time.monotonic() - self._read_at
            if age > _LONGEST_SAMPLE_SECONDS or not self.samples:
                await self._read()
                await asyncio.sleep(_SHORTEST_SAMPLE_SECONDS)
            elif age < _SHORTEST_SAMPLE_SECONDS:
                return
            earlier, since = self._reports, self._read_at
            await self._read()
            commands, seconds = _growth(earlier, self._reports), self._read_at - since
            total = _nothing()
            for usage in commands.values():
                total.add(usage)
            self.samples.append((round(time.time(), 3), rates(total, seconds)))
            self.by_command = {name: rates(usage, seconds) for name, usage in commands.items()}

    async def _read(self) -> None:
        asked_at = time.monotonic()
        self._reports = await ask(self._proxies, Topic.REPORT, ProxyReport)
        self._read_at = asked_at


def rates(usage: Usage, seconds: float) -> Rates:
    if not usage.requests:
        return Rates(0, 0, None, None, None)
    return Rates(
        round(usage.requests / seconds, 1),
        round(usage.errors / seconds, 1),
        usage.microseconds // usage.requests,
        _quantile(usage.buckets, 0.5),
        _quantile(usage.buckets, 0.99),
    )


def _quantile(buckets: list[int], share: float) -> int:
    """Interpolated within its bucket, as Prometheus does."""
    rank = share * sum(buckets)
    for low, high, count in zip((0, *LATENCY_BOUNDS), LATENCY_BOUNDS, buckets, strict=False):
        if rank <= count:
            return round(low + (high - low) * rank / count)
        rank -= count
    return LATENCY_BOUNDS[-1]


def _growth(earlier: dict[str, ProxyReport], later: dict[str, ProxyReport]) -> dict[str, Usage]:
    commands: dict[str, Usage] = {}
    for proxy in earlier.keys() & later:
        known = {(usage.command, usage.group): usage for usage in earlier[proxy].usage}
        for usage in later[proxy].usage:
            before = known.get((usage.command, usage.group), _nothing())
            buckets = [now - then for now, then in zip(usage.buckets, before.buckets, strict=True)]
            if any(buckets) and min(buckets) >= 0:  # less than before: the proxy has restarted
                errors, spent = (
                    usage.errors - before.errors,
                    usage.microseconds - before.microseconds,
                )
                grown = Usage("", "", errors, spent, buckets)
                commands.setdefault(usage.command, _nothing()).add(grown)
    return commands


def _nothing() -> Usage:
    return Usage("", "", 0, 0, [0] * (len(LATENCY_BOUNDS) + 1))
