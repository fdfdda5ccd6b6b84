"""MULTI and WATCH among rivals and faults. The differential test has the replies to one client."""

import select
from functools import partial

import pytest

from tests.support import resp
from tests.support.crowd import repeating
from tests.support.idioms import transact, two_keys
from tests.support.transactions import Wired, data_in
from tests.support.waiting import wait_until

ABORTED = b"*-1\r\n"


def test_in_one_group_a_transaction_is_isolated(cluster, proxy):
    (a, b), writer, reader = two_keys(cluster, "group"), proxy.connect(), proxy.connect()

    def look():
        first, second = resp.decode(transact(reader, ("GET", a), ("GET", b)))
        assert first == second

    with repeating(partial(transact, writer, ("INCR", a), ("INCR", b)), look) as wait_for_progress:
        wait_for_progress(200)
    assert int(reader.value("GET", b)) >= 200


@pytest.mark.both_layouts
@pytest.mark.parametrize("distance", ["group", "cluster"])
def test_rivals_that_watch_lose_no_update(cluster, distance):
    proxy, keys, outcomes = cluster.start_proxy(workers=2), two_keys(cluster, distance), []

    def add_one(client, keys):
        client.value("WATCH", *keys)
        values = [int(value or 0) + 1 for value in client.value("MGET", *keys)]
        reply = transact(client, *(("SET", *pair) for pair in zip(keys, values, strict=True)))
        outcomes.append(resp.decode(reply) is not None)

    rivals = [partial(add_one, proxy.connect(), order) for order in (keys, keys[::-1]) * 2]
    with repeating(*rivals):
        wait_until(lambda: min(outcomes.count(True), outcomes.count(False)) > 40, "they collide")
    assert proxy.value("MGET", *keys) == [b"%d" % sum(outcomes)] * 2
    assert data_in(cluster) == set(map(cluster.place, keys))


@pytest.mark.parametrize("changed", [0, 1, 2])
def test_a_change_in_any_group_stops_all_of_it(cluster, proxy, client, changed):
    watched, written = cluster.key_on_each("watched"), cluster.key_on_each("written")
    client.value("WATCH", *watched)
    proxy.value("SET", watched[changed], 1)
    assert transact(client, *(("SET", key, 1) for key in written)) == ABORTED
    assert cluster.stored() == {cluster.place(watched[changed])}


def test_an_expiry_in_another_group_counts_as_a_change(cluster, client):
    first, second = two_keys(cluster, "cluster")
    client.pipeline([("SET", second, 1, "PX", 300), ("WATCH", first, second)])
    was_there = client.value("EXISTS", second)
    wait_until(lambda: not client.value("EXISTS", second), "it expires")
    assert (transact(client, ("SET", first, 1)) == ABORTED) or not was_there


@pytest.fixture
def wired(lab):
    return Wired(lab)


def test_a_write_that_slips_into_the_commit_is_reported(wired):
    first, second = wired.cluster.key_on_each()
    wired.slow.value("WATCH", first, second)
    wired.commit_up_to(1, ("INCR", first), ("INCR", second))
    wired.quick.value("SET", second, 10)
    assert wired.finish(1).startswith(b"-ERR the transaction ran, but a watched key")
    assert wired.quick.value("MGET", first, second) == [b"1", b"11"]


def test_a_share_that_fails_after_another_has_run_is_run_later(wired):
    first, second = wired.cluster.key_on_each()
    wired.slow.value("WATCH", first, second)
    wired.commit_up_to(1, ("INCR", first), ("INCR", second))
    wired.quick.value("SET", second, 10)
    wired.wires[1].cut(only=b"")
    wired.wires[1].release()
    wait_until(lambda: wired.cluster.servers[1].calls("exec"), "its EXEC has failed")
    wired.cluster.servers[1].value("CONFIG", "SET", "maxmemory", 1)
    wired.wires[1].mend()
    assert wired.slow.read().startswith(b"-ERR the transaction is committed")
    wired.cluster.servers[1].value("CONFIG", "SET", "maxmemory", 0)
    wait_until(lambda: wired.quick.value("MGET", first, second) == [b"1", b"11"], "it is whole")


def test_a_slow_commit_keeps_its_locks(wired):
    first, second = wired.cluster.key_on_each()
    wired.slow.value("WATCH", first)
    wired.commit_up_to(1, ("INCR", first), ("INCR", second))
    wired.quick.send(("WATCH", first), ("GET", second))
    assert not select.select([wired.quick.socket], [], [], 2.5)[0]  # longer than a lock lasts
    wired.finish(1)
    assert resp.decode(wired.quick.read_many(2)[1]) == b"1"


def test_those_that_only_watch_a_key_do_not_starve_its_writer(cluster, proxy, client):
    setting, far = two_keys(cluster, "cluster")

    def count(client):
        client.pipeline([("WATCH", setting), ["MULTI"], ("INCR", far), ["EXEC"]])

    with repeating(*(partial(count, proxy.connect()) for _ in range(40))) as wait_for_progress:
        for number in range(1, 6):
            wait_for_progress(1)
            client.value("WATCH", setting)
            assert resp.decode(transact(client, ("INCR", setting), ("GET", far)))[0] == number


def test_a_key_that_is_only_watched_may_change_once_the_commit_is_decided(wired):
    (first, second), watched = wired.cluster.key_on_each(), wired.cluster.key_on_each("only")[1]
    wired.slow.value("WATCH", watched, first)
    script = ("EVAL", "return redis.call('incr', KEYS[1])", 1, first)
    wired.commit_up_to(1, script, ("INCR", second))
    wired.quick.value("SET", watched, 10)
    assert resp.decode(wired.finish(1)) == [1, 1]


def test_a_rival_within_one_group_cannot_miss_a_write_that_is_being_committed(wired):
    first, second = wired.cluster.key_on_each()
    theirs = wired.cluster.key_on_each("theirs")[1]
    wired.slow.value("WATCH", first, theirs)
    wired.quick.value("WATCH", second)
    wired.commit_up_to(1, ("INCR", first), ("INCR", second))
    assert transact(wired.quick, ("INCR", theirs)) == ABORTED
    assert resp.decode(wired.finish(1)) == [1, 1]


def test_what_is_read_after_a_watch_shows_a_rivals_whole_commit(wired):
    first, second = wired.cluster.key_on_each()
    wired.slow.value("WATCH", first)
    wired.commit_up_to(1, ("INCR", first), ("INCR", second))
    scripts = wired.cluster.servers[0].calls("eval")
    wired.quick.send(("WATCH", first), ("MGET", first, second))
    wait_until(lambda: wired.cluster.servers[0].calls("eval") > scripts + 10, "the WATCH waits")
    wired.finish(1)
    assert resp.decode(wired.quick.read_many(2)[1]) == [b"1", b"1"]


@pytest.mark.parametrize("group", [0, 1])
def test_a_job_is_queued_only_after_it_is_stored(wired, group):
    job, queue = wired.cluster.key_on_each()[group], wired.cluster.key_on_each()[1 - group]
    wired.commit_up_to(group, ("HSET", job, "task", 1), ("RPUSH", queue, job))
    assert wired.quick.value("LLEN", queue) == 0
    assert resp.decode(wired.finish(group)) == [1, 1]


@pytest.mark.both_layouts
def test_of_two_that_write_what_the_other_watches_exactly_one_commits(cluster):
    rivals = [cluster.start_proxy().connect() for _ in range(2)]
    keys = two_keys(cluster, "cluster")
    for _ in range(100):
        for rival, key in zip(rivals, keys, strict=True):
            rival.value("WATCH", key)
        for rival, key in zip(rivals, keys[::-1], strict=True):
            rival.send(["MULTI"], ("INCR", key), ["EXEC"])
        assert [rival.read_many(3)[-1] for rival in rivals].count(ABORTED) == 1
    assert data_in(cluster) <= set(map(cluster.place, keys))


@pytest.mark.parametrize("fault", ["full", "dead"])
def test_a_group_that_cannot_queue_stops_all_of_it(lab, fault):
    cluster = lab.start_cluster()
    client, (good, bad) = cluster.start_proxy().connect(), cluster.key_on_each()
    if fault == "full":
        cluster.owner(bad).value("CONFIG", "SET", "maxmemory", 1)
    else:
        cluster.owner(bad).kill()
    assert transact(client, ("SET", good, 1), ("SET", bad, 1)).startswith(b"-EXECABORT")
    assert resp.decode(transact(client, ("GET", good))) == [None]


@pytest.mark.parametrize("command", ["EVAL return 2 k1 k3", "SCAN 0", "SUBSCRIBE news"])
def test_what_cannot_be_queued_dooms_the_transaction(cluster, client, command):
    *_, refused, outcome = client.pipeline([["MULTI"], ("SET", "k1", 1), command.split(), ["EXEC"]])
    assert refused.startswith(b"-CROSSSLOT" if "k3" in command else b"-ERR Command not allowed")
    assert outcome.startswith(b"-EXECABORT")
    assert cluster.stored() == set()


def test_multi_and_watch_inside_multi_get_redis_errors_and_doom_nothing(client):
    """Valkey differs from Redis here, so the differential test leaves it out."""
    assert client.pipeline([["MULTI"], ["MULTI"], ("WATCH", "k1"), ["EXEC"]])[1:] == [
        b"-ERR MULTI calls can not be nested\r\n",
        b"-ERR WATCH inside MULTI is not allowed\r\n",
        b"*0\r\n",
    ]


def test_the_queue_is_bounded(cluster):
    client = cluster.start_proxy(max_request_size="64kb", max_value_size="64kb").connect()
    *queued, outcome = client.pipeline([["MULTI"], *[("SET", "k1", "x" * 1000)] * 100, ["EXEC"]])
    assert b"max_request_size" in queued[-1]
    assert outcome.startswith(b"-EXECABORT")


@pytest.mark.parametrize("watched", ["k1", "k1 k3 foo", "k3 k1"])
def test_links_are_used_again_and_keep_no_watch(cluster, watched):
    proxy, server = cluster.start_proxy(), cluster.owner("k1")
    client, rival, direct = proxy.connect(), proxy.connect(), server.connect()
    before = int(direct.info()["total_connections_received"])
    for _ in range(20):
        with proxy.connect() as leaver:
            leaver.value("WATCH", "k1")
        client.value("WATCH", *watched.split())
        rival.value("INCR", "k1")
        assert transact(client, ("GET", watched.split()[0])) == ABORTED
        assert transact(client, ("GET", "k1")) != ABORTED
    assert int(direct.info()["total_connections_received"]) - before < 10


def test_a_watch_whose_link_broke_fails(lab):
    cluster = lab.start_cluster(groups=1)
    client = cluster.start_proxy().connect()
    client.value("WATCH", "k1")
    cluster.servers[0].value("CLIENT", "KILL", "TYPE", "normal")
    reply = transact(client, ("SET", "k1", 1))
    assert reply == ABORTED or resp.is_error(reply)
    assert cluster.stored() == set()


def test_wait_covers_the_masters_that_the_client_wrote_to(lab):
    cluster = lab.start_cluster(repl_diskless_sync_delay=0)
    replica = lab.server(replicaof=cluster.servers[0].address.replace(":", " ")).start()
    client, (safe, alone) = cluster.start_proxy().connect(), cluster.key_on_each()
    transact(client, ("SET", safe, 1))
    assert client.value("WAIT", 1, 0) == 1
    assert replica.stored() == {cluster.place(safe)[1:]}
    replica.freeze()
    client.value("SET", safe, 2)
    assert client.value("WAIT", 1, 50) == 0
    replica.thaw()
    assert client.value("WAIT", 1, 0) == 1
    client.value("SET", alone, 1)
    assert client.value("WAIT", 1, 50) == 0


def test_wait_ignores_every_master_that_the_client_did_not_write_to(lab):
    cluster = lab.start_cluster(groups=20)
    proxy, keys = cluster.start_proxy(), cluster.key_on_each()
    for key in keys:
        proxy.connect().pipeline([("SET", key, 1), ("WAIT", 0, 0)])
    assert [server.calls("wait") for server in cluster.servers] == [1] * 20
