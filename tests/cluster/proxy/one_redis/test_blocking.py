"""Clients that wait. The differential test has those that are served at once or time out."""

from functools import partial

import pytest

from tests.support import processes, resp
from tests.support.crowd import together
from tests.support.idioms import transact, two_keys, wait_for_blocked
from tests.support.waiting import wait_until

at_each_distance = pytest.mark.parametrize("distance", ["slot", "group", "cluster"])
PUSH, ADD, APPEND = "RPUSH B x", "ZADD B 1 x", "XADD B 1-1 f x"


def words(template, a, b):
    return [{"A": a, "B": b}.get(word, word) for word in template.split()]


@pytest.fixture(scope="module")
def reference(shared_lab):
    return shared_lab.server().start()


@pytest.mark.both_layouts
@pytest.mark.both_protocols
@at_each_distance
def test_each_command_wakes_as_on_one_server(cluster, proxy, reference, distance, protocol):
    keys = two_keys(cluster, distance)
    for waiting, waking in [
        ("BLPOP A B 0", PUSH),
        ("BRPOP A B 0", PUSH),
        ("BLMPOP 0 2 A B LEFT COUNT 5", PUSH),
        ("BLMOVE B A LEFT LEFT 0", PUSH),
        ("BRPOPLPUSH B A 0", PUSH),
        ("BZPOPMIN A B 0", ADD),
        ("BZPOPMAX A B 0", ADD),
        ("BZMPOP 0 2 A B MIN", ADD),
        ("XREAD BLOCK 0 STREAMS A B $ $", APPEND),
        ("XREADGROUP GROUP g me BLOCK 0 STREAMS A B > >", APPEND),
    ]:
        outcomes = []
        for service in (proxy, reference):
            with service.connect(protocol) as waiter, service.connect() as other:
                other.value("DEL", *keys)
                for key in keys if "GROUP" in waiting else ():
                    other.value("XGROUP", "CREATE", key, "g", "$", "MKSTREAM")
                waiter.send(words(waiting, *keys), ("TYPE", keys[0]), ("TYPE", keys[1]))
                wait_for_blocked(service, 1)
                other.value(*words(waking, *keys))
                outcomes.append(waiter.read_many(3))
        assert outcomes[0] == outcomes[1], waiting


@at_each_distance
def test_each_element_goes_to_one_waiter(cluster, distance):
    proxy, keys = cluster.start_proxy(workers=2), two_keys(cluster, distance)
    waiters, producer = [proxy.connect() for _ in range(6)], proxy.connect()

    def consume(waiter):
        return [int(waiter.value("BLPOP", *keys, 0)[1]) for _ in range(40)]

    def produce():
        wait_for_blocked(proxy, len(waiters))
        for number in range(0, 250, 2):
            producer.value("RPUSH", keys[number % 4 // 2], number, number + 1)

    *taken, _ = together(*(partial(consume, waiter) for waiter in waiters), produce)
    left = [int(element) for key in keys for element in producer.value("LRANGE", key, 0, -1)]
    assert sorted([*left, *(element for some in taken for element in some)]) == list(range(250))
    wait_for_blocked(proxy, 0)


def test_a_waiter_takes_one_element_from_the_first_key_that_has_one(cluster, proxy, client):
    first, second = two_keys(cluster, "group")
    client.send(("BLPOP", first, second, 0))
    wait_for_blocked(proxy, 1)
    transact(proxy.connect(), ("RPUSH", first, "a"), ("RPUSH", second, "b"))
    assert resp.decode(client.read()) == [first.encode(), b"a"]
    assert client.value("LLEN", second) == 1


def test_waiters_on_one_database_are_served_in_order(cluster):
    proxy = cluster.start_proxy(workers=2)
    waiters = [proxy.connect() for _ in range(5)]
    for count, waiter in enumerate(waiters, 1):
        waiter.send(("BLPOP", "k1", 0))
        wait_for_blocked(cluster.owner("k1"), count)
    proxy.value("RPUSH", "k1", *range(5))
    assert [int(resp.decode(waiter.read())[1]) for waiter in waiters] == list(range(5))


@at_each_distance
def test_a_client_that_left_takes_nothing(cluster, proxy, client, distance):
    keys = two_keys(cluster, distance)
    with proxy.connect() as leaver:
        leaver.send(("BLPOP", *keys, 0))
        wait_for_blocked(proxy, 1)
    wait_for_blocked(proxy, 0)
    client.value("RPUSH", keys[1], "x")
    assert client.value("BLPOP", *keys, 0)[1] == b"x"


@pytest.mark.parametrize(
    ("waiting", "filling", "reading"),
    [
        ("BRPOP A 0", "RPUSH A a b c", "LRANGE A 0 -1"),
        ("BLMPOP 0 1 A LEFT COUNT 2", "RPUSH A a b c", "LRANGE A 0 -1"),
        ("BZMPOP 0 1 A MAX COUNT 2", "ZADD A 0.1 a 2 b inf c", "ZRANGE A 0 -1 WITHSCORES"),
    ],
)
@pytest.mark.both_protocols
def test_what_is_popped_as_a_client_leaves_goes_back(
    cluster, proxy, client, waiting, filling, reading, protocol
):
    server, database, key = cluster.place("k1")
    leaver, direct = proxy.connect(protocol), server.connect()
    leaver.send(words(waiting, key, None))
    wait_for_blocked(server, 1)
    direct.value("SELECT", database)
    processes.freeze(proxy.worker_pid)
    leaver.close()
    _, whole = resp.decode(transact(direct, words(filling, key, None), words(reading, key, None)))
    processes.thaw(proxy.worker_pid)
    wait_until(lambda: client.value(*words(reading, key, None)) == whole, "it is back")


def test_no_timeout_of_the_proxy_cuts_a_wait_and_nobody_else_stalls(cluster):
    proxy = cluster.start_proxy(backend_timeout=0.5)
    near, far, other = proxy.connect(), proxy.connect(), proxy.connect()
    near.send(("BLPOP", "k1", 0))
    far.send(("BLPOP", "k3", "foo", 0))
    wait_for_blocked(proxy, 2)
    assert other.value("BLPOP", "{k1}other", 1.2) is None
    other.pipeline([("RPUSH", "k1", "a"), ("RPUSH", "foo", "b")])
    assert [resp.decode(waiter.read())[1] for waiter in (near, far)] == [b"a", b"b"]


@at_each_distance
def test_a_waiter_outlasts_a_restart_of_its_server(lab, distance):
    cluster = lab.start_cluster()
    proxy, keys = cluster.start_proxy(), two_keys(cluster, distance)
    waiter, other = proxy.connect(), proxy.connect()
    waiter.send(("BLPOP", *keys, 0))
    wait_for_blocked(proxy, 1)
    cluster.owner(keys[1]).restart()
    wait_until(lambda: not resp.is_error(other.call("RPUSH", keys[1], "x")), "it is served")
    assert resp.decode(waiter.read())[1] == b"x"


def test_an_idle_waiter_sends_no_write_that_a_crash_could_leave_in_doubt(cluster, proxy, client):
    keys = two_keys(cluster, "cluster")
    server = cluster.owner(keys[0])
    client.send(("BLPOP", *keys, 0))
    wait_for_blocked(proxy, 1)
    pops, reads = server.calls("blpop"), server.calls("exists")
    wait_until(lambda: server.calls("exists") >= reads + 3, "it has looked again")
    assert server.calls("blpop") == pops
    proxy.value("RPUSH", keys[0], "x")
    assert resp.decode(client.read())[1] == b"x"


def test_an_idle_waiter_does_not_disturb_a_watch_on_its_destination(cluster, proxy, client):
    source, destination = two_keys(cluster, "group")
    waiter = proxy.connect()
    waiter.send(("BLMOVE", source, destination, "LEFT", "LEFT", 1.3))  # it looks each second
    wait_for_blocked(proxy, 1)
    client.pipeline([("RPUSH", destination, "x"), ("WATCH", destination)])
    assert resp.decode(waiter.read()) is None
    assert transact(client) == b"*0\r\n"


@at_each_distance
def test_consumers_can_empty_a_full_server(lab, distance):
    cluster = lab.start_cluster()
    client, keys = cluster.start_proxy().connect(), two_keys(cluster, distance)
    client.value("RPUSH", keys[1], "a", "b")
    for server in cluster.servers:
        server.value("CONFIG", "SET", "maxmemory", 1)
    assert client.value("BRPOP", *keys, 0)[1] == b"b"
    assert client.value("BLMPOP", 0, 2, *keys, "LEFT")[1] == [b"a"]
    assert client.value("BRPOP", *keys, 0.01) is None
