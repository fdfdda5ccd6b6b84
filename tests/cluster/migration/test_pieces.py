"""The copier of big keys, between real servers."""

import asyncio
import contextlib

import pytest

from core.cluster.pieces import Changed, Indivisible, Piece, describe, read_pieces, read_small
from core.cluster.scratch import CannotHold, Lost, Scratch, Taken, commands, sweep_scratch
from tests.support import resp
from tests.support.big_keys import BIG_KEYS, exactly, with_field_ttls, without_field_ttls
from tests.support.contents import EVERY_TYPE, YEAR_2200
from tests.support.waiting import wait_until
from workers.control.servers.connection import Servers

DATABASE = 3


@pytest.fixture
def source(cluster):
    return cluster.servers[0]


@pytest.fixture
def target(cluster):
    return cluster.servers[1]


@contextlib.contextmanager
def callers(*servers):
    """A way to run a coroutine, and a `Caller` for each server."""
    with asyncio.Runner() as runner, contextlib.ExitStack() as stack:
        connect = Servers("", None, lambda: None).connect
        yield runner.run, *(stack.enter_context(connect(s.address, 30)).call for s in servers)


def write(server, steps):
    for reply in server.connect().pipeline([("SELECT", DATABASE), *steps]):
        resp.decode(reply)


async def fill(scratch, giver, key):
    pieces = [piece async for piece in read_pieces(giver, DATABASE, key)]
    for piece in pieces:
        await scratch.write(piece)
    return pieces


async def copy(giver, taker, key, replace=False, confirm=None):
    scratch = Scratch(taker, DATABASE, key, b"test", confirm)
    assert await scratch.take(replace) is Taken.YES
    pieces = await fill(scratch, giver, key)
    assert await scratch.finish((await describe(giver, DATABASE, [key]))[0], replace)
    return pieces


def copy_all(source, target):
    with callers(source, target) as (run, giver, taker):
        pieces = {key: run(copy(giver, taker, key)) for _, key in source.stored()}
    assert exactly(target, DATABASE) == exactly(source, DATABASE)
    return pieces


def test_small_keys_of_every_type_are_copied_exactly(source, target):
    write(source, [*EVERY_TYPE, ("SET", "nothing", "")])
    assert len(copy_all(source, target)) > 15


def test_big_keys_of_every_type_are_copied_exactly_in_bounded_pieces(source, target):
    write(source, [step for kind, make in BIG_KEYS.items() for step in make(kind)])
    write(source, [("EXPIREAT", "zset", YEAR_2200)])
    with callers(source) as (run, giver):
        assert all(facts.is_big for facts in run(describe(giver, DATABASE, list(BIG_KEYS))))
    for pieces in copy_all(source, target).values():
        assert len(pieces) > 3
        assert max(piece.size for piece in pieces) < 600_000
        assert max(sum(map(len, piece.steps)) for piece in pieces) < 3100


def test_a_huge_table_is_known_to_be_big_without_a_walk_through_it(source):
    fill = "for n = 1, 500001 do redis.call('sadd', 'huge', n) end"
    write(source, [("EVAL", fill, 0)])
    with callers(source) as (run, giver):
        assert run(describe(giver, DATABASE, [b"huge"]))[0].is_big
    assert source.calls("memory|usage") == 0


def test_heavy_elements_come_few_at_a_time(source, target):
    heavy = [b"%02d" % number * 50_000 for number in range(60)]
    write(source, [("RPUSH", "list", *heavy), ("SADD", "set", *heavy)])
    write(source, [("XADD", "stream", "*", "field", value) for value in heavy])
    assert all(len(pieces) >= 3 for pieces in copy_all(source, target).values())


def test_streams_keep_their_counts_and_the_pending_entries_that_were_trimmed(source, target):
    last = f"{2**64 - 1}-{2**64 - 1}"
    for key in ("trimmed", "emptied", "full"):
        write(source, [("XADD", key, entry, "a", 1, "a", 2) for entry in ("1-1", "2-1", last)])
        for group in ("", "second"):
            write(source, [("XGROUP", "CREATE", key, group, 0)])
            write(source, [("XREADGROUP", "GROUP", group, "ann", "STREAMS", key, ">")])
        write(source, [("XGROUP", "CREATECONSUMER", key, "second", "idle")])
        write(source, [("XCLAIM", key, "second", "bob", 0, "2-1", "RETRYCOUNT", 7, "IDLE", 90_000)])
    write(source, [("XTRIM", "trimmed", "MAXLEN", 1), ("XTRIM", "emptied", "MAXLEN", 0)])
    copy_all(source, target)
    client = target.connect()
    client.value("SELECT", DATABASE)
    assert client.value("XPENDING", "trimmed", "second", "-", "+", 9, "bob")[0][2] >= 89_990


def test_fields_keep_their_ttls_or_the_key_is_named(lab, target):
    newer = [with_field_ttls(lab).start() for _ in range(2)]
    write(newer[0], BIG_KEYS["hash"]("hash"))
    write(
        newer[0], [("HEXPIREAT", "hash", YEAR_2200 + n, "FIELDS", 1, n) for n in range(0, 900, 3)]
    )
    copy_all(*newer)
    older = without_field_ttls(lab).start()
    with callers(newer[0], older) as (run, giver, taker), pytest.raises(CannotHold, match="'hash'"):
        run(copy(giver, taker, b"hash"))
    assert older.stored() == set()


def test_small_keys_are_read_together_and_the_others_are_left(source, target):
    write(source, [*EVERY_TYPE, *BIG_KEYS["hash"]("big")])
    keys, left = [b"absent", *sorted(key for _, key in source.stored())], set()
    with callers(source) as (run, giver):
        while keys:
            for small in run(read_small(giver, DATABASE, keys)):
                key = keys.pop(0)
                left |= {key} if small.steps is None else set()
                write(target, [command for _, command in commands(small.steps or [], key)])
    assert left == {b"big", b"stream", b"empty:stream"}
    ours, theirs = exactly(source, DATABASE), exactly(target, DATABASE)
    assert {k: v[0] for k, v in theirs.items()} == {k: ours[k][0] for k in ours.keys() - left}


def test_a_key_is_replaced_only_if_that_is_asked_for(source, target):
    write(source, [("SET", "k", "new")])
    with callers(source, target) as (run, giver, taker):
        scratch = Scratch(taker, DATABASE, b"k", b"test")
        run(scratch.take())
        run(fill(scratch, giver, b"k"))
        write(target, [("RPUSH", "k", "old"), ("EXPIRE", "k", 100)])
        assert not run(scratch.finish(run(describe(giver, DATABASE, [b"k"]))[0]))
        assert run(scratch.take()) is Taken.NEEDLESS
        assert target.stored() == {(DATABASE, b"k")}
        run(copy(giver, taker, b"k", replace=True))
    assert exactly(target, DATABASE) == exactly(source, DATABASE)


def test_a_stalled_owner_is_replaced_and_can_do_nothing_more(source, target):
    write(source, [("RPUSH", "k", "a")])
    with callers(source, target) as (run, giver, taker):
        stalled, rival = (Scratch(taker, DATABASE, b"k", b"test") for _ in range(2))
        run(stalled.take())
        run(fill(stalled, giver, b"k"))
        assert run(rival.take()) is Taken.BUSY
        run(sweep_scratch(taker, range(1024)))
        assert len(target.stored()) == 2
        wait_until(lambda: run(rival.take()) is Taken.YES, "the lease has run out")
        run(fill(rival, giver, b"k"))
        (facts,) = run(describe(giver, DATABASE, [b"k"]))
        for late in (stalled.write(Piece([(b"RPUSH", b"b")], 1)), stalled.finish(facts)):
            with pytest.raises(Lost):
                run(late)
        run(stalled.abandon())
        assert run(rival.finish(facts))
    assert exactly(target, DATABASE) == exactly(source, DATABASE)


@pytest.mark.parametrize("fate", ["swept", "evicted"])
def test_a_scratch_key_that_is_gone_is_not_continued(target, fate):
    with callers(target) as (run, taker):
        scratch = Scratch(taker, DATABASE, b"k", b"test")
        run(scratch.take())
        run(scratch.write(Piece([(b"RPUSH", b"a")], 1)))
        run(sweep_scratch(taker, [DATABASE], b"other", only_stale=False))
        run(scratch.write(Piece([], 0)))
        if fate == "swept":
            run(sweep_scratch(taker, [DATABASE], b"test", only_stale=False))
        else:
            write(target, [("DEL", scratch.name)])
        with pytest.raises(Lost):
            run(scratch.write(Piece([(b"RPUSH", b"b")], 1)))
        run(scratch.abandon())
    assert target.stored() == set()


def test_a_key_that_changes_or_cannot_be_divided_is_reported(source, target):
    write(source, [*BIG_KEYS["list"]("list"), ("XADD", "wide", "*", *range(8000))])
    with callers(source, target) as (run, giver, taker):
        with pytest.raises(Indivisible, match="4000 fields"):
            run(copy(giver, taker, b"wide"))
        scratch = Scratch(taker, DATABASE, b"list", b"test")
        run(scratch.take())
        run(fill(scratch, giver, b"list"))
        write(source, [("RPUSH", "list", "more")])
        with pytest.raises(Changed):
            run(scratch.finish(run(describe(giver, DATABASE, [b"list"]))[0]))

        async def read_while_deleting():
            async for _ in read_pieces(giver, DATABASE, b"list"):
                write(source, [("DEL", "list")])

        with pytest.raises(Changed):
            run(read_while_deleting())
    assert (DATABASE, b"list") not in target.stored()


def test_the_replicas_are_awaited_every_few_megabytes(source, target):
    write(source, [("SETRANGE", "k", 13 * 2**20, "x")])
    waits = []

    async def confirm():
        waits.append(1)

    with callers(source, target) as (run, giver, taker):
        run(copy(giver, taker, b"k", confirm=confirm))
    assert len(waits) == 3
