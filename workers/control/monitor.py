"""Probes every server, each on its own schedule, so that a slow one delays no other."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from core.resp import ReplyError, parse_info
from workers.control.bell import Bell
from workers.control.errors import NotLeading
from workers.control.observation import (
    BEHIND_SECONDS,
    CAUGHT_UP_SECONDS,
    Facts,
    Observation,
    read_facts,
)
from workers.control.servers import Server, Servers, Unreachable

_LATE_SECONDS = 0.5
_LONGEST_TICK_SECONDS = 0.2
_FULL_INFO_SECONDS = 1.0  # with 1024 databases it is too dear for every probe
_QUICK_INFO = [("INFO", "server"), ("INFO", "replication"), ("INFO", "persistence")]


class WakingClock:
    """Stops while this process stands still, so that no server is blamed for that silence.

    It must be read several times in `_LONGEST_TICK_SECONDS`, as the supervisor's round does.
    """

    def __init__(self) -> None:
        self._read_at = self._now = time.monotonic()

    def now(self) -> float:
        previous, self._read_at = self._read_at, time.monotonic()
        self._now += min(self._read_at - previous, _LONGEST_TICK_SECONDS)
        return self._now


class Probe:
    def __init__(self, server: Server, interval: float, news: Bell, clock: WakingClock) -> None:
        self.info: dict[str, str] = {}  # the latest, however old
        self.excused_until = -math.inf
        self.long_calls = 0  # of the config server's own, under way
        self._server = server
        self._news = news
        self._clock = clock
        self._offsets: deque[tuple[float, int]] = deque()
        self._turn = asyncio.Lock()
        self._facts: Facts | None = None
        self._full_at = -math.inf
        self._unanswered_since: float | None = None
        self._silent = True
        self._task = asyncio.create_task(self._run(interval))

    def observation(self) -> Observation:
        now = self._clock.now()
        failing_for = 0.0 if self._unanswered_since is None else now - self._unanswered_since
        facts = self._facts if failing_for < _LATE_SECONDS else None
        excused = self._silent and (self.long_calls > 0 or time.monotonic() < self.excused_until)
        earlier, recent = self._offset_ago(BEHIND_SECONDS), self._offset_ago(CAUGHT_UP_SECONDS)
        return Observation(facts, failing_for, excused, earlier, recent)

    def stop(self) -> None:
        self._task.cancel()
        self._server.close()

    async def look(self, full: bool) -> None:
        async with self._turn:
            self._unanswered_since = self._unanswered_since or self._clock.now()
            try:
                await self._read(full or time.monotonic() - self._full_at > _FULL_INFO_SECONDS)
                self._unanswered_since, self._silent = None, True
            except Unreachable as error:
                self._facts, self._silent = None, error.silent
            except (ReplyError, KeyError, ValueError):  # BUSY, say: a sign of life all the same
                self._facts = self._unanswered_since = None
            except NotLeading:
                self._facts = None
        self._news.ring()

    async def _read(self, full: bool) -> None:
        if not full:
            quick = parse_info(b"".join(await self._server.pipeline(_QUICK_INFO)))
            full = any(quick[name] != self.info.get(name) for name in ("run_id", "loading"))
            lasting = {k: v for k, v in self.info.items() if not k.startswith(("slave", "master_"))}
            self.info = lasting | quick
        if full:
            self._full_at = -math.inf
            self.info = await self._server.info()
            self._full_at = time.monotonic()
        self._facts = read_facts(self.info)
        self._note_offset(self._facts.offset)

    def _note_offset(self, offset: int) -> None:
        now, offsets = self._clock.now(), self._offsets
        if offsets and offset < offsets[-1][1]:  # another history has begun
            offsets.clear()
        offsets.append((now, offset))
        while len(offsets) > 1 and now - offsets[1][0] >= BEHIND_SECONDS:
            offsets.popleft()

    def _offset_ago(self, seconds: float) -> int:
        """Counted from its last answer; 0 if it has not been watched for that long."""
        offsets = self._offsets
        return next(
            (offset for at, offset in reversed(offsets) if offsets[-1][0] - at >= seconds), 0
        )

    async def _run(self, interval: float) -> None:
        while True:
            await self.look(full=False)
            await asyncio.sleep(interval)


class Monitor:
    def __init__(self, servers: Servers, down_time: float) -> None:
        self.news = Bell()
        self.probes: dict[str, Probe] = {}
        self._servers = servers
        self._clock = WakingClock()
        self._interval = min(max(down_time / 10, 0.1), 0.25)

    def watch(self, addresses: Iterable[str]) -> None:
        """Probe these servers and no others."""
        wanted = set(addresses)
        for address in self.probes.keys() - wanted:
            self.probes.pop(address).stop()
        for address in wanted - self.probes.keys():
            server = self._servers.connect(address)
            self.probes[address] = Probe(server, self._interval, self.news, self._clock)

    def observation(self, address: str) -> Observation:
        return self.probes[address].observation() if address in self.probes else Observation()

    def excuse(self, addresses: Iterable[str], seconds: float) -> None:
        for address in self.probes.keys() & set(addresses):
            probe = self.probes[address]
            probe.excused_until = max(probe.excused_until, time.monotonic() + seconds)

    @contextmanager
    def excusing(self, address: str) -> Iterator[None]:
        """For as long as a call takes, and until the next probe has had its answer."""
        probes = [self.probes[address]] if address in self.probes else []
        for probe in probes:
            probe.long_calls += 1
        try:
            yield
        finally:
            for probe in probes:
                probe.long_calls -= 1
            self.excuse([address], 2 * _LATE_SECONDS)

    async def refresh(self, addresses: Iterable[str], seconds: float, full: bool = False) -> None:
        """Probe now, and wait for that at most `seconds`."""
        probes = [self.probes[address] for address in addresses if address in self.probes]
        answering = [probe for probe in probes if probe.observation().failing_for < _LATE_SECONDS]
        if looks := [asyncio.create_task(probe.look(full)) for probe in answering]:
            await asyncio.wait(looks, timeout=seconds)
