"""CLIENT TRACKING. What runs on `service` must go alike on a plain server and on a proxy."""

import threading

import pytest
import redis
from redis.cache import CacheConfig
from redis.connection import CacheProxyConnection

from tests.support.cluster import Cluster
from tests.support.idioms import transact, wait_for_blocked
from tests.support.ports import HOST
from tests.support.resp import OK, PONG, bulk, decode, encode
from tests.support.tracking import ALL, CachingClient, invalidation, read_until, reply_to, tracking
from tests.support.waiting import wait_until

CHANNEL = "__redis__:invalidate"


@pytest.fixture(params=["plain", "proxy"])
def service(request, cluster, proxy):
    return proxy if request.param == "proxy" else cluster.servers[0]


@pytest.mark.both_protocols
def test_options_and_errors_are_those_of_redis(cluster, proxy, protocol):
    lines = """
        CACHING yes | TRACKING maybe | TRACKING on what | TRACKING on PREFIX | TRACKING on PREFIX a
        | TRACKING on REDIRECT x | TRACKING on REDIRECT 999999999999 | TRACKING on BCAST OPTIN
        | TRACKING on OPTIN OPTOUT | TRACKING on BCAST PREFIX a PREFIX ab | TRACKING on | CACHING no
        | TRACKING on BCAST | TRACKING on OPTIN | CACHING no | CACHING what | CACHING yes
        | TRACKING on OPTOUT | TRACKING off | TRACKING on OPTOUT NOLOOP | CACHING yes | CACHING no
        | TRACKING off | TRACKING on BCAST PREFIX b PREFIX a | TRACKING on BCAST PREFIX bc
        | TRACKING on | TRACKING off | TRACKING on BCAST | TRACKING off
    """
    ours, theirs = proxy.connect(protocol), cluster.servers[0].connect(protocol)
    for line in lines.split("|"):
        commands = [("CLIENT", *line.split()), ("CLIENT", "GETREDIR"), ("PING",)]
        commands.append(("CLIENT", "TRACKINGINFO"))
        assert ours.pipeline(commands) == theirs.pipeline(commands), line


@pytest.mark.both_layouts
def test_each_kind_of_read_is_invalidated_once(cluster, service):
    client, writer = tracking(service), service.connect()
    a, b, c = cluster.key_on_each()
    for reads in (
        [("GET", c)],
        [("MGET", a, b, c)],
        [("LCS", a, c)],
        [("MULTI",), ("STRLEN", c), ("EXEC",)],
        [("EVAL_RO", "return redis.call('get', KEYS[1])", 1, c)],
    ):
        assert not any(reply.startswith((b"-", b">")) for reply in client.pipeline(reads))
        writer.pipeline([("SET", "unread", 1), ("SET", c, 1), ("SET", c, 2)])
        assert client.read() == invalidation(c)
        assert client.call("PING") == PONG


def test_a_key_that_a_script_names_in_its_text_is_tracked(proxy):
    client = tracking(proxy)
    client.call("EVAL_RO", "return redis.call('get', 'named')", 0)
    proxy.value("SET", "named", 1)
    assert client.read() == invalidation("named")


@pytest.mark.parametrize("groups", [1, 3])
def test_a_script_that_computes_a_key_invalidates_all(lab, groups):
    proxy = lab.start_cluster("flat", groups).start_proxy()
    body = "local key = KEYS[1] .. ARGV[1] return redis.call('exists', key)"
    code = f"#!lua name=l\nredis.register_function('f', function(KEYS, ARGV) {body} end)"
    proxy.value("FUNCTION", "LOAD", code)
    client = tracking(proxy)
    for call in (("EVAL_RO", body), ("FCALL", "f")):
        client.send((*call, 1, "{k}", ""), (*call, 1, "{k}", ":more"), ("PING",))
        assert client.read_many(4) == [b":0\r\n", b":0\r\n", ALL, PONG]


def test_a_clients_own_write_is_invalidated_before_its_next_reply(service):
    client = tracking(service)
    for _ in range(50):
        client.call("GET", "k")
        client.send(("SET", "k", 1), ("PING",))
        assert client.read_many(3) == [OK, invalidation("k"), PONG]


def test_expiry_and_flush(cluster):
    proxy = cluster.start_proxy(layout="flat", allow_commands=["flushall"])
    client = tracking(proxy)
    proxy.value("SET", "k", 1, "PX", 100_000)
    client.call("GET", "k")
    proxy.value("PEXPIRE", "k", 1)
    assert client.read() == invalidation("k")
    proxy.value("FLUSHALL")
    assert client.read() == ALL


def test_bcast(cluster, service):
    client, writer = tracking(service, "BCAST", "PREFIX", "a:", "PREFIX", "b:"), service.connect()
    for key in (*cluster.key_on_each("a"), "b:1", "b:1"):
        writer.pipeline([("SET", "other", 1), ("SET", key, 1)])
        assert client.read() == invalidation(key)


@pytest.mark.parametrize(("mode", "word"), [("OPTIN", "yes"), ("OPTOUT", "no")])
def test_caching_is_for_one_command_or_transaction(service, mode, word):
    client, writer = tracking(service, mode), service.connect()
    client.pipeline([("CLIENT", "CACHING", word), ("GET", "{t}1"), ("GET", "{t}2")])
    client.call("CLIENT", "CACHING", word)
    transact(client, ("GET", "{t}3"), ("GET", "{t}4"))
    client.call("GET", "{t}5")
    writer.pipeline(("SET", f"{{t}}{n}", 1) for n in range(1, 6))
    tracked = (1, 3, 4) if mode == "OPTIN" else (2, 5)
    assert client.read_many(len(tracked)) == [invalidation(f"{{t}}{n}") for n in tracked]


@pytest.mark.both_layouts
@pytest.mark.parametrize("mode", [(), ("BCAST",)])
def test_noloop(service, mode):
    client, writer = tracking(service, "NOLOOP", *mode), service.connect()
    client.pipeline([("GET", "{t}own"), ("GET", "{t}other")])
    assert client.pipeline([("SET", "{t}own", 1), ("SET", "{t}other", 1, "XX")]) == [OK, b"_\r\n"]
    assert writer.value("GET", "{t}own") == b"1"
    writer.value("SET", "{t}other", 1)
    assert client.read() == invalidation("{t}other")


@pytest.mark.parametrize("ending", [("RESET",), ("CLIENT", "TRACKING", "OFF")])
def test_tracking_ends_and_frees_its_links(cluster, proxy, ending):
    client = tracking(proxy)
    client.call("GET", "k")
    assert cluster.owner("k").info()["tracking_clients"] == "1"
    client.call(*ending)
    assert client.value("CLIENT", "GETREDIR") == -1
    wait_until(lambda: cluster.owner("k").info()["tracking_clients"] == "0", "the link is closed")


def test_redirect_in_resp2(service):
    listener = service.connect()
    client = tracking(service, "NOLOOP", "REDIRECT", listener.value("CLIENT", "ID"), protocol=2)
    listener.call("SUBSCRIBE", CHANNEL)
    assert client.pipeline([("GET", "k"), ("SET", "k", 1, "XX")]) == [b"$-1\r\n"] * 2
    service.value("SET", "k", 1)
    assert listener.read() == b"*3\r\n" + bulk("message") + bulk(CHANNEL) + encode("k")


def test_redirect_to_another_worker_also_through_a_reload(cluster):
    proxy = cluster.start_proxy(workers=2)
    client, listener = proxy.connect_to_each_worker().values()
    number, key = listener.value("CLIENT", "ID"), b"\xff\x00k"
    listener.call("SUBSCRIBE", CHANNEL)
    client.value("HELLO", 3)
    assert client.call("CLIENT", "TRACKING", "ON", "REDIRECT", number) == OK
    client.call("GET", key)
    proxy.value("SET", key, 1)
    assert decode(listener.read())[2] == [key]

    proxy.renew()
    assert decode(listener.read())[2] is None
    assert client.value("CLIENT", "GETREDIR") == number
    client.call("GET", key)
    proxy.value("SET", key, 2)
    read_until(listener, b"*3\r\n" + bulk("message") + bulk(CHANNEL) + encode(key))

    client.call("GET", key)
    assert proxy.value("CLIENT", "KILL", "ID", number) == 1
    proxy.value("SET", key, 3)
    assert decode(client.read()) == [b"tracking-redir-broken", number]
    assert b"broken_redirect" in client.value("CLIENT", "TRACKINGINFO")[b"flags"]


def test_a_reload_invalidates_all_and_keeps_the_modes(cluster):
    proxy = cluster.start_proxy()
    plain, wide = tracking(proxy), tracking(proxy, "BCAST", "PREFIX", "k")
    waiter = tracking(proxy, "OPTIN")
    waiter.call("CLIENT", "CACHING", "yes")
    waiter.send(("XREAD", "BLOCK", 0, "STREAMS", "stream", 0))
    wait_for_blocked(proxy, 1)
    proxy.renew()
    assert [client.read() for client in (plain, wide, waiter)] == [ALL] * 3
    for client in (plain, wide):
        reply_to(client, "GET", "k")

    def is_heard():
        proxy.value("SET", "k", 1)
        return wide.read() == invalidation("k")

    wait_until(is_heard, "BCAST goes on")
    assert plain.read() == invalidation("k")
    wait_for_blocked(proxy, 1)
    proxy.value("XADD", "stream", "*", "f", "v")
    read_until(waiter, invalidation("stream"))


@pytest.mark.parametrize("mode", [(), ("BCAST",)])
def test_an_invalidation_does_not_overtake_the_reply(lab, cluster, mode):
    """MGET waits for one master, while the key that it has read on another changes."""
    wire = lab.wire(cluster.servers[1])
    a, b = Cluster(lab, cluster.servers[:2], "flat").key_on_each()
    proxy = Cluster(lab, [cluster.servers[0], wire], "flat").start_proxy()
    client, witness = tracking(proxy, *mode), tracking(proxy, *mode)
    witness.call("GET", a)
    wire.hold_at(b"MGET")
    client.send(("MGET", a, b))
    wire.wait_until_holding()
    wait_until(lambda: cluster.servers[0].calls("mget"), "the first key is read")
    proxy.value("SET", a, "new")
    assert witness.read() == invalidation(a)
    wire.release()
    assert client.read_many(2) == [b"*2\r\n_\r\n_\r\n", invalidation(a)]


@pytest.mark.parametrize("mode", [(), ("BCAST",)])
def test_a_lost_link_invalidates_all_and_nothing_is_missed_after_it(cluster, proxy, mode):
    client = tracking(proxy, *mode)
    client.call("GET", "k")
    cluster.owner("k").value("CLIENT", "KILL", "TYPE", "normal")
    assert client.read() == ALL
    reader = CachingClient(client)
    reader.get("k")
    proxy.value("SET", "k", "new")
    wait_until(lambda: reader.get("k") == b"new", "the change is seen")


@pytest.mark.slow
def test_a_silent_link_invalidates_all(lab, cluster):
    wire = lab.wire(cluster.servers[0])
    client = tracking(Cluster(lab, [wire], "flat").start_proxy(backend_timeout=1))
    client.call("GET", "k")
    wire.cut()
    assert client.read() == ALL


def test_reads_do_not_come_from_the_hot_key_cache(cluster):
    proxy = cluster.start_proxy(cache_prefixes=["k"])
    other, client, server = proxy.connect(3), tracking(proxy), cluster.owner("k")

    def reaches_server(reader):
        before = server.calls("get")
        reader.call("GET", "k")
        return server.calls("get") > before

    wait_until(lambda: not reaches_server(other), "the key is cached")
    assert all(reaches_server(client) for _ in range(5))


@pytest.mark.slow
def test_reads_do_not_come_from_replicas(lab):
    cluster = lab.start_steered(groups=1, replicas=1, proxy_settings={"read_from": "replica"})
    other, client = cluster.proxy.connect(3), tracking(cluster.proxy)
    (replica,) = cluster.replicas[cluster.servers[0]]
    wait_until(lambda: other.call("GET", "k") and replica.calls("get"), "the replica is read")
    for _ in range(5):
        reply_to(client, "STRLEN", "k")
    assert (replica.calls("strlen"), cluster.servers[0].calls("strlen")) == (0, 5)


def test_a_user_hears_only_of_its_keys_and_nobody_of_reserved_ones(cluster):
    user = {"name": "shop", "password": "p", "key_prefixes": ["shop:"]}
    proxy = cluster.start_proxy(password="secret", users=[user])
    everything = tracking(proxy, "BCAST")
    shop, listener, source = proxy.connect(3), proxy.connect(), proxy.connect()
    for client in (shop, listener, source):
        assert client.call("AUTH", "shop", "p") == OK
    number = listener.value("CLIENT", "ID")
    listener.value("SUBSCRIBE", CHANNEL)
    assert shop.call("PUBLISH", CHANNEL, "x").startswith(b"-NOPERM")
    turn_on = ("CLIENT", "TRACKING", "ON", "BCAST")
    assert b"does not exist" in shop.call(*turn_on, "REDIRECT", everything.value("CLIENT", "ID"))
    assert b"does not exist" in proxy.connect().call(*turn_on, "REDIRECT", number)
    assert (shop.call(*turn_on), source.call(*turn_on, "REDIRECT", number)) == (OK, OK)

    cluster.owner("shop:{1}").value("SET", "__redisproxy__:scratch:9", 1)
    for key in ("bank:{1}", "shop:{1}"):
        proxy.value("SET", key, 1)
        assert everything.read() == invalidation(key)
    assert shop.read() == invalidation("shop:{1}")
    assert decode(listener.read())[2] == [b"shop:{1}"]
    everything.send(("AUTH", "shop", "p"))
    assert everything.read_many(2) == [ALL, OK]


def test_the_oldest_keys_are_invalidated_when_too_many_are_tracked(proxy):
    client, keys = tracking(proxy), [f"{n:02}{{t}}".ljust(2**20, "x") for n in range(64)]
    replies = [client.call("STRLEN", key) for key in keys]
    assert replies == [b":0\r\n"] * 63 + [invalidation(keys[0])]


def test_a_client_that_does_not_read_its_invalidations_is_closed(proxy):
    client, writer = tracking(proxy, "BCAST"), proxy.connect()
    logged = len(proxy.log)

    def is_closed():
        writer.value("SET", "k" * 2**20, 1)
        return "does not read its invalidations" in proxy.log[logged:]

    wait_until(is_closed, "the client is closed")
    client.read_to_end()


def test_the_cache_of_redis_py(cluster, proxy, monkeypatch):
    # It refuses to cache for a server that calls itself older than 7.4.
    monkeypatch.setattr(CacheProxyConnection, "MIN_ALLOWED_VERSION", "7.0.0")
    with redis.Redis(HOST, proxy.port, protocol=3, cache_config=CacheConfig()) as library:
        for key in cluster.key_on_each():
            proxy.value("SET", key, "old")
            assert [library.get(key) for _ in range(10)] == [b"old"] * 10
            assert cluster.owner(key).calls("get") == 1
            proxy.value("SET", key, "new")
            wait_until(lambda: library.get(key) == b"new", "the entry is dropped")  # noqa: B023
            library.set(key, "own")
            assert library.get(key) == b"own"


@pytest.mark.slow
def test_no_entry_stays_stale_through_a_migration_a_promotion_and_a_reload(lab):
    cluster = lab.start_steered("flat", replicas=1, spares=1, proxies=2, workers=2)
    proxy, keys = cluster.proxy, [f"key:{n}" for n in range(20)]
    idle = tracking(proxy)
    readers = [CachingClient(tracking(proxy, *mode)) for mode in ((), ("BCAST",), ("NOLOOP",))]
    stop, rounds, failures = threading.Event(), [], []

    def check():
        writer = cluster.proxies[1].connect()
        while not stop.is_set():
            key, value = keys[len(rounds) % len(keys)], b"%d" % len(rounds)
            try:
                writer.send(("SET", key, value))
                for reader in readers:  # this races with the write
                    reader.cache.pop(key, None)
                    reader.get(key)
                assert writer.read() == OK
                wait_until(lambda: all(r.get(key) == value for r in readers), "it is seen")  # noqa: B023
            except Exception as failure:
                failures.append(failure)
                return
            rounds.append(key)

    thread = threading.Thread(target=check)
    thread.start()
    try:
        cluster.ctl("migrate", 0, 300, cluster.spares[0].address)
        cluster.wait_for_migration()
        assert idle.read() == ALL
        old = cluster.servers[1]
        cluster.ctl("promote", cluster.replicas[old][0].address, "as", old.address)
        proxy.renew()
        goal = len(rounds) + 2 * len(keys)
        wait_until(lambda: failures or len(rounds) > goal, "every key is checked again")
    finally:
        stop.set()
        thread.join()
    assert not failures
