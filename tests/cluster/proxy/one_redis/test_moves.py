"""Commands on several keys, while other clients use those keys too, and when a worker dies."""

import os
import random
import signal
from functools import partial

import pytest

from tests.support import processes
from tests.support.crowd import repeating
from tests.support.idioms import scan_all, transact, two_keys
from tests.support.ports import unread_bytes
from tests.support.resp import OK, bulk, integer, is_error
from tests.support.waiting import wait_until

ELEMENTS = [b"%d" % number for number in range(10)]
A_LONG_SCRIPT = 700  # bytes; more than the proxy's routine questions


@pytest.mark.both_layouts
def test_rivals_never_lose_or_double_an_element(cluster):
    proxy = cluster.start_proxy(workers=2)
    lists, sets = (
        [key for server in cluster.servers[:2] for key in cluster.keys_on(server, 2, kind)]
        for kind in ("list", "set")
    )
    names, client = cluster.key_on_each("name"), proxy.connect()
    client.pipeline(
        [("RPUSH", lists[0], *ELEMENTS), ("SADD", sets[0], *ELEMENTS[:2])]
        + [("SET", name, name, "EX", 1000) for name in names[:2]]
    )

    def shuffle(rival):
        rival.value("LMOVE", *random.sample(lists, 2), "LEFT", "RIGHT")
        rival.value("RPOPLPUSH", *random.sample(lists, 2))
        rival.value("SMOVE", *random.sample(sets, 2), random.choice(ELEMENTS[:2]))

    def rename():
        reply = client.call("RENAMENX", *random.sample(names, 2))
        assert reply in (integer(0), integer(1), b"-ERR no such key\r\n")

    def look(onlooker):
        seen = [
            *scan_all([onlooker], "COUNT", 100),
            onlooker.value("RANDOMKEY") or names[0].encode(),
        ]
        assert {key.decode() for key in seen} <= {*lists, *sets, *names}

    rivals = [partial(shuffle, proxy.connect()) for _ in range(4)]
    with repeating(*rivals, rename, partial(look, proxy.connect())) as wait_for_progress:
        wait_for_progress(60)

    assert sorted(e for key in lists for e in client.value("LRANGE", key, 0, -1)) == ELEMENTS
    assert sorted(e for key in sets for e in client.value("SMEMBERS", key)) == ELEMENTS[:2]
    assert sorted(filter(None, client.value("MGET", *names))) == sorted(map(str.encode, names[:2]))
    assert sum(0 < client.value("TTL", name) <= 1000 for name in names) == 2
    assert cluster.stored() <= set(map(cluster.place, lists + sets + names))
    assert int(client.info()["cross_group_commands"]) > 100


def test_in_one_group_nobody_sees_a_move_half_done(cluster, proxy):
    keys, mover, onlooker = two_keys(cluster, "group"), proxy.connect(), proxy.connect()
    mover.value("SADD", keys[0], "m")

    def move():
        assert mover.value("SMOVE", *keys, "m") == 1
        assert mover.call("RENAME", *keys[::-1]) == OK

    def look():
        assert onlooker.value("SUNION", *keys) == [b"m"]
        assert onlooker.value("DBSIZE") == 1

    with repeating(move, look) as wait_for_progress:
        wait_for_progress(100)
    assert cluster.stored() == {cluster.place(keys[0])}


@pytest.mark.both_layouts
def test_two_msetnx_never_both_win_and_a_loser_leaves_nothing(cluster, proxy):
    clients = [proxy.connect() for _ in range(3)]
    for turn in range(60):
        a, b, c = cluster.key_on_each(f"turn{turn}")
        wishes = {b"0": (a, b), b"1": (c, b), b"2": (c, a)}  # any two share a key
        for client, (value, keys) in zip(clients, wishes.items(), strict=True):
            client.send(("MSETNX", keys[0], value, keys[1], value))
        won = [v for v, client in zip(wishes, clients, strict=True) if client.read() == integer(1)]
        assert len(won) <= 1
        assert clients[0].value("MGET", a, b, c) == [
            won[0] if won and key in wishes[won[0]] else None for key in (a, b, c)
        ]


def stop_half_way(cluster, proxy, command, delivered):
    """Freeze the worker when the source has given the value up, or when it has also arrived."""
    giver, taker = map(cluster.owner, command[1:3])
    client = proxy.connect()
    client.value("SMOVE", *cluster.key_on_each("warm")[:2], "up")
    giver.freeze()
    client.send(command)
    wait_for_script(giver, proxy)
    if delivered:
        taker.freeze()
        giver.thaw()
        wait_for_script(taker, proxy)
    processes.freeze(proxy.worker_pid)
    last = taker if delivered else giver
    last.thaw()
    wait_until(lambda: has_journal(last), "it has made an entry in the journal")
    return client


def wait_for_script(server, proxy):
    """At a frozen server. A routine question that came first holds it back until it is answered."""
    worker = proxy.worker_pid

    def has_arrived():
        processes.freeze(worker)
        if not (arrived := unread_bytes(server.port) >= A_LONG_SCRIPT):
            server.thaw()
            server.value("PING")
            server.freeze()
        processes.thaw(worker)
        return arrived

    wait_until(has_arrived, f"the script has reached {server}")


def has_journal(server):
    return (0, b"__redisproxy__:journal:1") in server.stored()


@pytest.mark.parametrize("delivered", [False, True], ids=["on its way", "delivered"])
@pytest.mark.parametrize(
    ("layout", "name", "rest"), [("db-per-slot", "LMOVE", ["LEFT", "LEFT"]), ("flat", "RENAME", [])]
)
def test_a_move_is_finished_once_after_its_worker_is_killed(lab, layout, name, rest, delivered):
    cluster = lab.start_cluster(layout)
    proxy, (source, destination) = cluster.start_proxy(), cluster.key_on_each()
    onlooker = cluster.start_proxy(allow_commands=["keys"]).connect()
    proxy.value("RPUSH", source, "precious")
    stop_half_way(cluster, proxy, (name, source, destination, *rest), delivered)
    visible = [destination.encode()] * delivered
    assert scan_all([onlooker]) == onlooker.value("KEYS", "*") == visible
    assert onlooker.value("DBSIZE") == len(visible)
    assert onlooker.value("RANDOMKEY") == (visible[0] if visible else None)

    os.kill(proxy.worker_pid, signal.SIGKILL)
    wait_until(lambda: not has_journal(cluster.owner(source)), "the move is finished")
    assert onlooker.value("LRANGE", destination, 0, -1) == [b"precious"]
    assert onlooker.value("EXISTS", source) == 0


@pytest.mark.parametrize("long", [False, True], ids=["briefly", "until the receipt is gone"])
def test_a_worker_that_only_stalled_does_not_deliver_again(lab, long):
    cluster = lab.start_cluster()
    proxy = cluster.start_proxy(backend_timeout=1 if long else 5)
    source, destination = cluster.key_on_each()
    proxy.value("RPUSH", source, "precious")
    client = stop_half_way(cluster, proxy, ("RPOPLPUSH", source, destination), delivered=False)
    cluster.start_proxy(backend_timeout=0.25)
    wait_until(lambda: not has_journal(cluster.owner(source)), "another proxy finishes the move")
    if long:
        wait_until(lambda: cluster.stored() == {cluster.place(destination)}, "nothing else is left")
    processes.thaw(proxy.worker_pid)
    assert is_error(reply := client.read()) or reply == bulk("precious")
    assert client.value("LRANGE", destination, 0, -1) == [b"precious"]


@pytest.mark.slow
def test_a_move_is_not_delivered_again_after_a_long_outage_of_its_source(lab):
    cluster = lab.start_cluster(appendonly="yes", appendfsync="always")
    proxy, (source, destination) = cluster.start_proxy(), cluster.key_on_each()
    giver, taker = cluster.servers
    proxy.value("RPUSH", source, "precious")
    stop_half_way(cluster, proxy, ("RPOPLPUSH", source, destination), delivered=True)
    proxy.kill()
    giver.kill()
    other, began = cluster.start_proxy(backend_timeout=0.1), taker.value("TIME")[0]
    wait_until(lambda: int(taker.value("TIME")[0]) > int(began) + 3, "the receipt is old")
    giver.start()
    wait_until(lambda: cluster.stored() == {cluster.place(destination)}, "the journals are empty")
    assert other.value("LRANGE", destination, 0, -1) == [b"precious"]


def test_a_value_that_the_destination_refuses_goes_back(lab):
    cluster = lab.start_cluster()
    proxy, (source, destination) = cluster.start_proxy(), cluster.key_on_each()
    proxy.value("RPUSH", source, "a", "b")
    client = stop_half_way(cluster, proxy, ("RPOPLPUSH", source, destination), delivered=False)
    cluster.start_proxy().value("SET", destination, "not a list")
    processes.thaw(proxy.worker_pid)
    assert client.read().startswith(b"-WRONGTYPE")
    assert client.value("LRANGE", source, 0, -1) == [b"a", b"b"]
    assert cluster.stored() == {cluster.place(source), cluster.place(destination)}


def test_what_is_too_big_to_change_groups_is_refused(cluster):
    client = cluster.start_proxy(max_value_size="10kb").connect()
    near, far = cluster.key_on(cluster.servers[0]), cluster.keys_on(cluster.servers[1], 3)
    client.pipeline(("SET", key, random.randbytes(4000)) for key in far)
    assert client.call("BITOP", "OR", near, *far[:2]) == integer(4000)
    assert client.call("BITOP", "OR", near, *far).startswith(b"-CROSSSLOT")
    client.value("APPEND", near, random.randbytes(8000))
    assert client.call("RENAME", near, far[0]).startswith(b"-CROSSSLOT")
    assert client.pipeline([("STRLEN", near), ("STRLEN", far[0])]) == [b":12000\r\n", b":4000\r\n"]


@pytest.mark.parametrize(("size", "trips"), [(100_000, False), (300_000, True)])
def test_only_a_big_key_is_moved_to_be_read(cluster, proxy, size, trips):
    read, written = two_keys(cluster, "group")
    watcher = proxy.connect()
    watcher.pipeline([("SET", read, "x" * size), ("WATCH", read)])
    assert proxy.value("BITOP", "NOT", written, read) == size
    assert transact(watcher) == (b"*-1\r\n" if trips else b"*0\r\n")
    assert cluster.stored() == {cluster.place(read), cluster.place(written)}


@pytest.mark.both_layouts
def test_a_sort_pattern_needs_the_tag_of_its_key(client):
    client.pipeline([("RPUSH", "{s}ids", 1, 2), ("MSET", "{s}w1", 9, "{s}w2", 3)])
    assert client.value("SORT", "{s}ids", "BY", "{s}w*", "GET", "{s}w*") == [b"3", b"9"]
    assert client.value("SORT", "{s}ids", "BY", "nosort", "GET", "#") == [b"1", b"2"]
    assert client.call("SORT", "{s}ids", "BY", "w*").startswith(b"-CROSSSLOT")


def test_db_per_slot_has_no_second_database_to_name(client):
    for command in (("MOVE", "k1", 1), ("COPY", "k1", "k3", "DB", 1)):
        assert b"db-per-slot" in client.call(*command)


def test_a_key_that_a_script_left_astray_spoils_no_command_on_its_namesake(cluster, client):
    old, new = two_keys(cluster, "group")
    client.value("MSET", old, "moved", new, "replaced")
    client.value("EVAL", "local k = ARGV[1] redis.call('set', k, 'stray')", 1, old, new)
    client.value("RENAME", old, new)
    assert client.value("MGET", old, new) == [None, b"moved"]
    assert (
        client.value("EVAL", "local k = ARGV[1] return redis.call('get', k)", 1, old, new)
        == b"stray"
    )
    assert len(cluster.stored()) == 2
