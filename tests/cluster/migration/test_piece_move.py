"""No mover that stalls or dies, at whichever step, loses a key or brings a deleted one back."""

import asyncio
import contextlib
import itertools

import pytest

from core.cluster.hidden import HIDDEN
from core.cluster.key_move import KeyMove
from core.cluster.leaving import clear_unfinished, note_leaving
from core.cluster.piece_move import PieceMove
from core.protocol.resp import ReplyError
from tests.support.big_keys import BIG_KEYS
from workers.control.servers.connection import Servers
from workers.control.servers.replication import admit_source, dismiss_source

BIG = BIG_KEYS["string"]("k")[0][2]


class Mover:
    """It stalls before its call number `stall_at`, until `go` is set."""

    def __init__(self, source, target, stall_at=None, user=""):
        self.stalled, self.go = asyncio.Event(), asyncio.Event()
        self._calls, self._stall_at = itertools.count(), stall_at
        callers = (self._stalling(source), self._stalling(target))
        self._move = KeyMove(*callers, target.address, {}, "", print, user, in_pieces=True)

    async def move(self):
        if (await self._move.move(0, [b"k"])).big:
            move = PieceMove(
                b"k", (0, 0), lambda: contextlib.nullcontext(self._move), asyncio.sleep
            )
            await move.run()
            return move.warning
        return ""

    async def start(self):
        """Its task once it has stalled, or None if it needs fewer calls."""
        task, stall = asyncio.create_task(self.move()), asyncio.create_task(self.stalled.wait())
        await asyncio.wait([task, stall], return_when=asyncio.FIRST_COMPLETED)
        stall.cancel()
        return task if self.stalled.is_set() else task.result() or None

    def _stalling(self, server):
        async def call(*words):
            if next(self._calls) == self._stall_at:
                self.stalled.set()
                await self.go.wait()
            return await server.call(*words)

        return call


def play(cluster, scene):
    async def run():
        connect = Servers("", None, lambda: None).connect
        first, second = (connect(server.address, 30) for server in cluster.servers[:2])
        with first as source, second as target:
            await scene(source, target)

    asyncio.run(run())
    assert cluster.stored() == set()


async def plant(source, target, value):
    await target.call("FLUSHALL")
    await source.call("SET", "k", value)
    if value != BIG:  # as a clash of versions does, this makes it go by its contents
        await note_leaving(source.call, 0, [b"k"])


async def end_leases(target):
    for field in await target.call("HKEYS", HIDDEN):
        token, _, length = (await target.call("HGET", HIDDEN, field)).split()
        await target.call("HSET", HIDDEN, field, b"%b 0 %b" % (token, length))


@pytest.mark.parametrize("value", [BIG, b"small"], ids=["big", "small"])
@pytest.mark.parametrize("meanwhile", ["a rival moves it", "it is evicted"])
def test_a_mover_may_stall_or_die_at_any_step(cluster, value, meanwhile):
    async def scene(source, target):
        for step in itertools.count():
            await plant(source, target, value)
            late = Mover(source, target, step)
            if (task := await late.start()) is None:
                assert step > 6
                assert await target.call("GETDEL", "k") == value
                return
            assert await target.call("GET", "k") in (None, value)
            if meanwhile == "it is evicted":
                await source.call("DEL", "k")
            await end_leases(target)
            await Mover(source, target).move()
            assert await source.call("KEYS", "*") == []
            assert await target.call("GETDEL", "k") == value or meanwhile == "it is evicted"
            assert await target.call("KEYS", "*") == []
            late.go.set()
            await task
            assert await target.call("KEYS", "*") == [], f"after a stall at step {step}"

    play(cluster, scene)


def test_of_several_movers_only_one_copies(cluster):
    async def scene(source, target):
        await plant(source, target, BIG)
        await asyncio.gather(*(Mover(source, target).move() for _ in range(4)))
        assert await target.call("GETDEL", "k") == BIG

    play(cluster, scene)
    assert cluster.servers[0].calls("getrange") == -(-len(BIG) // 2**18)


def test_what_a_dead_mover_left_is_cleared(cluster):
    async def scene(source, target):
        await plant(source, target, BIG)
        (await Mover(source, target, 11).start()).cancel()
        assert await source.call("DBSIZE") == await target.call("DBSIZE") == 2
        await clear_unfinished(source.call, target.call)
        assert await source.call("GETDEL", "k") == BIG

    play(cluster, scene)


@pytest.mark.parametrize("value", [BIG, b"small"], ids=["big", "small"])
def test_a_deposed_source_delivers_nothing(cluster, value):
    async def scene(source, target):
        user = await admit_source(target, source.address, "")
        try:
            await plant(source, target, value)
            await Mover(source, target, user=user).move()
            await plant(source, target, value)
            await dismiss_source(target, user, bar=True)
            with pytest.raises(ReplyError, match="no longer accepts"):
                await Mover(source, target, user=user).move()
        finally:
            await dismiss_source(target, user, bar=False)
        await clear_unfinished(source.call, target.call)
        assert await source.call("GETDEL", "k") == value

    play(cluster, scene)


def test_a_key_that_cannot_be_divided_goes_whole_with_a_warning(cluster):
    async def scene(source, target):
        await source.call("XADD", "k", "1-1", *["x" * 200] * 8000)
        assert "'k' has an entry with 4000 fields" in await Mover(source, target).move()
        assert await target.call("XLEN", "k") == await target.call("DEL", "k") == 1

    play(cluster, scene)
