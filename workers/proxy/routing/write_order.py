"""Keeps a worker's writes to a slot in a known order, while they are mirrored.

Replies on one link come in the order that the server ran the requests; between links there is no
telling. So writes take the shared link where they can. One that needs another link than those
before it waits until they are answered, and whoever comes meanwhile lines up behind. That goes for
the writes of a client with a lane of its own too.
"""

from collections.abc import Iterable

from workers.proxy.routing.router import LAST_SHARED_LANE
from workers.proxy.runtime.loop import SECOND, Loop
from workers.proxy.runtime.tasks import Future, any_of
from workers.proxy.servers.slot import Slot

_PATIENCE_SECONDS = 1.0  # then the order is given up, so that no request fails for its sake
_LONGEST_SECONDS = 30  # behind large writes, which take their time


class Turn:
    def __init__(self, loop: Loop, slots: Iterable[Slot]) -> None:
        """Takes the last place in each slot's line, all at once, so no two wait for each other."""
        self.slots = set(slots)
        self._loop = loop
        self._earlier = {slot.last_turn for slot in self.slots if slot.last_turn}
        self._ended: Future[None] = Future()
        self._overdue: Future[None] = Future()
        self._deadline = loop.now + _LONGEST_SECONDS * SECOND
        self._timer = loop.later(_PATIENCE_SECONDS, self._lose_patience)
        for slot in self.slots:
            slot.last_turn = self._ended
            slot.parked += 1  # a rollout waits for it

    async def come(self) -> None:
        for earlier in self._earlier:
            await any_of(self._loop, [earlier, self._overdue], None)

    async def drain(self) -> None:
        for slot in self.slots:
            while slot.in_flight and not self._overdue.done:
                await any_of(self._loop, [slot.next_change(), self._overdue], None)
                self._note_large_write(slot)

    def end(self) -> None:
        self._loop.cancel(self._timer)
        self._ended.resolve(None)
        for slot in self.slots:
            if slot.last_turn is self._ended:
                slot.last_turn = None
            slot.unpark()

    def _note_large_write(self, slot: Slot) -> None:
        if slot.lane > LAST_SHARED_LANE:
            slot.large_write_at = self._loop.now

    def _lose_patience(self) -> None:
        for slot in self.slots:
            if slot.in_flight:
                self._note_large_write(slot)
        recently = self._loop.now - int(_PATIENCE_SECONDS * SECOND)
        is_excused = any(slot.large_write_at > recently for slot in self.slots)
        if is_excused and self._loop.now < self._deadline:
            self._timer = self._loop.later(_PATIENCE_SECONDS, self._lose_patience)
        else:
            self._overdue.resolve(None)
