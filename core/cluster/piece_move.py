"""Moves one big key in pieces. Of the movers that want it, one copies and the others wait.

The source's key does not change meanwhile, since writes to it wait. `leaving.py` has the rules
that make it safe for any mover to stall or die.
"""

import contextlib
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace

from core.cluster.key_move import KeyMove
from core.cluster.leaving import PURPOSE, note_leaving
from core.cluster.pieces import Changed, Indivisible, describe, read_pieces
from core.cluster.scratch import Lost, Scratch, Taken
from core.protocol.resp import ReplyError

# Within its block the routes stay as they are. It raises if the key no longer goes this way.
Permit = Callable[[], AbstractAsyncContextManager[KeyMove]]

_ATTEMPTS = 5
_FEW_ELEMENTS = 10_000  # of which one may be nearly all of a big key
_POLL_SECONDS = 0.02


class PieceMove:
    """Each step has its own permit, so that a change of routes waits for one piece at most."""

    _move: KeyMove  # of the latest permit

    def __init__(
        self,
        key: bytes,
        databases: tuple[int, int],
        permit: Permit,
        sleep: Callable[[float], Awaitable[None]],
    ) -> None:
        self.warning = ""  # if the key had to go whole
        self._key = key
        self._database, self._to = databases
        self._permit = permit
        self._sleep = sleep
        self._scratch: Scratch | None = None

    async def run(self) -> None:
        """When this returns, the source no longer has the key. If it raises, call `abandon`."""
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(Lost, Changed):
                await self._attempt()
                return
            await self.abandon()
        await self._attempt()

    async def abandon(self) -> None:
        """If this fails, the next mover or the end of the move drops the scratch key."""
        scratch, self._scratch = self._scratch, None
        if scratch is not None:
            with contextlib.suppress(ReplyError):
                await scratch.abandon()

    async def _attempt(self) -> None:
        while (taken := await self._take()) is Taken.BUSY:
            await self._sleep(_POLL_SECONDS)
        if taken is Taken.NEEDLESS:
            return
        try:
            await self._copy()
        except Indivisible as error:  # for every mover, so none can deliver it late
            self.warning = str(error).removeprefix("ERR ")
            await self._move_whole()
            await self.abandon()

    async def _take(self) -> Taken:
        async with self._permit() as move:
            self._move = move
            if not await note_leaving(move.source, self._database, [self._key]):
                await move.move(self._database, [self._key], self._to)  # it ends any token
                return Taken.NEEDLESS
            self._scratch = Scratch(move.target, self._to, self._key, PURPOSE, self._confirm)
            taken = await self._scratch.take()
            if taken is Taken.NEEDLESS:
                await move.drop_originals(self._database, [self._key])
            return taken

    async def _copy(self) -> None:
        assert self._scratch is not None
        scratch, source, keys = self._scratch, self._move.source, [self._key]
        (facts,) = await describe(source, self._database, keys)
        element_size = facts.size // (facts.length if facts.length > _FEW_ELEMENTS else 1)
        pieces = read_pieces(source, self._database, self._key)
        while True:
            async with self._permit() as self._move:
                self._move.expect_stall(element_size)
                if (piece := await anext(pieces, None)) is None:
                    (facts,) = await describe(source, self._database, keys)
                    await self._move.require_source()
                    await scratch.finish(facts, quiet=True)
                    await self._move.drop_originals(self._database, keys)
                    return
                self._move.expect_stall(piece.size)
                await scratch.write(piece)

    async def _move_whole(self) -> None:
        async with self._permit() as move:
            try:
                await replace(move, in_pieces=False).move(self._database, [self._key], self._to)
            except ReplyError as error:
                raise ReplyError(f"{error}; {self.warning}") from None

    async def _confirm(self) -> None:
        await self._move.await_replicas()
