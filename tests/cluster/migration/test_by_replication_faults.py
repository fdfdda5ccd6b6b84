"""Faults in each phase of a move by replication. The drill has more of them."""

import time

import pytest

from tests.support.cluster import slot_of
from tests.support.copying import (
    begin_dropping,
    begin_synced_move,
    finish,
    keys_of,
    start_target,
)
from tests.support.faults import beyond_last_writes, load, role, wait_for_group
from tests.support.recovery import count_served, fill, rescue_files, rescued_keys
from tests.support.server import JOURNAL
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

SCENARIOS = [
    ("syncing", "source replica", "flat"),
    ("syncing", "target config", "db-per-slot"),
    ("dropping", "source target", "flat"),
]


def assert_each_has_only_its_own(cluster):
    for first, last, *_ in cluster.routes():
        master = cluster.master_of(next(k for n in range(9999) if slot_of(k := f"{n}") == first))
        assert all(first <= slot_of(key) <= last for key in keys_of(master))


@pytest.mark.parametrize(("when", "victims", "layout"), SCENARIOS)
def test_the_move_ends_by_replication_after_kills(lab, when, victims, layout):
    cluster = lab.start_steered(layout, groups=1, replicas=1, redis_down_time=0.5)
    (source,), (target, replica) = cluster.servers, start_target(cluster, replicas=1)
    services = {"source": source, "target": target, "replica": replica, "config": cluster.config}
    keys = cluster.proxy.connect().fill(300)
    with load(cluster) as checker:
        if when == "syncing":
            begin_synced_move(cluster, source, target)
        else:
            begin_dropping(cluster, target)
        for name in victims.split():
            services[name].kill()
        crashed = time.monotonic()
        if "config" in victims:
            cluster.config.start()
            cluster.wait_for_proxies()
        finish(cluster)
        checker.wait_for_progress()
        assert beyond_last_writes(checker.audit(), [crashed]) == []
    assert cluster.proxy.value("MGET", *keys) == [b"value"] * 300
    assert_each_has_only_its_own(cluster)
    cluster.config.wait_for_event("has taken over slots 0-255 by replication")
    if when == "dropping":
        assert rescue_files(cluster.config) == []


def test_a_cut_that_is_not_committed_is_begun_again(lab):
    """The target has left the source by then, and misses later writes."""
    cluster = lab.start_steered("flat", groups=1, spares=1)
    wire = lab.wire(cluster.spares[0])
    with load(cluster) as checker:
        wire.hold_at(rb"local hidden, databases")
        cluster.config.begin(f"migrate 0 255 {wire.address} --by replication")
        wire.wait_until_holding()
        cluster.config.restart()
        wire.release()
        cluster.wait_for_migration()
        checker.wait_for_progress()
        assert checker.audit() == []
    cluster.config.wait_for_event("it begins again")
    assert [route[2] for route in cluster.routes()] == [wire.address, cluster.servers[0].address]
    assert cluster.config.history("replica") + rescue_files(cluster.config) == []


def test_a_source_that_restarts_empty_does_not_wipe_the_copy(lab):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (source,), (target,) = cluster.servers, cluster.spares
    keys = cluster.proxy.connect().fill(300)
    begin_synced_move(cluster, source, target)
    source.restart()
    wait_until(lambda: source.value("ACL", "LOG"), "the target has tried to log in")
    finish(cluster)
    assert rescued_keys(lab, cluster.config) == set(keys)


@pytest.mark.parametrize("loser", ["source", "target"])
def test_keys_are_saved_before_they_are_dropped_if_the_other_side_has_lost_them(lab, loser):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (source,), (target,) = cluster.servers, cluster.spares
    cluster.proxy.connect().fill(5000)
    order = begin_dropping(cluster, target)
    victim, other = (source, target) if loser == "source" else (target, source)
    only_copies = {key for key in keys_of(other) if (slot_of(key) > 255) == (other is target)}
    victim.restart()
    finish(cluster)
    order.wait_for_line(f"Migrate warning: {victim.address} has lost data")
    assert rescued_keys(lab, cluster.config) >= only_copies > set()


def test_a_replica_from_before_the_cut_does_not_pass_for_a_part_of_the_other_group(lab):
    """It has the history of the target, which has dropped what the source then loses."""
    cluster = lab.start_steered("flat", groups=1, replicas=1, spares=1, redis_down_time=1)
    (source,), (target,) = cluster.servers, cluster.spares
    (replica,), keys = cluster.replicas[source], cluster.proxy.connect().fill(300)
    begin_synced_move(cluster, source, target)
    wait_for_group(cluster.config, source, [replica])
    replica.freeze()
    source.value("CLIENT", "KILL", "TYPE", "replica")  # or it would read the rest when it wakes
    finish(cluster)
    source.restart()
    cluster.config.wait_for_event("may have more data")
    cluster.ctl(f"promote {source.address} as {source.address} --force")
    replica.thaw()
    cluster.config.wait_for_event("its data is saved")
    assert rescued_keys(lab, cluster.config) == set(keys)


def test_after_three_failed_syncs_the_keys_move_one_by_one(lab):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (source,), (target,) = cluster.servers, cluster.spares
    keys = cluster.proxy.connect().fill(300)
    source.value("CONFIG", "SET", "rdb-key-save-delay", 100_000)
    order = cluster.config.begin(f"migrate 0 255 {target.address} --by replication")
    for _ in range(3):
        wait_until(lambda: role(target) == "slave", "the target follows")
        target.restart()
    order.result()
    assert sum("the keys move one by one instead" in line for line in order.lines) == 1
    assert keys_of(target) == {key for key in keys if slot_of(key) <= 255}


def test_a_job_whose_target_is_gone_can_be_cancelled(lab):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (source,), (target,) = cluster.servers, cluster.spares
    cluster.proxy.connect().fill(100)
    begin_synced_move(cluster, source, target)
    target.freeze()
    order = cluster.config.begin("migrate cancel")
    order.wait_for_line("could not be emptied")
    assert order.result()["state"] == "cancelled"
    assert source.info("replication")["connected_slaves"] == "0"


def test_adopt_finishes_the_dropping(lab):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (source,), (target,), config = cluster.servers, cluster.spares, cluster.config
    keys, outdated = cluster.proxy.connect().fill(5000), config.state_file.read_bytes()
    begin_dropping(cluster, target)
    wait_until(lambda: b"spans" in source.value("HGET", JOURNAL, "mark:stamp"), "it is marked")
    config.kill()
    config.state_file.write_bytes(outdated)
    config.start().wait_for_event("knows nothing of")
    config.ctl("adopt")
    cluster.wait_for_migration()
    assert_each_has_only_its_own(cluster)
    assert cluster.proxy.value("MGET", *keys) == [b"value"] * len(keys)


def test_a_write_that_only_the_target_has_confirmed_is_saved(lab):
    """WAIT counts the target, which never takes over from its source."""
    cluster = lab.start_steered("flat", groups=1, replicas=1, spares=1, redis_down_time=0.5)
    (source,), (target,) = cluster.servers, cluster.spares
    (replica,), client = cluster.replicas[source], cluster.proxy.connect()
    client.fill(100)
    begin_synced_move(cluster, source, target)
    replica.freeze()
    source.value("CLIENT", "KILL", "TYPE", "replica")
    client.value("SET", "confirmed", 1)
    assert client.value("WAIT", 1, 0) == 1
    source.kill()
    replica.thaw()
    finish(cluster)
    assert b"confirmed" in rescued_keys(lab, cluster.config)


def test_the_replica_of_a_master_that_returns_is_guarded_again(lab):
    cluster = lab.start_steered("flat", replicas=1)
    target, keys = cluster.servers[0], fill(cluster.proxy, 300, "key")
    cluster.ctl("drain", target.address)
    cluster.ctl(f"migrate 0 511 {target.address} --by replication")
    cluster.config.freeze()
    target.restart()
    wait_until(lambda: target.value("ACL", "LOG") or target.calls("psync"), "its replica calls")
    assert target.calls("psync") == 0
    cluster.config.thaw()
    assert count_served(cluster.proxy, keys) == 300
