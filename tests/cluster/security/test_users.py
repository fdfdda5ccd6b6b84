"""Named users: what each may do, by every way that a command can take through the proxy."""

import signal
import time

import pytest

from tests.support.cluster import Cluster
from tests.support.ports import HOST
from tests.support.resp import OK, PONG, bulk, decode
from tests.support.waiting import wait_until

USERS = [
    {"name": "reader", "password": "reader-pw", "access": "read-only"},
    {"name": "app", "password": "app-pw", "key_prefixes": ["app:", "{app}"]},
    {"name": "scripter", "password": "scripter-pw", "key_prefixes": "app:", "scripts": True},
]


@pytest.fixture(scope="module")
def guarded_proxy(shared_lab, shared_servers):
    return Cluster(shared_lab, shared_servers, "db-per-slot").start_proxy(
        password="root-pw", users=USERS, allow_commands=["KEYS", "FLUSHALL", "CONFIG", "DEBUG"]
    )


@pytest.fixture
def guarded(guarded_proxy, cluster):
    yield guarded_proxy
    guarded_proxy.disconnect_clients()
    assert "Traceback" not in guarded_proxy.log


def log_in(proxy, name):
    client = proxy.connect(login=False)
    assert client.call("AUTH", name, f"{name}-pw") == OK
    return client


def not_refused(client, lines):
    """Those that are not refused, alone or in a transaction."""

    def is_refused(words):
        alone, _, queued, _ = client.pipeline([words, ("MULTI",), words, ("DISCARD",)])
        return alone.startswith(b"-NOPERM") and queued.startswith(b"-NOPERM")

    return [line for line in lines.split(";") if not is_refused(line.split())]


def test_a_login_needs_the_name_and_its_own_password(guarded):
    client = guarded.connect(login=False)
    for words in (["app-pw"], ["app", "root-pw"], ["app", ""], ["App", "app-pw"], ["x", "app-pw"]):
        assert client.call("AUTH", *words).startswith(b"-WRONGPASS")
    assert client.call("GET", "app:k").startswith(b"-NOAUTH")
    client.value("HELLO", 2, "AUTH", "app", "app-pw")
    assert client.call("AUTH", "default", "wrong").startswith(b"-WRONGPASS")
    assert client.call("GET", "other").startswith(b"-NOPERM")
    assert client.pipeline([("RESET",), ("GET", "other")])[1].startswith(b"-NOAUTH")


def test_without_a_password_there_is_no_default_user(cluster):
    client = cluster.start_proxy(users=USERS).connect()
    for words in ([""], ["default", ""]):
        assert client.call("AUTH", *words).startswith(b"-WRONGPASS")
    assert client.call("PING").startswith(b"-NOAUTH")


def test_a_read_only_user_changes_nothing(guarded, cluster):
    guarded.value("SET", "k", "v")
    reader = log_in(guarded, "reader")
    writes = """SET k 1; set k 1; SeT k 1; DEL k; DEL k j; MSET a 1 b 2; GETDEL k; GETEX k EX 1;
        EXPIRE k 0; RENAME k j; BLPOP k 1; SORT k STORE j; EVAL return 0; FCALL f 0; FLUSHALL;
        PUBLISH c m; SPUBLISH c m; XREADGROUP GROUP g c STREAMS k >; XGROUP DESTROY k g;
        SCRIPT FLUSH; FUNCTION FLUSH; CONFIG SET hz 10; DEBUG SLEEP 0; CLIENT KILL ID 1"""
    assert not_refused(reader, writes) == []
    assert reader.call("EVAL_RO", "return redis.call('del', KEYS[1])", 1, "k").startswith(b"-ERR")
    assert reader.value("MGET", "k", "j") == [b"v", None]
    assert reader.value("KEYS", "*") == [b"k"]
    assert cluster.stored() == {cluster.place("k")}


def test_a_prefix_binds_every_key_wherever_it_stands(guarded):
    app = log_in(guarded, "app")
    outside = """GET x; GeT x; GET app; GET xapp:; DEL x; MGET app:a x; MSET app:a 1 x 2;
        RENAME x app:a; RENAME app:a x; COPY x app:a; BITOP OR app:a x; LCS app:a x;
        ZUNIONSTORE app:a 2 app:b x; ZUNIONSTORE x 1 app:b; SINTERCARD 2 app:a x; BLPOP app:a x 1;
        BLMPOP 1 1 x LEFT; LMOVE x app:a LEFT LEFT; XREAD COUNT 1 STREAMS app:a x 0 0;
        SORT app:a STORE x; SORT app:a BY x*; SORT_RO app:a GET *; SORT app:a GET app*;
        GEORADIUS app:a 0 0 1 m STORE x; GEORADIUS app:a 0 0 1 m STORE app:b STOREDIST x;
        OBJECT ENCODING x; MEMORY USAGE x; XINFO STREAM x; DUMP x; WATCH x;
        EVAL return 0; EVALSHA 00 1 app:a; FCALL f 1 app:a; KEYS *; RANDOMKEY; DBSIZE; FLUSHALL;
        PUBLISH x m; SUBSCRIBE app:a x; SSUBSCRIBE x; PSUBSCRIBE *; PSUBSCRIBE app*;
        PSUBSCRIBE __keyspace@*; PUBSUB CHANNELS; CLIENT LIST; SLOWLOG GET; DEBUG OBJECT app:a"""
    assert not_refused(app, outside) == []

    assert app.call("MSET", "app:a", 1, "{app}b", 2) == OK
    guarded.value("SET", "secret", 1)
    assert sorted(app.value("SCAN", 0, "COUNT", 1000)[1]) == [b"app:a", b"{app}b"]
    assert decode(app.call("PSUBSCRIBE", "app:*"))[0] == b"psubscribe"


def test_scripts_can_be_granted_despite_a_prefix(guarded):
    scripter = log_in(guarded, "scripter")
    assert scripter.value("EVAL", "return redis.call('incr', KEYS[1])", 1, "app:n") == 1
    assert scripter.call("EVAL", "return 1", 1, "other").startswith(b"-NOPERM")


def test_only_an_unrestricted_user_reads_the_servers_passwords(guarded):
    assert guarded.value("CONFIG", "GET", "requirepass") == [b"requirepass", b""]
    for name in ("reader", "app"):
        client = log_in(guarded, name)
        assert client.call("CONFIG", "GET", "requirepass").startswith(b"-NOPERM")
        assert client.value("CONFIG", "GET", "*pass") == []
        assert client.value("CONFIG", "GET", "databases") == [b"databases", b"1024"]


def test_a_rate_holds_over_all_workers_and_spares_other_users(cluster):
    users = [{"name": "slow", "password": "slow-pw", "rate": 20}]
    proxy = cluster.start_proxy(password="root-pw", users=users, workers=2)
    clients = list(proxy.connect_to_each_worker().values())
    for client in clients:
        client.value("AUTH", "slow", "slow-pw")

    first = int(time.monotonic())
    replies = [reply for client in clients for reply in client.pipeline([("INCR", "n")] * 200)]
    seconds = int(time.monotonic()) - first + 1

    served = [reply for reply in replies if b"over its rate" not in reply]
    assert 20 <= len(served) <= 20 * seconds
    assert proxy.connect().pipeline([("GET", "n")] * 50)[-1].split()[1] == b"%d" % len(served)
    wait_until(lambda: clients[0].call("PING") == PONG, "the next second has begun")


def test_a_rate_never_tears_a_transaction_apart(cluster):
    proxy = cluster.start_proxy(users=[{"name": "slow", "password": "slow-pw", "rate": 2}])
    client = log_in(proxy, "slow")
    commands = [("MULTI",), *[("INCR", "n")] * 10, ("EXEC",)] * 2
    replies = client.pipeline([*commands, ("DISCARD",)])
    assert replies[0] == replies[12] == OK
    assert replies[11].startswith(b"-EXECABORT")
    assert b"without MULTI" in replies[-1]
    assert cluster.stored() == set()


def test_a_reload_takes_away_what_a_user_has_lost(cluster):
    def user(name, **limits):
        return {"name": name, "password": f"{name}-pw", **limits}

    proxy = cluster.start_proxy(users=[user(name) for name in ("gone", "narrowed", "demoted")])
    gone, demoted, queued = (log_in(proxy, name) for name in ("gone", "demoted", "demoted"))
    inside, outside = log_in(proxy, "narrowed"), log_in(proxy, "narrowed")
    inside.call("PSUBSCRIBE", "app:*")
    outside.call("SUBSCRIBE", "other")
    queued.pipeline([("MULTI",), ("SET", "k", 1)])

    proxy.configure(
        users=[user("narrowed", key_prefixes="app:"), user("demoted", access="read-only")]
    )
    proxy.renew(signal.SIGHUP)

    assert gone.read_to_end() == outside.read_to_end() == b""
    assert inside.value("PING") == [b"pong", b""]
    assert demoted.call("SET", "k", 1).startswith(b"-NOPERM")
    assert queued.call("EXEC").startswith(b"-EXECABORT")


def test_a_client_from_before_any_password_counts_as_the_default_user(cluster):
    proxy = cluster.start_proxy()
    client = proxy.connect()
    client.value("PING")
    proxy.configure(password="root-pw")
    proxy.renew(signal.SIGHUP)
    assert client.call("PING") == PONG
    proxy.configure(password=None, users=USERS)
    proxy.renew(signal.SIGHUP)
    assert client.read_to_end() == b""


def assert_rate_holds(client, command, rate):
    first = int(time.monotonic())
    replies = client.pipeline([command] * 100 * rate)
    seconds = int(time.monotonic()) - first + 1
    served = [reply for reply in replies if b"over its rate" not in reply]
    assert len(served) <= rate * seconds < len(replies)


def test_a_limited_user_gets_the_cache_within_its_limits(cluster):
    users = [{"name": "app", "password": "app-pw", "key_prefixes": "hot:app:", "rate": 10}]
    proxy = cluster.start_proxy(
        password="root-pw", users=users, cache_prefixes=["hot:"], cache_time=600
    )
    root, app = proxy.connect(), log_in(proxy, "app")
    root.value("MSET", "hot:app:k", "ours", "hot:other", "theirs")

    def is_cached(client, key, value):
        before = cluster.owner(key).calls("get")
        return client.call("GET", key) == bulk(value) and cluster.owner(key).calls("get") == before

    wait_until(lambda: is_cached(root, "hot:other", "theirs"), "another's key is cached")
    assert app.call("GET", "hot:other").startswith(b"-NOPERM")
    wait_until(lambda: is_cached(app, "hot:app:k", "ours"), "the cache answers the user")
    assert_rate_holds(app, ("GET", "hot:app:k"), 10)


@pytest.mark.parametrize("rate", [0, 10])
def test_a_limited_user_reads_from_a_replica_within_its_limits(lab, rate):
    cluster = lab.start_cluster(groups=1, repl_diskless_sync_delay=0)
    (master,) = cluster.servers
    replica = lab.server(replicaof=f"{HOST} {master.port}").start()
    users = [{"name": "app", "password": "app-pw", "key_prefixes": "app:", "rate": rate}]
    proxy = cluster.start_proxy(
        password="root-pw", users=users, read_from="replica", max_replica_lag=60
    )
    proxy.value("MSET", "app:a", "a", "app:b", "b", "other", "theirs")
    app, mget = log_in(proxy, "app"), ("MGET", "app:a", "app:b")

    def replica_answers(command, reply):
        before = replica.calls(command[0])
        return app.call(*command) == reply and replica.calls(command[0]) > before

    wait_until(lambda: replica_answers(("GET", "app:a"), bulk("a")), "the replica answers GET")
    wait_until(lambda: replica_answers(mget, b"*2\r\n" + bulk("a") + bulk("b")), "and MGET")

    def is_forbidden(command):
        reply = app.call(*command)
        assert reply.startswith(b"-")
        return reply.startswith(b"-NOPERM")

    for command in (("GET", "other"), (*mget, "other"), ("MGET", "other", "app:a")):
        wait_until(lambda: is_forbidden(command), "it is refused for its key")  # noqa: B023
    if rate:
        assert_rate_holds(app, mget, rate)
