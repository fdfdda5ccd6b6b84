"""Counts each answered request by command and group. It runs on the hot path, so it only adds."""

import random
from collections.abc import Callable
from typing import Final, final

from librt.vecs import vec
from mypy_extensions import i64

from core.commands.command import Command
from core.messages.report import LATENCY_BOUNDS, NO_GROUP, Usage

SAMPLE_ONE_IN: Final = 64
NEVER: Final = 2**62
MAX_ERROR_CODES: Final = 128  # a script can make up any number of them
_MAX_CODE_LENGTH: Final = 32
_BOUNDS: Final = [*LATENCY_BOUNDS, NEVER]


@final
class Tally:
    def __init__(self, command: str) -> None:
        self.command = command
        self.errors: i64 = 0
        self.microseconds: i64 = 0
        self.joined: i64 = 0
        self.buckets = vec[i64]([0] * len(_BOUNDS))


@final
class GroupMeter:
    def __init__(self) -> None:
        self._tallies: list[Tally | None] = []  # by the command's index
        self._bounds = vec[i64](_BOUNDS)
        self.stamp: i64 = 0  # see Meter.stamp

    def record(self, command: Command, microseconds: i64, failed: bool) -> None:
        while command.index >= len(self._tallies):
            self._tallies.append(None)
        tally = self._tallies[command.index]
        if tally is None:
            tally = self._tallies[command.index] = Tally(command.name)
        bucket: i64 = 0
        while microseconds > self._bounds[bucket]:
            bucket += 1
        tally.buckets[bucket] += 1
        tally.microseconds += microseconds
        if failed:
            tally.errors += 1

    def record_joined(self, command: Command) -> None:
        """A request that another group has recorded had keys here too."""
        while command.index >= len(self._tallies):
            self._tallies.append(None)
        tally = self._tallies[command.index]
        if tally is None:
            tally = self._tallies[command.index] = Tally(command.name)
        tally.joined += 1

    def take(self, group: str) -> list[Usage]:
        tallies, self._tallies = self._tallies, []
        return [
            Usage(
                each.command, group, each.errors, each.microseconds, list(each.buckets), each.joined
            )
            for each in tallies
            if each is not None
        ]


@final
class Meter:
    def __init__(self) -> None:
        self.ungrouped = GroupMeter()
        self.stamp: i64 = 0  # marks the slots and groups that have counted the request at hand
        self.slow_after: i64 = NEVER
        self.until_sample: i64 = SAMPLE_ONE_IN
        self.on_slow: Callable[[object, Command, bytes, int], None] | None = None
        self.on_sample: Callable[[Command, bytes], None] | None = None
        self._groups = {NO_GROUP: self.ungrouped}
        self._errors: dict[bytes, int] = {}

    def group(self, master: str) -> GroupMeter:
        if master not in self._groups:
            self._groups[master] = GroupMeter()
        return self._groups[master]

    def sample(self, command: Command, frame: bytes) -> None:
        # At random intervals, so that a pattern in the traffic cannot hide a key.
        self.until_sample = 1 + int(random.random() * (2 * SAMPLE_ONE_IN - 1))
        if self.on_sample is not None:
            self.on_sample(command, frame)

    def record_error(self, reply: bytes) -> None:
        """As in Redis, an error's code is its first word, and ERR if it has none."""
        end = reply.find(b" ", 0, _MAX_CODE_LENGTH)
        code = reply[1:end] if end > 1 and reply.startswith(b"-") else b"ERR"
        if code in self._errors or len(self._errors) < MAX_ERROR_CODES:
            self._errors[code] = self._errors.get(code, 0) + 1

    def take_errors(self) -> dict[bytes, int]:
        errors, self._errors = self._errors, {}
        return errors

    def take(self) -> list[Usage]:
        """What was counted since the last call."""
        return [usage for name, group in self._groups.items() for usage in group.take(name)]
