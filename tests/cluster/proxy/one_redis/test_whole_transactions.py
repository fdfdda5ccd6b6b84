"""A transaction over several groups runs in all of them or in none, whatever dies."""

import os
import signal

import pytest

from tests.support import resp
from tests.support.crowd import repeating
from tests.support.faults import read_when_served
from tests.support.idioms import transact
from tests.support.server import JOURNAL
from tests.support.transactions import Wired, data_in, has_records, journal_of
from tests.support.waiting import wait_until

AOF = {"appendonly": "yes"}


def wait_until_whole(cluster):
    wait_until(lambda: not has_records(cluster), "every transaction is whole")


def test_only_a_transaction_that_writes_in_several_groups_uses_the_journal(cluster, client):
    a, b, c = cluster.key_on_each()
    transact(client, ("GET", a), ("GET", b))
    transact(client, ("GET", a), ("INCR", b))
    assert not any(server.calls("hset") for server in cluster.servers)
    for _ in range(50):
        transact(client, ("INCR", a), ("INCR", b), ("GET", c))
    wait_until_whole(cluster)
    assert [len(journal_of(server)) for server in cluster.servers] == [0, 1, 0]
    assert client.value("DBSIZE") == 2


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["killed", "stalled"])
def test_another_proxy_finishes_it_and_the_late_share_does_nothing(lab, fault):
    wired = Wired(lab, "flat", backend_timeout=0.25 if fault == "stalled" else 5)
    a, b = wired.cluster.key_on_each()
    for client in (wired.slow, wired.quick):
        client.value("SELECT", 3)
    wired.commit_up_to(1, ("DECR", a), ("INCR", b))
    if fault == "killed":
        wired.slow_proxy.kill()
    wait_until_whole(wired.cluster)
    assert wired.quick.value("MGET", a, b) == [b"-1", b"1"]

    execs = wired.cluster.servers[1].calls("exec")
    wired.wires[1].release()
    wait_until(lambda: wired.cluster.servers[1].calls("exec") > execs, "the late EXEC has come")
    if fault == "stalled":
        assert wired.slow.read().startswith(b"-ERR the transaction ran, but some of its replies")
    assert wired.quick.value("MGET", a, b) == [b"-1", b"1"]


@pytest.mark.slow
def test_a_master_that_restarts_gets_its_share_with_its_script(lab):
    wired = Wired(lab, server_options=AOF)
    (a, b), server = wired.cluster.key_on_each(), wired.cluster.servers[1]
    sha = wired.slow.value("SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])")
    wired.commit_up_to(1, ("DECR", a), ("EVALSHA", sha, 1, b))
    server.kill()
    assert wired.finish(1).startswith(b"-ERR the transaction is committed")
    wired.slow_proxy.kill()
    server.start()
    wait_until_whole(wired.cluster)
    assert wired.quick.value("MGET", a, b) == [b"-1", b"1"]


@pytest.mark.slow
@pytest.mark.parametrize("arrives", [False, True])
def test_an_unknown_outcome_is_one_error_and_both_or_neither(lab, arrives):
    wired = Wired(lab, server_options=AOF)
    (a, b), server = wired.cluster.key_on_each(), wired.cluster.servers[0]
    wired.commit_up_to(0, ("DECR", a), ("INCR", b))
    if arrives:
        wired.wires[0].cut(only=b"")
        wired.wires[0].release()
        wait_until(lambda: journal_of(server, b"commit:"), "it is decided")
    server.restart()
    wired.wires[0].close()
    assert wired.slow.read().startswith(b"-ERR the transaction may or may not have run")
    wait_until_whole(wired.cluster)
    assert wired.quick.value("MGET", a, b) == ([b"-1", b"1"] if arrives else [None, None])


def test_a_share_that_only_reads_leaves_no_hole(lab):
    wired = Wired(lab)
    a, b = wired.cluster.key_on_each()
    wired.commit_up_to(1, ("INCR", a), ("GET", b))
    wired.cluster.servers[1].kill()
    assert wired.finish(1).startswith(b"-ERR the transaction ran, but some of its replies")
    assert wired.quick.value("GET", a) == b"1"


@pytest.mark.slow
def test_a_receipt_outlives_an_outage_of_the_record_and_then_goes(lab):
    wired = Wired(lab, server_options=AOF, backend_timeout=0.1)
    (a, b), (keeper, other) = wired.cluster.key_on_each(), wired.cluster.servers
    wired.commit_up_to(1, ("DECR", a), ("INCR", b))
    keeper.kill()
    assert resp.decode(wired.finish(1)) == [-1, 1]
    wired.slow_proxy.kill()
    rounds = other.calls("hkeys")
    wait_until(lambda: other.calls("hkeys") > rounds + 3, "the receipt is older than it is kept")
    keeper.start()
    assert has_records(wired.cluster)
    wait_until(lambda: not (journal_of(keeper) or journal_of(other)), "the journals are empty")
    assert wired.quick.value("MGET", a, b) == [b"-1", b"1"]


@pytest.mark.slow
def test_a_record_that_a_failover_brings_back_is_not_run_again(lab):
    wired = Wired(lab)
    (a, b), keeper = wired.cluster.key_on_each(), wired.cluster.servers[0]
    wired.commit_up_to(1, ("DECR", a), ("INCR", b))
    (record,) = journal_of(keeper, b"commit:").items()
    wired.finish(1)
    transact(wired.slow, ("DECR", a), ("INCR", b))
    wired.slow_proxy.kill()
    keeper.value("HSET", JOURNAL, *record)
    wait_until_whole(wired.cluster)
    assert wired.quick.value("MGET", a, b) == [b"-2", b"2"]


@pytest.mark.slow
def test_a_command_over_several_groups_is_finished_from_its_middle(lab):
    wired = Wired(lab)
    (source, destination), (copy, count) = map(wired.cluster.key_on_each, ("list", "other"))
    wired.commit_up_to(
        1,
        ("RPUSH", source, "a", "b"),
        ("LMOVE", source, destination, "LEFT", "LEFT"),
        ("COPY", destination, copy),
        ("INCR", count),
        pattern=b"(?s)label:.*EXEC",  # the stage that stores the element
    )
    wired.slow_proxy.kill()
    wait_until_whole(wired.cluster)
    wired.wires[1].release()
    lists = [wired.quick.value("LRANGE", key, 0, -1) for key in (source, destination, copy)]
    assert (lists, wired.quick.value("GET", count)) == ([[b"b"], [b"a"], [b"a"]], b"1")
    assert data_in(wired.cluster) == set(
        map(wired.cluster.place, (source, destination, copy, count))
    )


@pytest.mark.slow
def test_transfers_add_up_while_workers_and_masters_are_killed(lab):
    cluster = lab.start_cluster(**AOF)
    proxy, (a, b), replies = cluster.start_proxy(), cluster.key_on_each(), []

    def transfer():
        try:
            with proxy.connect() as client:
                for commands in [[("DECR", a), ("INCR", b)], [("INCR", b), ("DECR", a)]] * 5:
                    replies.append(transact(client, *commands))
        except (ConnectionError, EOFError):
            pass

    with repeating(*[transfer] * 4) as wait_for_progress:
        for victim in [*cluster.servers, None]:
            wait_for_progress(2)
            if victim:
                victim.restart()
            else:
                os.kill(proxy.worker_pid, signal.SIGKILL)
        wait_for_progress(2)
    wait_until_whole(cluster)
    taken, given = map(int, proxy.value("MGET", a, b))
    whole = [reply for reply in replies if not resp.is_error(reply)]
    assert -taken == given >= len(whole) > 0
    assert all(reply.count(b"\r\n:") == 2 for reply in whole)


@pytest.mark.slow
def test_a_share_goes_to_the_replica_that_has_taken_over(lab):
    cluster = lab.start_steered(replicas=1, redis_down_time=1)
    (a, b), master, client = cluster.key_on_each(), cluster.servers[1], cluster.proxy.connect()
    transact(client, ("GET", a), ("GET", b))  # so that the links are open
    cluster.servers[0].freeze()
    client.send(["MULTI"], ("DECR", a), ("INCR", b), ["EXEC"])
    wait_until(lambda: b" flags=x " in master.value("CLIENT", "LIST"), "its share is queued")
    master.value("PING")
    master.kill()
    cluster.servers[0].thaw()
    assert client.read_many(4)[-1].startswith(b"-ERR the transaction is committed")
    wait_until(lambda: not journal_of(cluster.servers[0], b"commit:"), "it is whole")
    assert [read_when_served(cluster.proxy, key) for key in (a, b)] == [b"-1", b"1"]


@pytest.mark.slow
def test_a_drain_waits_until_it_is_whole(lab):
    cluster = lab.start_steered(spares=1)
    (a, b), (keeper, full) = cluster.key_on_each(), cluster.servers
    client, move = cluster.proxy.connect(), f"migrate 0 511 {cluster.spares[0].address}"
    transact(client, ("GET", a), ("GET", b))  # so that the links are open
    keeper.freeze()
    client.send(["MULTI"], ("DECR", a), ("INCR", b), ["EXEC"])
    wait_until(lambda: b" flags=x " in full.value("CLIENT", "LIST"), "its share is queued")
    full.value("CONFIG", "SET", "maxmemory", 1)
    keeper.thaw()
    assert client.read_many(4)[-1].startswith(b"-ERR the transaction is committed")

    cluster.ctl(f"{move} --detach")
    cluster.wait_for_migration()
    cluster.config.wait_for_log("has not run in all its groups")
    assert cluster.master_of(a) is keeper
    full.value("CONFIG", "SET", "maxmemory", 0)
    cluster.ctl(move)
    assert cluster.master_of(a) is cluster.spares[0]
    assert client.value("MGET", a, b) == [b"-1", b"1"]
