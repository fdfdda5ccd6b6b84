"""A server that is down, frozen or set up wrongly costs only its own requests, for that time."""

import os
import platform
import time
from urllib.request import urlopen

import pytest

from tests.support.cluster import Cluster
from tests.support.ports import HOST, free_port, unread_bytes
from tests.support.resp import NIL, OK, PONG, bulk, integer, is_error
from tests.support.waiting import PATIENCE, wait_until
from tests.support.wire import Wire

pytestmark = pytest.mark.slow

TIMEOUT = 0.5


@pytest.fixture
def pair(lab, layout):
    """Two servers of the test's own. The second is the one that is harmed."""
    return lab.start_cluster(layout)


def blames(server, reply):
    return reply.startswith(f"-ERR server {server.address}".encode())


def wait_for_service(client, key):
    wait_until(lambda: not is_error(client.call("EXISTS", key)), f"{key} is served again")


@pytest.mark.both_layouts
def test_a_server_that_is_down(pair):
    client = pair.start_proxy().connect()
    good, bad = pair.key_on_each()
    victim = pair.owner(bad)
    assert client.call("MSET", good, "good", bad, "bad") == OK

    victim.kill()
    replies = client.pipeline([("GET", bad), ("GET", good)] * 100)
    assert all(blames(victim, reply) for reply in replies[::2])
    assert replies[1::2] == [bulk("good")] * 100
    for command in (
        ("MGET", good, bad),
        ("EXISTS", bad, good),
        ("MSET", good, 1, bad, 2),
        ["DBSIZE"],
    ):
        failed, after = client.pipeline([command, ["PING"]])
        assert blames(victim, failed)
        assert after == PONG
    assert client.info()["role"] == "master"

    victim.start()
    wait_for_service(client, bad)
    assert client.call("SET", bad, "again") == OK
    assert pair.stored() == {pair.place(good), pair.place(bad)}


def test_a_proxy_starts_while_a_server_is_down(pair):
    good, bad = pair.key_on_each()
    pair.owner(bad).kill()
    client = pair.start_proxy().connect()

    assert client.call("GET", good) == NIL
    assert blames(pair.owner(bad), client.call("GET", bad))
    pair.owner(bad).start()
    wait_for_service(client, bad)


@pytest.mark.both_layouts
def test_late_replies_of_a_frozen_server_reach_no_other_request(pair):
    client = pair.start_proxy(backend_timeout=TIMEOUT).connect()
    victim = pair.servers[1]
    counter, *keys = pair.keys_on(victim, 50)
    client.pipeline(("SET", key, key) for key in keys)

    victim.freeze()
    began = time.monotonic()
    replies = client.pipeline([("INCR", counter), *(("GET", key) for key in keys)])
    assert all(blames(victim, reply) for reply in replies)
    assert time.monotonic() - began > TIMEOUT * 0.9
    victim.thaw()

    def all_are_served():
        replies = client.pipeline(("GET", key) for key in reversed(keys))
        for key, reply in zip(reversed(keys), replies, strict=True):
            assert reply == bulk(key) or blames(victim, reply)
        return not any(map(is_error, replies))

    wait_until(all_are_served, "service has resumed")
    assert client.call("GET", counter) in (NIL, bulk(1)), "the write was sent twice"


def test_others_go_on_while_a_server_is_frozen(pair):
    proxy = pair.start_proxy(backend_timeout=10 * PATIENCE)
    waiter, bystander = proxy.connect(), proxy.connect()
    good, bad = pair.key_on_each()
    waiter.call("MSET", good, 0, bad, 0)

    pair.owner(bad).freeze()
    waiter.send(*[("INCR", bad)] * 10_000)  # more than may be in flight
    pair.owner(bad).wait_for_unread()
    assert bystander.pipeline([("INCR", good)] * 100) == [integer(n) for n in range(1, 101)]

    pair.owner(bad).thaw()
    assert waiter.read_many(10_000) == [integer(n) for n in range(1, 10_001)]


def crowd(proxy):
    """200 clients that have shown small replies, so that each may have dozens in flight."""
    clients = [proxy.connect() for _ in range(200)]
    for client in clients:
        client.pipeline([("GET", "k1")] * 20)
    return clients


def test_4096_requests_of_a_slot_are_in_flight_and_the_rest_wait_in_order(pair):
    metrics = f"{HOST}:{free_port()}"
    proxy = pair.start_proxy(backend_timeout=10 * PATIENCE, metrics_addr=metrics)
    clients, server = crowd(proxy), pair.owner("k1")

    server.freeze()
    for number, client in enumerate(clients):
        client.send(*[("INCR", f"{{k1}}{number}")] * 50)
    wait_until(lambda: not unread_bytes(proxy.port), "the proxy has read every request")
    assert proxy.connect().call("GET", pair.key_on(pair.servers[1])) == NIL

    page = urlopen(f"http://{metrics}/metrics", timeout=PATIENCE).read().decode()
    assert f'redisproxy_in_flight_requests{{group="{server.address}"}} 4096\n' in page
    server.thaw()
    for client in clients:
        assert client.read_many(50) == [integer(n) for n in range(1, 51)]


def test_every_request_to_a_frozen_server_times_out(pair):
    """Also those that wait for room in the slot, and one too big for the socket."""
    proxy = pair.start_proxy(backend_timeout=TIMEOUT)
    clients, victim = crowd(proxy), pair.owner("k1")

    victim.freeze()
    for client in clients:
        client.send(*[("GET", "k1")] * 50)
    assert blames(victim, proxy.connect().call("SET", "foo", b"v" * 20_000_000))
    for client in clients:
        assert {reply for reply in client.read_many(50) if not blames(victim, reply)} == set()


def test_a_long_pipeline_to_a_frozen_server_is_answered_in_full(pair):
    client = pair.start_proxy(backend_timeout=TIMEOUT).connect()
    victim = pair.owner("k1")
    client.call("GET", "k1")

    victim.freeze()
    client.send(*[("GET", "k1")] * 10_000, ("PING",))
    assert all(blames(victim, reply) for reply in client.read_many(10_000))
    assert client.read() == PONG


def test_a_server_that_is_frozen_before_the_proxy_connects(pair):
    good, bad = pair.key_on_each()
    pair.owner(bad).freeze()
    client = pair.start_proxy(backend_timeout=TIMEOUT).connect()

    failed, served = client.pipeline([("GET", bad), ("GET", good)])
    assert blames(pair.owner(bad), failed)
    assert served == NIL
    pair.owner(bad).thaw()
    wait_for_service(client, bad)


def test_a_write_in_flight_when_the_server_dies_is_not_sent_again(pair):
    client = pair.start_proxy(backend_timeout=10 * PATIENCE).connect()
    victim = pair.owner("k1")
    client.call("GET", "k1")

    victim.freeze()
    client.send(("INCR", "k1"))
    victim.wait_for_unread()
    victim.restart()

    assert blames(victim, client.read())
    wait_for_service(client, "k1")
    assert victim.calls("INCR") == 0


@pytest.mark.both_layouts
def test_connections_cut_under_load(pair):
    client = pair.start_proxy().connect()
    victim = pair.servers[1]
    killer = victim.connect()
    client.call("SELECT", 3)
    keys = pair.keys_on(victim, 100)
    values = {key: key * 1000 for key in keys}
    client.pipeline(("SET", key, value) for key, value in values.items())

    for _ in range(5):
        client.send(*(("GET", key) for key in keys * 10))
        replies = client.read_many(1)
        assert killer.value("CLIENT", "KILL", "TYPE", "normal") > 0
        for key, reply in zip(keys * 10, replies + client.read_many(999), strict=True):
            assert reply == bulk(values[key]) or blames(victim, reply)
        wait_for_service(client, keys[0])


def test_a_server_with_too_few_databases_is_named(lab):
    cluster = lab.start_cluster(groups=1, databases=16)
    client = cluster.start_proxy().connect()

    for reply in client.pipeline([("SET", "k1", "v"), ("SET", "k3", "v")]):
        assert blames(cluster.servers[0], reply)
        assert b"databases" in reply
    assert cluster.stored() == set()

    cluster.servers[0].options["databases"] = 1024
    cluster.servers[0].restart()
    wait_for_service(client, "k1")


def test_a_database_that_one_server_lacks_in_flat(lab):
    servers = [lab.server(databases=count).start() for count in (16, 4)]
    cluster = Cluster(lab, servers, "flat")
    proxy = cluster.start_proxy()
    client, bystander = proxy.connect(), proxy.connect()
    key = cluster.key_on(servers[1])

    selected, written = client.pipeline([("SELECT", 9), ("SET", key, "v")])
    if is_error(selected):
        assert cluster.stored() == {cluster.place(key, 0)}
    else:
        assert blames(servers[1], written)
        assert b"database" in written
        assert cluster.stored() == set()
    assert bystander.call("SET", key, "v") == OK


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="stalls glibc's resolver")
def test_a_slow_name_lookup_stalls_no_one(lab, pair, tmp_path):
    # glibc reads this file before its first lookup, and a pipe blocks until it has a writer.
    stall = tmp_path / "host.conf"
    os.mkfifo(stall)
    settings = pair.settings | {"backend_timeout": TIMEOUT}
    named = settings["groups"][1]["master"] = f"localhost:{pair.servers[1].port}"
    proxy = lab.proxy(**settings).start(env=os.environ | {"RESOLV_HOST_CONF": str(stall)})
    client = proxy.connect()
    good, bad = pair.key_on_each()

    failed, served = client.pipeline([("GET", bad), ("GET", good)])
    assert failed.startswith(f"-ERR server {named}".encode())
    assert served == NIL

    os.close(os.open(stall, os.O_WRONLY | os.O_NONBLOCK))
    wait_for_service(client, bad)


def test_a_connection_closed_during_its_greeting_costs_no_request(lab):
    """Whoever lifts a migration's fence closes the connections that have no name yet."""
    server = lab.server().start()
    wire = lab.add(Wire, target=server.port)
    wire.hold_at(b"SELECT")
    client = lab.proxy(groups=[{"slots": [0, 1023], "master": wire.address}]).start().connect()
    client.send(("INCR", "k1"))
    wire.wait_until_holding()
    assert server.value("CLIENT", "KILL", "TYPE", "normal") >= 1
    wire.release()
    assert client.read() == integer(1)
