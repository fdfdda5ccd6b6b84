"""A master of either side fails, or is promoted away, while slots move."""

import time

import pytest

from tests.support import resp
from tests.support.cluster import slot_of
from tests.support.faults import (
    beyond_last_writes,
    both_faults,
    inflict,
    load,
    read_when_served,
    revive,
    wait_for_group,
    write_replicated,
)
from tests.support.ports import HOST
from tests.support.waiting import wait_until
from tests.support.wire import Wire

pytestmark = pytest.mark.slow


def begin_move(cluster):
    """Slots of the first group are on their way to the second. Returns keys that lie still."""
    source, target = cluster.servers
    keys = [key for key in cluster.keys_on(source, 400, "idle") if slot_of(key) < 128]
    with cluster.proxy.connect() as client:
        client.pipeline(("SET", key, key) for key in keys)
    write_replicated(cluster, source, keys[0], keys[0])
    order = cluster.config.begin("migrate", 0, 127, target.address, "--rate", 10)
    order.wait_for_line("Setslot Success")
    return keys


def finish_move(cluster, keys):
    cluster.ctl("migrate rate 0")
    cluster.wait_for_migration()
    assert [route[:2] for route in cluster.routes()] == [(0, 127), (128, 511), (512, 1023)]
    assert cluster.proxy.value("MGET", *keys) == [key.encode() for key in keys]


@both_faults
@pytest.mark.parametrize("side", [0, 1], ids=["source", "target"])
def test_the_job_goes_on_after_a_failover(lab, fault, side):
    layout, password = [("db-per-slot", None), ("flat", "secret")][side ^ (fault == "kill")]
    cluster = lab.start_steered(layout, replicas=1, redis_down_time=1, backend_password=password)
    master = cluster.servers[side]
    with load(cluster) as checker:
        keys = begin_move(cluster)
        cluster.ctl("migrate rate 30")
        checker.wait_for_progress(50)
        inflict(fault, master)
        crashed = time.monotonic()
        cluster.config.wait_for_event("replaces master")
        checker.wait_for_progress()
        revive(fault, master)
        finish_move(cluster, keys)
        assert beyond_last_writes(checker.audit(), [crashed]) == []
    assert len(cluster.config.history("failover")) == 1


def test_both_sides_are_promoted_with_no_error(lab):
    cluster = lab.start_steered(replicas=1)
    with load(cluster) as checker:
        keys = begin_move(cluster)
        for master, (replica,) in cluster.replicas.items():
            cluster.ctl("promote", replica.address, "as", master.address)
            checker.wait_for_progress(50)
        finish_move(cluster, keys)
        assert (checker.audit(), checker.errors) == ([], [])


def test_a_moved_key_is_on_whichever_replica_takes_over(lab):
    cluster = lab.start_steered(replicas=1, redis_down_time=1)
    source, target = cluster.servers
    (other,), wire = cluster.replicas[target], lab.add(Wire, target=target.port)
    preferred = cluster.new_server(replicaof=f"{HOST} {wire.port}", replica_priority=1).start()
    wait_for_group(cluster.config, target, [other, preferred])
    keys = begin_move(cluster)
    cluster.ctl("migrate pause")
    place = min(source.stored())
    wire.cut()
    cluster.proxy.connect().send(("GET", place[1]))
    wait_until(lambda: place in other.stored(), "one replica has the key")
    target.kill()
    cluster.config.wait_for_event("replaces master")
    cluster.ctl("migrate resume")
    finish_move(cluster, keys)


@pytest.mark.parametrize("password", [None, "secret"])
def test_a_deposed_source_that_wakes_cannot_bring_a_deleted_key_back(lab, password):
    """The order to copy one key waits in the source's socket, and the next in the proxy."""
    cluster = lab.start_steered("flat", replicas=1, redis_down_time=1, backend_password=password)
    source, proxy = cluster.servers[0], cluster.proxy
    keys = begin_move(cluster)
    cluster.ctl("migrate pause")
    left = {key.decode() for _, key in source.stored()}
    moved, first, second, *_ = (key for key in keys if key in left)
    proxy.value("GET", moved)  # opens the connection on which copies are ordered
    source.freeze()
    readers = [proxy.connect(), proxy.connect()]
    readers[0].send(("GET", first))
    source.wait_for_unread(1000)  # more than a probe
    readers[1].send(("GET", second))
    cluster.config.wait_for_event("replaces master")
    assert read_when_served(proxy, first) == first.encode()
    assert proxy.value("DEL", first, second) == 2
    source.thaw()
    for reader in readers:
        reader.read()
    cluster.config.wait_for_event(f"{source.address} is back")
    assert proxy.value("MGET", first, second) == [None, None]


def test_a_key_that_waited_its_turn_is_not_moved_to_a_deposed_target(lab):
    """The routes name no replicas of a deposed master, which must not mean that none is awaited."""
    cluster = lab.start_steered(
        "flat", replicas=1, redis_down_time=1, proxy_settings={"backend_timeout": 20}
    )
    (source, target), proxy = cluster.servers, cluster.proxy
    keys = begin_move(cluster)
    cluster.ctl("migrate pause")
    left = {key.decode() for _, key in source.stored()}
    moved, first, second, *_ = (key for key in reversed(keys) if key in left)
    proxy.value("GET", moved)  # opens the connection on which copies are ordered
    readers, operator = [proxy.connect(), proxy.connect()], source.connect()
    operator.value("CLIENT", "PAUSE", 30_000, "WRITE")
    readers[0].send(("GET", first))
    wait_until(lambda: b"flags=b" in operator.value("CLIENT", "LIST"), "the first copy waits")
    readers[1].send(("GET", second))
    target.freeze()
    cluster.config.wait_for_event("replaces master")
    read_when_served(proxy, cluster.keys_on(target, 1, "own")[0])
    cluster.config.freeze()  # so that the old target is not fenced yet
    target.thaw()
    operator.value("CLIENT", "UNPAUSE")
    wait_until(lambda: (0, second.encode()) not in source.stored(), "the second key has moved")
    assert [resp.decode(one.read()).decode() for one in readers] == [first, second]
    cluster.config.thaw()
    cluster.ctl("migrate resume")
    finish_move(cluster, keys)


def test_no_key_is_moved_from_a_source_that_has_just_restarted_with_old_data(lab):
    """The sweep's next batch comes before the probe that would show the restart."""
    cluster = lab.start_steered("flat", replicas=1, redis_down_time=1)
    (source, target), client = cluster.servers, cluster.proxy.connect()
    keys = [key for key in cluster.keys_on(source, 400, "idle") if slot_of(key) < 128]
    client.pipeline(("SET", key, "old") for key in keys)
    source.value("SAVE")
    begin_move(cluster)
    cluster.ctl("migrate rate 50")  # so that a batch is due by the time of the thaw
    wait_until(lambda: len(target.stored()) > 3, "the sweep is under way")
    cluster.config.freeze()
    source.restart()
    cluster.config.thaw()
    cluster.config.wait_for_event("replaces master")
    finish_move(cluster, keys)
