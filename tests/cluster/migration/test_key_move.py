"""What Redis does on MIGRATE, and how `KeyMove` keeps that from losing or reviving a key."""

import asyncio

import pytest

from core.cluster.key_move import KeyMove
from core.protocol.resp import ReplyError
from tests.support import resp
from tests.support.ports import HOST
from tests.support.waiting import wait_until
from workers.control.servers.connection import Servers

PASSWORD = "hunter2"


@pytest.fixture
def source(lab):
    return lab.server(requirepass=PASSWORD).start()


@pytest.fixture
def target(lab):
    return lab.server(requirepass=PASSWORD).start()


def move(source, target, keys, on_long=lambda seconds: None):
    async def run():
        servers = Servers(PASSWORD, None, lambda: None)
        with servers.connect(source.address, 30) as giver, servers.connect(target.address) as taker:
            mover = KeyMove(giver.call, taker.call, target.address, 0, PASSWORD, on_long)
            return (await mover.move(0, keys)).total

    return asyncio.run(run())


def migrate(source, target, *keys, database=0):
    words = ("MIGRATE", HOST, target.port, "", database, 200, "AUTH", PASSWORD, "KEYS", *keys)
    return source.connect().call(*words)


def test_a_plain_migrate_that_timed_out_can_still_arrive(lab, source, target):
    wire = lab.wire(target)
    source.value("SET", "k", "old")
    wire.hold_at(b"RESTORE")
    assert migrate(source, wire, "k").startswith(b"-IOERR")
    assert migrate(source, wire, "k") == resp.OK
    target.value("DEL", "k")
    wire.release()
    wait_until(lambda: target.value("GET", "k") == b"old", "the deleted key is back")


@pytest.mark.parametrize("meanwhile", ["nothing", "the key expires", "the source is full"])
def test_a_copy_that_timed_out_can_never_arrive(lab, source, target, meanwhile):
    wire = lab.wire(target)
    source.value("SET", "k", "old")
    if meanwhile == "the source is full":
        source.value("CONFIG", "SET", "maxmemory", 1)
    wire.hold_at(b"RESTORE")
    with pytest.raises(ReplyError, match="IOERR"):
        move(source, wire, [b"k"])
    if meanwhile == "the key expires":
        source.value("PEXPIRE", "k", 0)

    copies = move(source, wire, [b"k"])
    assert copies == (meanwhile != "the key expires")
    target.value("DEL", "k")
    wire.release()
    wait_until(  # ours is left, and the one that the source keeps after a copy
        lambda: int(target.info("clients")["connected_clients"]) == 1 + copies,
        "the stale connection has ended",
    )
    assert target.stored() == source.stored() == set()


def test_migrate_reports_only_its_first_error(source, target):
    source.value("MSET", "double", 1, "refused", 1)
    target.value("SET", "double", 2)
    refuse_other_keys(target)
    assert b"BUSYKEY" in migrate(source, target, "double", "refused")
    assert source.value("EXISTS", "refused") == target.value("DBSIZE") == 1


def test_an_error_behind_busykey_loses_no_key(source, target):
    source.value("MSET", "double", 1, "refused", 1)
    target.value("SET", "double", 2)
    refuse_other_keys(target)
    with pytest.raises(ReplyError, match="cannot copy"):
        move(source, target, [b"double", b"refused"])
    assert source.value("EXISTS", "refused") == 1


def refuse_other_keys(server):
    server.value("ACL", "SETUSER", "default", "resetkeys", "~double")


def test_the_targets_copy_wins_and_odd_names_are_harmless(source, target):
    source.value("MSET", "double", "old", "", "empty", "twice", 2)
    target.value("SET", "double", "new")
    assert move(source, target, [b"twice", b"double", b"", b"absent", b"twice"]) == 3
    assert source.stored() == set()
    assert target.value("MGET", "double", "", "twice") == [b"new", b"empty", b"2"]


def test_migrate_restores_in_the_wrong_database_if_its_select_fails(lab, source):
    small = lab.server(requirepass=PASSWORD, databases=2).start()
    source.value("SET", "k", 1)
    assert b"out of range" in migrate(source, small, "k", database=5)
    assert small.stored() == {(0, b"k")}


def test_batches_are_bounded_by_bytes_and_a_big_key_is_announced(source, target):
    keys, stalls = source.connect().fill(12, value="x" * 600_000), []
    source.value("SETRANGE", "big", 5 * 2**20, "x")
    assert move(source, target, [*keys[:6], b"big", *keys[6:]], stalls.append) == 13
    assert 5 <= source.calls("migrate") <= 7
    assert len(stalls) == 1
    assert len(target.stored()) == 13


@pytest.mark.parametrize("small_fields", [5000, 150_000])
def test_a_key_is_weighed_whole_though_its_elements_are_uneven(source, target, small_fields):
    client, stalls = source.connect(), []
    client.value("HSET", "uneven", *(word for n in range(small_fields) for word in (n, "v")))
    client.value("HSET", "uneven", "heavy", "x" * 40 * 2**20)
    assert move(source, target, [b"uneven"], stalls.append) == 1
    assert max(stalls) > 8


def test_the_password_stays_out_of_the_slow_log(source, target):
    source.value("CONFIG", "SET", "slowlog-log-slower-than", 0)
    source.value("SET", "k", 1)
    move(source, target, [b"k"])
    logged = source.connect().call("SLOWLOG", "GET", 100)
    assert b"EVAL" in logged
    assert PASSWORD.encode() not in logged
