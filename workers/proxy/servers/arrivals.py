"""Keeps a message from overtaking a subscription that is on its way to the masters.

Some clients subscribe on one connection, do not wait, and cause the message on another. One Redis
runs the two in the order they came. So each worker shows on the board which channels it is
subscribing to, as one bit for many, and a message for such a channel waits.
"""

import zlib
from collections import Counter as Tally
from collections.abc import Iterable

from workers.proxy.board import Board, Counter
from workers.proxy.runtime.loop import SECOND, Loop
from workers.proxy.runtime.tasks import Future, sleep
from workers.proxy.servers.subscriber_links import Subscription

_PATTERNS = 1 << 62  # they may match any channel
_PATIENCE_SECONDS = 1.0
_POLL_SECONDS = 0.001


class Arrivals:
    def __init__(self, loop: Loop, board: Board, row: int) -> None:
        self._loop = loop
        self._board = board
        self._row = row
        self._coming: Tally[int] = Tally()  # by bit

    def expect(self, subscriptions: Iterable[Subscription], arrived: Future[None]) -> None:
        bits = {_PATTERNS if kind == b"p" else _bit(name) for kind, name in subscriptions}
        self._count(bits, 1)
        arrived.callbacks.append(lambda: self._count(bits, -1))

    def may_concern(self, channel: bytes) -> bool:
        return self._board.has_bits(Counter.SUBSCRIBING, _bit(channel) | _PATTERNS)

    async def wait_for(self, channels: list[bytes]) -> None:
        deadline = self._loop.now + int(_PATIENCE_SECONDS * SECOND)
        while any(map(self.may_concern, channels)) and self._loop.now < deadline:
            await sleep(self._loop, _POLL_SECONDS)

    def _count(self, bits: set[int], step: int) -> None:
        for bit in bits:
            was_set = self._coming[bit] > 0
            self._coming[bit] += step
            if was_set != (self._coming[bit] > 0):
                self._board.add(self._row, Counter.SUBSCRIBING, step * bit)


def _bit(channel: bytes) -> int:
    return 1 << zlib.crc32(channel) % 62
