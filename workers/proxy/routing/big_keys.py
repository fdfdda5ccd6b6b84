"""Copies the big keys that a worker's requests wait for, without holding up a change of routes."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from core.cluster.key_move import KeyMove
from core.cluster.piece_move import PieceMove
from core.cluster.placement import placement_for
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError
from workers.proxy.routing.router import Router
from workers.proxy.routing.ways import BigKey, Way
from workers.proxy.runtime.tasks import Future, Task, any_of, sleep
from workers.proxy.servers.slot import Slot

log = logging.getLogger(__name__)


class _Rerouted(ReplyError):
    """Those who wait for the key must look at the routes again."""


class BigKeys:
    def __init__(self, router: Router, key_move: Callable[[Way, str], KeyMove]) -> None:
        self._router = router
        self._loop = router.dialer.loop
        self._key_move = key_move
        self._copies: dict[tuple[Way, bytes], Future[bool]] = {}

    async def bring(self, big: BigKey) -> None:
        """Until it has moved, or the routes have changed. The caller must not hold up a rollout."""
        name = (big.way, big.key)
        if name not in self._copies:
            self._copies[name] = Task(self._loop, self._copy(big))
        big.has_moved = await self._copies[name]

    async def is_unmoved(self, big: BigKey) -> bool:
        """If so, no client can have written it since the move began."""
        source, target, database, to = big.way
        # A source that took over may still have a key that had moved.
        answers = [
            Task(self._loop, self._router.admin_backend(server).call(*question))
            for server, question in (
                (source, in_database(database, "TYPE", big.key)),
                (target, in_database(to, "TYPE", big.key)),
            )
        ]
        return [await answer != b"none" for answer in answers] == [True, False]

    async def _copy(self, big: BigKey) -> bool:
        databases, permit = (big.way.database, big.way.to), partial(self._permit, big)
        move = PieceMove(big.key, databases, permit, partial(sleep, self._loop))
        try:
            await move.run()
        except ReplyError as error:
            Task(self._loop, move.abandon())
            if isinstance(error, _Rerouted) or not self._goes(big):
                return False
            raise
        finally:
            del self._copies[big.way, big.key]
        if move.warning:
            log.warning("%s", move.warning)
        return True

    @asynccontextmanager
    async def _permit(self, big: BigKey) -> AsyncIterator[KeyMove]:
        while held := next((slot for slot in self._slots(big) if slot.held_since), None):
            if not await any_of(self._loop, [held.next_change()], self._router.dialer.timeout):
                raise _Rerouted
        if not self._goes(big):
            raise _Rerouted
        slots = self._slots(big)
        for slot in slots:
            slot.parked += 1
        try:
            yield self._key_move(big.way, "pieces")
        finally:
            for slot in slots:
                slot.unpark()

    def _goes(self, big: BigKey) -> bool:
        topology, slot = self._router.topology, self._slots(big)[0]
        if not topology.in_pieces or topology.pins_since != big.pins_since:
            return False
        is_repinning = topology.former_pins is not None
        return big.way[:2] in (topology.ways if is_repinning else [(slot.source, slot.master)])

    def _slots(self, big: BigKey) -> list[Slot]:
        """Where it goes, and where it comes from."""
        router, way, key = self._router, big.way, big.key
        if not router.layout.has_client_databases:  # also for what a script left in another slot
            return [router.slots[way.to], router.slots[way.database]]
        pins, former = router.topology.pins, router.topology.former_pins
        both = (pins, pins if former is None else former)
        return [router.slots[placement_for(each, way.to).slot(key)] for each in both]
