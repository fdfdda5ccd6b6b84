"""RENAME and COPY of big keys between groups, and values between servers of different formats."""

import os
import signal

import msgspec
import pytest

from tests.support import processes
from tests.support.big_keys import BIG_KEYS, exactly, with_field_ttls, without_field_ttls
from tests.support.big_moves import A_PIECE, FINISHING, NAMING, Wired, write_big
from tests.support.cluster import Cluster, slot_of
from tests.support.contents import EVERY_TYPE, YEAR_2200, contents, write_every_type
from tests.support.idioms import scan_all, transact
from tests.support.resp import OK, as_dict, integer, is_error
from tests.support.server import JOURNAL
from tests.support.waiting import wait_until
from workers.proxy.execution.big_move import ParkedRecord
from workers.proxy.execution.cross_group_move import MoveRecord
from workers.proxy.execution.journal import KEPT


def dumps(cluster):
    return sum(server.calls("dump") for server in cluster.servers)


def digest(cluster, key):
    server, database, _ = cluster.place(key)
    with server.connect() as client:
        client.value("SELECT", database)
        return client.value("DEBUG", "DIGEST-VALUE", key)


def mixed_cluster(lab, layout):
    """The second server cannot read what the first dumps."""
    return Cluster(lab, [with_field_ttls(lab).start(), without_field_ttls(lab).start()], layout)


@pytest.mark.slow
def test_a_big_key_of_each_type_is_copied_and_renamed_in_pieces(lab):
    cluster = mixed_cluster(lab, "db-per-slot")
    proxy = cluster.start_proxy()
    client, source = proxy.connect(), cluster.key_on(cluster.servers[0])
    copy, renamed = cluster.keys_on(cluster.servers[1], 2)
    for kind in BIG_KEYS:
        write_big(client, kind, source)
        value = exactly(cluster.servers[0], slot_of(source))[source.encode()]
        assert client.call("COPY", source, copy, "REPLACE") == integer(1)
        assert client.call("COPY", source, copy) == integer(0)
        assert client.call("RENAMENX", source, copy) == integer(0)
        if kind == "string":
            assert client.call("RENAMENX", source, renamed) == integer(1)
        else:
            assert client.call("RENAME", source, renamed) == OK
        assert (exactly(cluster.servers[1], slot_of(renamed))[renamed.encode()] == value) is True
        digests = [digest(cluster, key) for key in (copy, renamed)]
        assert digests[0] == digests[1], kind
        assert abs(client.value("EXPIRETIME", renamed) - YEAR_2200) < 60
    assert cluster.stored() == {cluster.place(copy), cluster.place(renamed)}
    assert dumps(cluster) == 0


@pytest.mark.parametrize("layout", ["flat"])
def test_a_big_copy_takes_the_options_of_redis(cluster, client):
    source, copy = cluster.key_on_each()[:2]
    write_big(client, "hash", source)
    assert client.call("COPY", source, copy, "DB", 3) == integer(1)
    assert cluster.stored() == {cluster.place(source), cluster.place(copy, 3)}
    assert client.call("COPY", source, copy, "NOW") == b"-ERR syntax error\r\n"
    assert client.call("COPY", source, copy, "DB", 99999) == b"-ERR DB index is out of range\r\n"


def test_a_big_stream_that_cannot_be_divided_goes_whole(cluster, proxy, client):
    source, renamed = cluster.key_on_each()[:2]
    client.value("XADD", source, "1-1", *(f"{n:200}" for n in range(8000)))
    value = exactly(proxy)[source.encode()]
    assert client.call("RENAME", source, renamed) == OK
    assert (exactly(proxy) == {renamed.encode(): value}) is True
    assert "can only be moved whole" in proxy.log


def test_the_source_is_served_during_the_copy_and_a_write_to_it_is_kept(lab, cluster):
    move = Wired(lab, cluster)
    move.hold(A_PIECE, "RENAME")
    assert scan_all([move.other]) == [move.source.encode()]
    move.other.value("LSET", move.source, 0, "changed")
    move.elements[0] = b"changed"
    move.wire.release()
    assert move.mover.read() == OK
    move.assert_only_in(move.destination)
    assert dumps(cluster) == 0


@pytest.mark.parametrize("kind", ["list", "stream"])
def test_a_copy_is_of_one_moment_although_its_source_is_written(lab, cluster, kind):
    move = Wired(lab, cluster)
    move.other.value("DEL", move.source)
    write_big(move.other, kind, move.source)
    move.hold(A_PIECE if kind == "list" else (1, rb"\n1000-1"), "COPY")
    change = {"list": ("LSET", 0, "changed"), "stream": ("XACK", "slow", "2-1")}[kind]
    move.other.value(change[0], move.source, *change[1:])
    move.wire.release()
    assert move.mover.read() == integer(1)
    original, copy = exactly(move.proxy).values()
    assert (original == copy) is True
    assert "a big COPY goes whole" in move.proxy.log


@pytest.mark.both_layouts
def test_a_parked_key_goes_back_if_its_destination_is_taken(lab, cluster):
    move = Wired(lab, cluster)
    move.hold_parked("RENAMENX")
    assert scan_all([move.other]) == []
    move.other.value("SET", move.destination, "first")
    move.wire.release()
    assert move.mover.read() == integer(0)
    assert move.other.value("GETDEL", move.destination) == b"first"
    move.assert_only_in(move.source)


@pytest.mark.slow
@pytest.mark.parametrize("is_big", [False, True])
def test_a_master_does_not_leave_with_a_value_that_waits_for_a_key(lab, is_big):
    cluster = lab.start_steered("flat", proxy_settings={"backend_timeout": 1})
    (source, destination), origin = map(str.encode, cluster.key_on_each()), cluster.servers[0]
    cluster.proxy.value("MSET", source, "taken", destination, "taken")
    origin.value("SET", parked := "__redisproxy__:parked:ab", "precious")
    if is_big:
        record = msgspec.msgpack.encode(ParkedRecord("gone", 0, 0, source, destination, False))
        origin.value("HSET", JOURNAL, "parked:ab", KEPT + b"1 cd 0 " + record)
    else:
        record = msgspec.msgpack.encode(MoveRecord("gone", 0, [b"renamenx", source, destination]))
        dump = origin.value("DUMP", parked)
        origin.value("HSET", JOURNAL, "label:ab", b"1 " + record, "parcel:ab", b"1 0 " + dump)
    cluster.ctl("drain", origin.address, "--detach")
    waiting = f"on its way from {repr(source)[1:]} to {repr(destination)[1:]}"
    wait_until(lambda: waiting in (cluster.ctl("migrate status")["problem"] or ""), "it waits")
    cluster.proxy.value("DEL", destination)
    cluster.wait_for_migration()
    assert cluster.proxy.value("GET", destination) == b"precious"


def test_a_parked_key_that_is_flushed_leaves_no_part_of_itself(lab, cluster):
    move = Wired(lab, cluster)
    move.hold_parked()
    server, database, _ = cluster.place(move.source)
    server.connect().pipeline([("SELECT", database), ("FLUSHDB",)])
    move.wire.release()
    assert b"was flushed or evicted during the move" in move.mover.read()
    assert cluster.stored() == set()


@pytest.mark.slow
def test_a_transaction_that_needs_a_translation_is_finished_by_another_proxy(lab):
    move = Wired(lab, mixed_cluster(lab, "flat"))
    move.wires[1].hold_at(A_PIECE[1])
    move.mover.send(("MULTI",), ("RENAME", move.source, move.destination), ("EXEC",))
    move.wires[1].wait_until_holding()
    move.proxy.kill()
    move.wires[1].close()
    journal = move.cluster.servers[0].value("HGETALL", JOURNAL)
    (record,) = (value for name, value in as_dict(journal).items() if name.startswith(b"commit:"))
    *_, shares, _ = msgspec.msgpack.decode(record.partition(b" ")[2])
    with pytest.raises(msgspec.DecodeError):  # as releases that cannot translate read it
        msgspec.convert(shares[-1][3], dict[int, int])
    move.cluster.start_proxy(backend_timeout=0.5)
    move.assert_only_in(move.destination)


@pytest.mark.slow
@pytest.mark.parametrize(
    "point", [A_PIECE, None, NAMING, FINISHING], ids=["copying", "parked", "naming", "finishing"]
)
def test_a_big_rename_happens_once_or_not_at_all_if_its_worker_is_killed(lab, point):
    move = Wired(lab, mixed_cluster(lab, "db-per-slot"))
    move.hold(point, "RENAME") if point else move.hold_parked()
    if point is FINISHING:  # a second delivery would undo this
        move.other.value("RPUSH", move.destination, "newer")
        move.elements.append(b"newer")
    move.proxy.kill()
    move.wire.close()
    target = move.cluster.servers[1]
    for field in target.value("HKEYS", JOURNAL):  # as if no proxy had run for a long time
        if field.startswith(b"stored:"):
            target.value("HSET", JOURNAL, field, "9999999999999 0 ")
    move.cluster.start_proxy(backend_timeout=0.25)
    move.assert_only_in(move.source if point is A_PIECE else move.destination)


@pytest.mark.slow
def test_a_stalled_worker_does_not_store_a_big_key_again(lab):
    move = Wired(lab, lab.start_cluster(), backend_timeout=30)
    move.hold(NAMING, "RENAME")
    rescuer = move.cluster.start_proxy(backend_timeout=0.25)
    move.assert_only_in(move.destination)
    rescuer.value("RPUSH", move.destination, "newer")
    move.elements.append(b"newer")
    move.wire.release()
    assert b"stalled during the move" in move.mover.read()
    move.assert_only_in(move.destination)


@pytest.mark.slow
def test_a_parked_key_goes_back_if_the_destination_dies(lab):
    move = Wired(lab, lab.start_cluster())
    move.hold_parked()
    move.cluster.servers[1].kill()
    assert is_error(move.mover.read())
    move.cluster.servers[1].start()
    move.assert_only_in(move.source)


@pytest.mark.slow
def test_a_parked_key_outlasts_the_death_of_its_master_and_of_two_workers(lab):
    move = Wired(lab, lab.start_cluster(appendonly="yes", appendfsync="always"))
    move.hold_parked()
    first = move.proxy.worker_pid
    processes.freeze(first)
    move.cluster.servers[0].kill()
    move.wire.release()
    move.wire.hold_at(A_PIECE[1])
    os.kill(first, signal.SIGKILL)
    move.cluster.servers[0].start()
    move.wire.wait_until_holding()
    move.proxy.kill()
    move.cluster.start_proxy(backend_timeout=0.25)
    move.assert_only_in(move.destination)


def test_commands_carry_values_to_a_server_of_an_older_format(lab):
    cluster, judge = mixed_cluster(lab, "flat"), with_field_ttls(lab).start()
    proxy = cluster.start_proxy()
    new, old = ("{" + key + "}" for key in cluster.key_on_each())
    names = {command[1 + (command[0] == "XGROUP")] for command in EVERY_TYPE} - {"GROUP"}
    setup = [("RENAME", name, f"{new}{name!s}") for name in names]
    commands = [
        ("SUNIONSTORE", f"{old}union", f"{new}set", f"{new}long:set"),
        ("ZUNIONSTORE", f"{old}scores", 2, f"{new}zset", f"{new}missing"),
        ("PFMERGE", f"{old}counted", f"{new}hyperloglog"),
        ("LMOVE", f"{new}list", f"{old}queue", "LEFT", "RIGHT"),
        ("SMOVE", f"{new}long:set", f"{old}members", 7),
        *(("COPY", f"{new}{name!s}", f"{old}copy:{name!s}", "REPLACE") for name in names),
        *(("RENAME", f"{new}{name!s}", f"{old}{name!s}") for name in names),
    ]
    ours, theirs = proxy.connect(), judge.connect()
    for run in (lambda client: client.pipeline(commands), lambda c: transact(c, *commands)):
        for server in (cluster.servers[0], judge):
            with server.connect() as direct:
                direct.value("FUNCTION", "FLUSH")
                write_every_type(direct)
                assert set(direct.pipeline(setup)) == {OK}
        assert run(ours) == run(theirs)
        found, wanted = contents(proxy), contents(judge)
        assert ours.value("PFCOUNT", f"{old}counted") == theirs.value("PFCOUNT", f"{old}counted")
        del found[f"{old}counted".encode()], wanted[f"{old}counted".encode()]
        assert found == wanted
    assert {key for *_, key in cluster.stored()} == {key for _, key in judge.stored()}


@pytest.mark.slow
@pytest.mark.parametrize("is_big", [False, True], ids=["small", "big"])
def test_a_hash_whose_fields_expire_stays_off_a_server_without_that(lab, is_big):
    cluster = mixed_cluster(lab, "flat")
    proxy, (source, destination) = cluster.start_proxy(), cluster.key_on_each()
    client = proxy.connect()
    client.value("HSET", source, 1, 1, 2, "x" * 2**21 * is_big)
    client.value("HEXPIRE", source, 1000, "FIELDS", 1, 1)
    before = exactly(proxy)
    assert b"fields with a TTL" in client.call("RENAME", source, destination)
    assert is_error(client.call("COPY", source, destination))
    client.value("SADD", destination, "kept")
    assert b"\n-" in transact(client, ("SUNIONSTORE", destination, source))
    assert client.value("SPOP", destination) == b"kept"
    assert b"-TRYAGAIN" in transact(client, ("RENAME", source, destination))
    wait_until(lambda: client.value("EXISTS", source), "it is back")
    assert (exactly(proxy) == before) is True
