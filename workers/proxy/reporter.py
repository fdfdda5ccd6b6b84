"""Sends what a worker has measured to its master, which keeps the statistics."""

import re
import time
from collections import Counter as Tally
from typing import Any

from core.commands.command import Command
from core.commands.keys import key_positions
from core.commands.secrets import may_carry_secret
from core.messages.control import Ask
from core.messages.report import SlowRequest, shown
from core.messages.topics import Topic
from core.protocol.request_reader import arguments, first_key
from workers.proxy.clients.client import Client
from workers.proxy.commands.clients import peer_name
from workers.proxy.context import WorkerContext
from workers.proxy.features.mirror import Mirror
from workers.proxy.runtime.connection import network_bytes
from workers.proxy.runtime.loop import SECOND
from workers.proxy.servers.request import INTERNAL
from workers.proxy.shared.meter import NEVER, SAMPLE_ONE_IN
from workers.proxy.shared.stats import Entry
from workers.proxy.shared.totals import ERROR_PREFIX, cpu_times
from workers.system.process import resident_bytes

_MAX_WORDS = 32
_MAX_FRAME = 2**20  # a longer request is not taken apart just to be shown
_MAX_SAMPLED_KEYS = 2000
_MAX_KEY = 512
_MAX_SLOW = 128  # between two reports
_RATED = ("requests", "input_bytes", "output_bytes")
_UNFIT_FOR_A_NAME = re.compile(rb"[^\w.-]")


class Reporter:
    def __init__(self, worker: WorkerContext, mirror: Mirror) -> None:
        self._mirror = mirror
        self._worker = worker
        self._meter = worker.router.meter
        self._meter.on_slow, self._meter.on_sample = self._note_slow, self._note_sample
        self._slow: list[SlowRequest] = []
        self._samples: Tally[bytes] = Tally()
        self._requests = self._errors = 0
        self._reported: dict[str, float] = {"cpu_seconds": time.process_time()}
        self._last_tick = time.monotonic(), self._counts()
        self._rates: dict[str, float] = {}
        self._arm()
        worker.process.topics[Topic.REPORT_NOW] = self._report_now
        worker.loop.every(1, self._tick)

    def report(self, renew_rates: bool = False) -> None:
        worker, usage = self._worker, self._meter.take()
        self._requests += sum(each.requests for each in usage)
        self._errors += sum(each.errors for each in usage)
        counts = self._counts()
        if renew_rates:
            self._renew_rates(counts)
        added = {name: count - self._reported.get(name, 0) for name, count in counts.items()}
        in_flight: Tally[str] = Tally()
        for slot in worker.router.slots:
            if slot.in_flight:
                in_flight[slot.master] += slot.in_flight
        entry = Entry(
            row=worker.process.identity.row,
            usage=usage,
            slow=self._slow,
            samples=[(key, count * SAMPLE_ONE_IN) for key, count in self._samples.items()],
            counters={**added, **self._take_error_codes(), **worker.process.events},
            gauges={
                "memory_bytes": resident_bytes(),
                "waiting_requests": worker.gate.waiting(),
                "mirror_queue_bytes": self._mirror.queued_bytes,
                **self._rates,
            },
            in_flight=in_flight,
        )
        worker.process.parent.tell(Ask(0, Topic.STATS_ENTRY, entry))
        self._slow, self._samples, self._reported = [], Tally(), counts
        worker.process.events.clear()
        self._arm()

    def _tick(self) -> None:
        self.report(renew_rates=True)  # other reports may come too close together for a rate

    def _counts(self) -> dict[str, float]:
        """Since this worker's start."""
        traffic = network_bytes(Client)
        return {
            "requests": self._requests,
            "error_replies": self._errors,
            "input_bytes": int(traffic.received),
            "output_bytes": int(traffic.sent),
            "cpu_seconds": time.process_time(),
            **cpu_times(),
        }

    def _renew_rates(self, counts: dict[str, float]) -> None:
        (then, before), now = self._last_tick, time.monotonic()
        self._last_tick = now, counts
        self._rates = {
            f"{name}_per_second": (counts[name] - before[name]) / (now - then) for name in _RATED
        }

    def _take_error_codes(self) -> Tally[str]:
        counts: Tally[str] = Tally()
        for code, count in self._meter.take_errors().items():
            counts[ERROR_PREFIX + _UNFIT_FOR_A_NAME.sub(b"_", code).decode()] += count
        return counts

    async def _report_now(self, detail: Any) -> None:
        self.report()

    def _arm(self) -> None:
        self._meter.slow_after = int(self._worker.settings.slowlog_time * SECOND) or NEVER

    def _note_slow(self, client: object, command: Command, frame: bytes, microseconds: int) -> None:
        assert isinstance(client, Client)
        words = [command.name.upper().replace("|", " ")]
        if command is INTERNAL or may_carry_secret(command.name):  # AUTH may be mistyped
            words.append("(redacted)")
        elif len(frame) > _MAX_FRAME:
            words.append(f"... ({len(frame)} bytes)")
        elif frame:
            args = arguments(frame)
            words = [shown(word) for word in args[:_MAX_WORDS]]
            if len(args) > _MAX_WORDS:
                words[-1] = f"... ({len(args) - _MAX_WORDS + 1} more arguments)"
        name = shown(client.session.name)
        self._slow.append(SlowRequest(0, time.time(), microseconds, words, peer_name(client), name))
        if len(self._slow) >= _MAX_SLOW:
            self._meter.slow_after = NEVER  # when everything is slow, listing it makes it slower

    def _note_sample(self, command: Command, frame: bytes) -> None:
        if len(self._samples) >= _MAX_SAMPLED_KEYS:
            return
        if command.has_one_key:
            self._samples[first_key(frame)[:_MAX_KEY]] += 1
        elif len(frame) <= _MAX_FRAME:
            args = arguments(frame)
            for at in key_positions(command.keys, args)[:_MAX_WORDS]:
                if at < len(args):
                    self._samples[args[at][:_MAX_KEY]] += 1
