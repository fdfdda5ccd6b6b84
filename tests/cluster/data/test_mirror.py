"""The second write: what it carries, in which order, and what it may cost."""

import hashlib
import itertools
import signal
from functools import partial

import pytest

from tests.support import resp
from tests.support.contents import contents, write_every_type
from tests.support.crowd import repeating
from tests.support.faults import refusal
from tests.support.idioms import transact, wait_for_blocked
from tests.support.tools import embedded_server
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def drain(cluster):
    """A switch promises that the queue is empty. Afterwards the proxy shows the cluster."""
    return cluster.ctl("mirror off")


CHANCY = [
    ("SADD", "pool", *range(100)),
    ("SPOP", "pool"),
    ("SPOP", "pool", 30),
    *[("XADD", "log", "MAXLEN", 8, "*", "f", "v")] * 10,
    ("XGROUP", "CREATE", "log", "g", 0),
    ("XREADGROUP", "GROUP", "g", "ann", "COUNT", 3, "BLOCK", 10, "STREAMS", "log", ">"),
    ("XREADGROUP", "GROUP", "g", "ann", "COUNT", 2, "NOACK", "STREAMS", "log", ">"),
    ("XAUTOCLAIM", "log", "g", "bob", 0, 0, "COUNT", 2),
    ("RPUSH", "queue", *"abcabcabc"),
    ("BLPOP", "none", "queue", 1),
    ("BRPOP", "queue", 1),
    ("BLPOP", "none", 0.01),
    ("BLMPOP", 1, 1, "queue", "RIGHT", "COUNT", 2),
    ("BLMOVE", "queue", "taken", "LEFT", "RIGHT", 1),
    ("BZPOPMIN", "zset", 1),
    ("BZMPOP", 1, 1, "long:zset", "MAX", "COUNT", 3),
    ("MSET", *(f"many:{n}" for n in range(2400))),
    ("DEL", "many:0", "many:2", "many:4"),
    ("RENAME", "string", "renamed"),
    ("SUNIONSTORE", "union", "set", "pool"),
    ("EVAL", "return redis.call('incrby', KEYS[1], 5)", 1, "number"),
    ("MULTI",),
    ("SPOP", "pool", 5),
    ("XADD", "log", "*", "f", "v"),
    ("BLPOP", "queue", 0),
    ("MSET", "k1", 1, "foo", 2),
    ("INCR", "k1"),
    ("EXEC",),
    ("MULTI",),
    ("INCR", "k1"),
    ("DISCARD",),
]


@pytest.mark.parametrize(
    ("layout", "mode", "protocol"),
    [("db-per-slot", "old-first", 2), ("db-per-slot", "new-first", 3), ("flat", "old-first", 3)],
)
def test_both_sides_end_alike(steered, other, mode, protocol):
    steered.ctl("mirror", other.address, mode)
    client = steered.proxy.connect(protocol)
    write_every_type(client)
    assert not any(map(resp.is_error, client.pipeline(CHANCY)))
    assert resp.is_error(client.call("INCR", "pool"))

    counts = drain(steered)
    assert contents(steered.proxy) == contents(other)
    assert (counts["failed"], counts["dropped"], counts["queued_bytes"]) == (0, 0, 0)
    assert counts["written"] > len(CHANCY)


@pytest.mark.parametrize("layout", ["flat"])
def test_each_write_reaches_its_own_database_or_none(steered, other):
    steered.ctl("mirror", other.address, "new-first")
    client = steered.proxy.connect()
    for database in (0, 20, 3):  # the other Redis has 16
        client.pipeline([("SELECT", database), ("SET", f"in:{database}", 1)])
    client.pipeline([("MULTI",), ("SELECT", 4), ("SET", "in:4", 1), ("EXEC",)])

    assert drain(steered)["failed"] == 1
    assert other.stored() == {(0, b"in:0"), (3, b"in:3"), (4, b"in:4")}


@pytest.mark.parametrize(
    ("layout", "mode"), [("db-per-slot", "new-first"), ("flat", "new-first"), ("flat", "old-first")]
)
def test_writes_of_every_kind_keep_their_order_for_each_key(steered, other, mode):
    steered.ctl("mirror", other.address, mode)
    log, far = steered.key_on_each()
    near, numbers = steered.keys_on(steered.servers[0], 2)[1], itertools.count()
    push = "redis.call('rpush', KEYS[1], ARGV[1]) redis.call('rpush', KEYS[2], ARGV[1])"
    kinds = [
        lambda client, n: client.pipeline([("RPUSH", log, n), ("LPUSH", near, n)] * 3),
        lambda client, n: transact(client, ("RPUSH", log, n), ("LPUSH", far, n)),
        lambda client, n: client.value("EVAL", push, 2, log, near, n),
        lambda client, n: client.value("BLMOVE", near, log, "LEFT", "RIGHT", 0.01),
        lambda client, n: client.value("LMOVE", far, log, "LEFT", "RIGHT"),
        lambda client, n: client.value("BRPOP", log, 0.01),
        lambda client, n: transact(client, ("RPUSH", log, n), ("RPUSH", near, n)),
        lambda client, n: client.pipeline(
            [("WATCH", near), ["MULTI"], ("RPUSH", log, n), ["EXEC"]]
        ),
    ]

    def write(kind, client):
        kind(client, next(numbers))

    writers = [partial(write, k, steered.proxy.connect(p)) for k in kinds for p in (2, 3)]
    with repeating(*writers) as wait_for_progress:
        wait_for_progress(40)
    assert drain(steered)["failed"] == 0
    assert contents(steered.proxy) == contents(other)


def test_the_order_holds_for_a_transaction_that_a_switch_spreads_over_groups(steered, other):
    steered.ctl("mirror", other.address, "old-first")
    keys, numbers = steered.key_on_each(), itertools.count()

    def push(send, client):
        send(client, [("RPUSH", key, next(numbers)) for key in keys])

    kinds = [lambda client, pushes: transact(client, *pushes), lambda c, p: c.pipeline(p)] * 3
    with repeating(*(partial(push, kind, steered.proxy.connect()) for kind in kinds)) as progress:
        for mode in ("new-first", "old-first") * 8:
            progress(3)
            steered.ctl("mirror", other.address, mode)
    drain(steered)
    assert contents(steered.proxy) == contents(other)


def test_transactions_and_pops_in_one_group_take_the_shared_link(steered, other):
    steered.ctl("mirror", other.address, "old-first")
    clients = [steered.proxy.connect() for _ in range(10)]
    clients[0].value("RPUSH", "jobs", *range(5))
    clients[0].value("BLPOP", "jobs", 0)
    with other.connect() as direct:
        before = int(direct.info()["total_connections_received"])
        for client in clients:
            client.send(["MULTI"], ("RPUSH", "jobs", "more"), ["EXEC"], ("BLPOP", "jobs", 0))
        assert not any(resp.is_error(r) for client in clients for r in client.read_many(4))
        assert int(direct.info()["total_connections_received"]) == before
    drain(steered)
    assert contents(steered.proxy) == contents(other)


def test_a_transaction_that_ran_is_mirrored_though_it_reports_an_error(lab, other):
    cluster = lab.start_steered("flat", workers=2)
    cluster.ctl("mirror", other.address, "new-first")
    first, second = cluster.key_on_each()
    client, errors = cluster.proxy.connect(), []

    def count():
        client.value("WATCH", first, second)
        if resp.is_error(reply := transact(client, ("INCR", first), ("INCR", second))):
            errors.append(reply)

    with cluster.owner(second).connect() as rival:
        touch = partial(rival.value, "INCRBY", second, 0)
        with repeating(count, touch, pause=0.003):
            wait_until(lambda: errors, "a write slips into a commit")
    assert errors[0].startswith(b"-ERR the transaction ran, but")
    drain(cluster)
    assert other.value("GET", first) == client.value("GET", first)


def test_a_waiter_hears_of_a_pop_whose_fate_is_unknown(lab, other):
    cluster, wire = lab.start_steered(proxy_settings={"backend_timeout": 1}), lab.wire(other)
    cluster.ctl("mirror", wire.address, "old-first")
    waiter = cluster.proxy.connect()
    waiter.send(("BLPOP", "jobs", 0))
    wait_for_blocked(cluster.proxy, 1)
    wire.mute_after = b"BLPOP"
    other.value("RPUSH", "jobs", "job")
    assert b"may or may not have run" in waiter.read()


def test_consumers_can_read_streams_on_a_full_server(steered, other):
    steered.ctl("mirror", other.address, "old-first")
    client = steered.proxy.connect()
    for key in "ab":
        client.pipeline([("XADD", key, "1-1", "f", "v"), ("XGROUP", "CREATE", key, "g", 0)])
    other.value("CONFIG", "SET", "maxmemory", 1)
    read = client.value("XREADGROUP", "GROUP", "g", "ann", "BLOCK", 100, "STREAMS", *"ab>>")
    assert read == [[key, [[b"1-1", [b"f", b"v"]]]] for key in (b"a", b"b")]


def test_a_reload_keeps_the_order_of_a_clients_second_writes(steered, other):
    steered.ctl("mirror", other.address, "new-first")
    client, old_worker = steered.proxy.connect(), steered.proxy.worker_pid
    other.freeze()
    client.pipeline(("RPUSH", "log", number) for number in range(3000))
    steered.proxy.renew(signal.SIGHUP, drained=False)
    client.pipeline(("RPUSH", "log", "during") for _ in range(10))
    other.thaw()
    wait_until(lambda: int(client.info()["process_id"]) != old_worker, "it is handed over")
    client.value("RPUSH", "log", "after")
    drain(steered)
    assert contents(steered.proxy) == contents(other)


def test_a_write_does_not_overtake_a_split_one_that_waits_for_another_group(steered, other):
    steered.ctl("mirror", other.address, "new-first")
    near, far = steered.key_on_each()
    client = steered.proxy.connect()
    client.value("MGET", near, far)
    steered.servers[1].freeze()
    client.send(("MSET", near, "first", far, "first"), ("SET", near, "second"))
    wait_until(lambda: other.value("GET", near) == b"second", "the SET is mirrored")
    steered.servers[1].thaw()
    client.read_many(2)

    drain(steered)
    assert other.value("MGET", near, far) == [b"second", b"first"]


@pytest.mark.parametrize("layout", ["flat"])
@pytest.mark.parametrize("moves", [False, True])
def test_a_pop_that_is_mirrored_before_its_push_still_takes_the_element(lab, steered, other, moves):
    wire, (jobs, taken) = lab.wire(other), steered.key_on_each()
    steered.ctl("mirror", wire.address, "new-first")
    steered.owner(jobs).value("RPUSH", jobs, "job")  # as by a worker that has yet to mirror it
    pop, effect = (("BRPOPLPUSH", jobs, taken), "rpoplpush") if moves else (("BLPOP", jobs), "lrem")
    wire.mute_after = effect.upper().encode()
    assert steered.proxy.value(*pop, 0)
    wait_until(lambda: other.calls(effect), "the removal has found nothing")
    other.value("RPUSH", jobs, "job")
    wire.mend()

    drain(steered)
    assert contents(steered.proxy) == contents(other)


def test_the_first_use_of_a_learned_command_is_mirrored(lab):
    newer = {"binary": embedded_server()}
    cluster, other = lab.start_steered(server_options=newer), lab.server(**newer).start()
    cluster.ctl("mirror", other.address, "old-first")
    client = cluster.proxy.connect()
    client.pipeline([("SET", "k", "v"), ("SET", "kept", "v"), ("DELIFEQ", "k", "v")])

    drain(cluster)
    assert contents(cluster.proxy).keys() == {b"kept"}


def test_scripts_reach_a_second_side_that_has_lost_them(steered, other):
    steered.ctl("mirror", other.address, "new-first")
    client = steered.proxy.connect()
    sha = client.value("SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])")
    client.value("EVALSHA", sha, 1, "n")
    wait_until(lambda: other.value("GET", "n") == b"1", "the script has run there")

    other.restart()
    wait_until(lambda: client.value("EVALSHA", sha, 1, "n") and other.value("GET", "n"), "it runs")


def test_a_script_that_only_the_other_redis_knows_needs_a_flush(steered, other):
    script = b"return redis.call('incr', KEYS[1])"
    sha = hashlib.sha1(script).hexdigest()
    other.value("SCRIPT", "LOAD", script)
    steered.ctl("mirror", other.address, "old-first")
    client = steered.proxy.connect()
    assert client.value("EVALSHA", sha, 1, "lost") == 1
    wait_until(lambda: steered.ctl("mirror status")["failed"] == 1, "the failure is counted")

    client.value("SCRIPT", "FLUSH")
    assert client.call("EVALSHA", sha, 1, "n").startswith(b"-NOSCRIPT")
    client.pipeline([("SCRIPT", "LOAD", script), ("EVALSHA", sha, 1, "n")])
    drain(steered)
    assert contents(steered.proxy).keys() == {b"n"}


def test_a_full_queue_drops_and_counts_and_a_switch_waits_for_the_rest(lab, other):
    settings = {"mirror_queue_size": "100kb", "backend_timeout": 60}
    cluster = lab.start_steered("flat", proxy_settings=settings)
    cluster.ctl("mirror", other.address, "new-first")
    other.freeze()
    replies = cluster.proxy.connect().pipeline(("SET", n, "x" * 1000) for n in range(500))
    assert set(replies) == {resp.OK}
    counts = cluster.ctl("mirror status")
    assert 90_000 < counts["queued_bytes"] < 105_000
    assert counts["dropped"] > 400

    switch = cluster.config.begin("mirror", other.address, "read-only")
    switch.wait_for_line("update to")
    other.thaw()
    counts = switch.result()
    assert counts["written"] == other.value("DBSIZE") == 500 - counts["dropped"]


def test_a_long_queue_for_a_silent_side_does_not_bar_the_way_out(lab, other):
    cluster = lab.start_steered("flat", proxy_settings={"backend_timeout": 1})
    cluster.ctl("mirror", other.address, "new-first")
    other.freeze()
    client = cluster.proxy.connect()
    for _ in range(10):  # they fail at about ten thousand a second
        client.pipeline([("INCR", "n")] * 5000)
    wait_until(lambda: cluster.ctl("mirror status")["failed"], "the silence is noticed")

    counts = drain(cluster)
    assert (counts["written"], counts["failed"], counts["queued_bytes"]) == (0, 50_000, 0)


def test_read_only_refuses_every_kind_of_write(steered, other):
    other.value("RPUSH", "k", "v")
    steered.ctl("mirror", other.address, "forward")
    steered.ctl("mirror", other.address, "read-only")
    client = steered.proxy.connect()
    for write in [
        ("DEL", "k"),
        ("DEL", "k", "foo"),
        ("DEL", "k", *range(2000)),
        ("RENAME", "k", "foo"),
        ("BLPOP", "k", 0),
        ("EVAL", "return redis.call('del', KEYS[1])", 1, "k"),
        ("FUNCTION", "FLUSH"),
    ]:
        assert client.call(*write).startswith(b"-READONLY"), write[:2]
    assert b"READONLY" in client.pipeline([("MULTI",), ("DEL", "k"), ("EXEC",)])[-1]
    assert client.value("LRANGE", "k", 0, -1) == [b"v"]


@pytest.mark.both_layouts
def test_subscribers_waiters_and_transactions_come_along(steered, other):
    publisher = steered.start_proxy().connect()
    listener, waiter, watcher, queuer = (steered.proxy.connect() for _ in range(4))
    listener.call("SUBSCRIBE", "news")
    steered.ctl("mirror", other.address, "old-first")

    for number, mode in enumerate(("new-first", "old-first")):
        waiter.send(("BLPOP", "jobs", 0))
        wait_for_blocked(steered.proxy, 1)
        watcher.value("WATCH", "n")
        queuer.pipeline([("MULTI",), ("INCR", "m")])
        switch = steered.config.begin("mirror", other.address, mode)
        for message in range(300):
            publisher.value("PUBLISH", "news", message)
        switch.result()
        publisher.value("PUBLISH", "news", 300)

        assert [int(resp.decode(m)[2]) for m in listener.read_many(301)] == list(range(301))
        publisher.value("RPUSH", "jobs", number)
        assert resp.decode(waiter.read()) == [b"jobs", b"%d" % number]
        assert watcher.pipeline([("MULTI",), ("INCR", "n"), ("EXEC",)])[-1] == b"*-1\r\n"
        assert queuer.value("EXEC") == [number + 1]
        assert steered.ctl("compare")["keys"] == []


def test_the_cluster_can_move_slots_and_fail_over_while_it_is_second(lab, other):
    cluster = lab.start_steered(replicas=1, redis_down_time=1)
    cluster.ctl("mirror", other.address, "old-first")
    client = cluster.proxy.connect()
    keys = client.fill(300, value=0)
    cluster.begin_paused_move(0, 255, cluster.servers[1])
    client.pipeline(("INCR", key) for key in keys)
    assert "migration is under way" in refusal(cluster.config, "compare")
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    assert cluster.ctl("compare")["keys"] == []

    key = cluster.key_on(cluster.servers[1])
    cluster.servers[1].kill()
    wait_until(lambda: cluster.master_of(key) is not cluster.servers[1], "it is replaced")
    wait_until(
        lambda: (
            client.value("SET", f"{{{key}}}new", 1)
            and any(name.endswith(b"}new") for _, name in cluster.master_of(key).stored())
        ),
        "second writes reach the new master",
    )
    assert cluster.ctl("mirror status")["mode"] == "old-first"
