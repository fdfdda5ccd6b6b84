"""One slot as a worker sees it: where it lives, whether it may be used, and its traffic."""

from typing import Final, final

from mypy_extensions import i64

from core.commands.command import Command
from workers.proxy.runtime.tasks import Future
from workers.proxy.shared.meter import GroupMeter

MAX_IN_FLIGHT: Final = 4096


@final
class Slot:
    def __init__(self, number: i64, meter: GroupMeter) -> None:
        self.number = number
        self.meter = meter
        self.master = ""
        self.source = ""
        self.is_filling = False  # some of its keys may still be elsewhere
        self.held_since: i64 = 0  # 0 unless a change of routes holds the slot
        self.in_flight: i64 = 0
        self.parked: i64 = 0  # tasks that read, block or are in line; a drain waits for them
        self.moves: i64 = 0  # how often its master or the pins have changed
        self.waiters: i64 = 0  # at the gate; newcomers line up behind them
        self.last_turn: Future[None] | None = None  # see write_order.py
        self.lane: i64 = 0  # the `Lane.number` that its writes must take for now; 0 is any
        self.large_write_at: i64 = 0  # when a client's own lane was last seen to have the turn
        self.requests: i64 = 0
        self.failures: i64 = 0
        self.microseconds: i64 = 0
        self.joined_requests: i64 = 0  # see Traffic
        self.joined_failures: i64 = 0
        self.joined_microseconds: i64 = 0
        self.further_requests: i64 = 0
        self.stamp: i64 = 0  # see Meter.stamp
        self._plain = False
        self._change: Future[None] | None = None

    def route(self, master: str, source: str, held_since: i64, is_filling: bool) -> None:
        before = (self.master, self.source, self.held_since, self.is_filling)
        if (master, source, held_since, is_filling) != before:
            if master != self.master:
                self.moves += 1
            self.master, self.source, self.held_since = master, source, held_since
            self.is_filling = is_filling
            self._plain = not is_filling and not held_since
            self._announce()

    def is_open(self) -> bool:
        """Whether a request may go straight to the master."""
        is_free = self.waiters == 0 and self.last_turn is None
        return self._plain and self.in_flight < MAX_IN_FLIGHT and is_free

    def is_open_to(self, command: Command, lane: i64) -> bool:
        return self.is_open() and (command.is_read or self.takes_writes_in(lane))

    def takes_writes_in(self, lane: i64) -> bool:
        return self.lane == 0 or self.lane == lane

    def is_blocked(self) -> bool:
        return self.held_since != 0 or self.in_flight >= MAX_IN_FLIGHT

    def release(self) -> None:
        self.in_flight -= 1
        if self._change is not None and self.in_flight in (0, MAX_IN_FLIGHT - 1):
            self._announce()

    def unpark(self) -> None:
        self.parked -= 1
        if self.parked == 0:
            self._announce()

    def next_change(self) -> Future[None]:
        """Done when the route changes, the slot has room again, or nothing is in flight."""
        if self._change is None:
            self._change = Future()
        return self._change

    def _announce(self) -> None:
        change, self._change = self._change, None
        if change is not None:
            change.resolve(None)
