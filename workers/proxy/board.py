"""The only memory that workers share: a few counters each, for totals over the whole proxy.

A worker writes its own row and no other, so there are no locks.
"""

import mmap
from enum import IntEnum

ROWS = 1024


class Counter(IntEnum):
    CLIENTS = 0
    ACCEPTED = 1
    REJECTED = 2
    REQUESTS = 3
    BLOCKED = 4
    SUBSCRIBERS = 5
    CROSS_GROUP = 6


_GAUGES = (Counter.CLIENTS, Counter.BLOCKED, Counter.SUBSCRIBERS)
_WIDTH = 16  # room for more counters, and no cache line is shared


class Board:
    def __init__(self) -> None:
        self._cells = memoryview(mmap.mmap(-1, (1 + ROWS) * _WIDTH * 8)).cast("q")

    def reset_row(self, row: int) -> None:
        """For the master, when the row's worker has gone or is about to start."""
        self._cells[0] = max(self._cells[0], row + 1)  # the rows in use
        for gauge in _GAUGES:
            self._cells[_cell(row, gauge)] = 0

    def add(self, row: int, counter: Counter, amount: int = 1) -> int:
        self._cells[_cell(row, counter)] += amount
        return self._cells[_cell(row, counter)]

    def total(self, counter: Counter) -> int:
        return sum(self._cells[_cell(0, counter) : _cell(self._cells[0], counter) : _WIDTH])


def _cell(row: int, counter: Counter) -> int:
    return (1 + row) * _WIDTH + counter
