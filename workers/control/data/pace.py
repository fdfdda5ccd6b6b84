"""Keeps work to a number of keys a second."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TypeVar

T = TypeVar("T")
Show = Callable[[str, float], None]  # gets a label, and the fraction that is done


class Pace:
    def __init__(self, rate: int) -> None:
        """A rate of 0 is no limit."""
        self._rate = rate
        self._due = time.monotonic()

    async def portions(self, keys: Sequence[T]) -> AsyncIterator[Sequence[T]]:
        size = max(self._rate // 10 if self._rate else len(keys), 1)
        for start in range(0, len(keys), size):
            portion = keys[start : start + size]
            if self._rate:
                await asyncio.sleep(self._due - time.monotonic())
                self._due = max(self._due, time.monotonic() - 0.1) + len(portion) / self._rate
            yield portion
