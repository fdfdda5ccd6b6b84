"""The hot-key cache. `cache_time` is long here, so that only an invalidation can end an entry."""

import re

import pytest

from tests.support.resp import bulk, encode
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

CACHE = {"cache_prefixes": ["hot:", "hot:ter"], "cache_time": 600}


def is_cached(client, server, key):
    before = server.calls("get")
    client.value("GET", key)
    return server.calls("get") == before


def warm(client, server, key):
    wait_until(lambda: is_cached(client, server, key), f"{key} is cached")


def write_directly(cluster, key, *commands):
    server, database, _ = cluster.place(key)
    with server.connect() as client:
        client.pipeline([("SELECT", database), *commands])


@pytest.mark.both_layouts
def test_the_load_of_a_hot_key_falls_tenfold(cluster):
    proxy = cluster.start_proxy(cache_prefixes=["hot:"])
    reader, writer = proxy.connect(), proxy.connect()
    warm(reader, cluster.owner("hot:k"), "hot:k")

    def load(key):
        before = cluster.owner(key).calls("get")
        for number in range(20):
            writer.value("SET", key, number)
            assert reader.value("GET", key) == b"%d" % number
            for _ in range(5):
                reader.pipeline([("GET", key)] * 40)
        return cluster.owner(key).calls("get") - before

    assert load("cold:k") == 4020
    assert load("hot:k") < 402


@pytest.mark.both_layouts
@pytest.mark.both_protocols
def test_a_change_from_elsewhere_ends_an_entry(cluster, protocol):
    client, server = cluster.start_proxy(**CACHE).connect(protocol), cluster.owner("hot:k")
    for change, value in [
        (("SET", "hot:k", 1), b"1"),
        (("PEXPIRE", "hot:k", 1), None),
        (("SET", "hot:k", 2), b"2"),
        (("FLUSHALL",), None),
    ]:
        warm(client, server, "hot:k")
        write_directly(cluster, "hot:k", change)
        wait_until(lambda: client.value("GET", "hot:k") == value, "it is seen")  # noqa: B023


@pytest.mark.parametrize("layout", ["flat"])
def test_an_entry_is_for_one_command_database_and_protocol(cluster):
    proxy = cluster.start_proxy(**CACHE)
    plain, newer, elsewhere = proxy.connect(), proxy.connect(3), proxy.connect()
    elsewhere.value("SELECT", 1)
    plain.value("HSET", "hot:k", "f", "v")
    warm(plain, cluster.owner("hot:k"), cluster.key_on(cluster.owner("hot:k"), "hot"))
    for _ in range(3):
        assert plain.call("HGETALL", "hot:k") == encode("f", "v")
        assert newer.call("HGETALL", "hot:k").startswith(b"%1")
        assert elsewhere.value("HGETALL", "hot:k") == []
        assert plain.value("HGET", "hot:k", "f") == b"v"


def test_a_client_reads_its_own_writes_before_the_server_reports_them(lab):
    cluster = lab.start_cluster("flat", groups=1)
    (server,), wire = cluster.servers, lab.wire(cluster.servers[0])
    groups = [{"slots": [0, 1023], "master": wire.address}]
    client = cluster.start_proxy(**CACHE, groups=groups).connect()
    writes = [
        [("SET", "hot:k", 0)],
        [("MSET", "cold", 1, "hot:k", 1)],
        [("MULTI",), ("SET", "hot:k", 2), ("EXEC",)],
        [("EVAL", "redis.call('set', KEYS[1], 3)", 1, "hot:k")],
    ]
    for number, commands in enumerate(writes):
        warm(client, server, "hot:k")
        wire.hold_at(b"invalidate")
        client.pipeline(commands)
        wire.wait_until_holding()
        assert client.value("GET", "hot:k") == b"%d" % number
        wire.release()
    warm(client, server, "hot:k")
    assert client.pipeline([("SET", "hot:k", 4), ("GET", "hot:k")])[1] == bulk(4)


def test_a_lost_link_empties_the_cache(cluster):
    client, server = cluster.start_proxy(**CACHE).connect(), cluster.owner("hot:k")
    warm(client, server, "hot:k")
    (tracker,) = re.findall(rb"(?m)^id=(\d+) .* flags=\w*t", server.value("CLIENT", "LIST"))
    unheard = [("MULTI",), ("CLIENT", "KILL", "ID", tracker), ("SET", "hot:k", 1), ("EXEC",)]
    write_directly(cluster, "hot:k", *unheard)

    wait_until(lambda: client.value("GET", "hot:k") == b"1", "the change is seen")
    warm(client, server, "hot:k")


def test_an_entry_ends_after_cache_time_even_if_no_change_is_reported(lab):
    cluster = lab.start_cluster("flat", groups=1)
    client = cluster.start_proxy(**CACHE | {"cache_time": 0.3}).connect()
    cluster.servers[0].value("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    warm(client, cluster.servers[0], "hot:k")
    client.value("SET", "hot:k", 1, "PX", 200)
    wait_until(lambda: client.value("GET", "hot:k") is None, "the key is gone")


def test_the_cache_keeps_to_its_size(cluster):
    client, server = cluster.start_proxy(**CACHE, cache_size="64kb").connect(), cluster.servers[0]
    big, *keys = cluster.keys_on(server, 100, "hot")
    write_directly(cluster, big, ("SET", big, "x" * 9000))
    client.pipeline(("SET", key, "x" * 1000) for key in keys)
    for key in keys:
        warm(client, server, key)

    assert not is_cached(client, server, keys[-64])
    assert not any(is_cached(client, server, big) for _ in range(3))


def test_a_change_of_routes_empties_the_cache(lab, other):
    cluster = lab.start_steered("flat", proxy_settings=CACHE)
    client, (source, target) = cluster.proxy.connect(), cluster.servers
    key = cluster.key_on(source, "hot")
    client.value("SET", key, "ours")
    other.value("SET", key, "theirs")
    warm(client, source, key)

    cluster.ctl("migrate", 0, 511, target.address)
    warm(client, target, key)
    target.value("SET", key, "moved")
    wait_until(lambda: client.value("GET", key) == b"moved", "the new master is heard")
    warm(client, target, key)
    cluster.ctl("mirror", other.address, "forward", "--force")
    assert client.value("GET", key) == b"theirs"
    warm(client, other, key)
