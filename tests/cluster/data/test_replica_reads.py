"""`read_from`: which server answers a read, and what a client may then see."""

import pytest

from tests.support.faults import both_faults, has_all_of, inflict, role
from tests.support.ports import HOST
from tests.support.resp import OK, bulk, encode
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


class Group:
    """A master, a replica behind a wire that can be cut, and a proxy that reads from it."""

    def __init__(self, lab, layout, **settings):
        cluster = lab.start_cluster(layout, groups=1, repl_diskless_sync_delay=0)
        (self.master,) = cluster.servers
        self.wire = lab.wire(self.master)
        self.replica = lab.server(replicaof=f"{HOST} {self.wire.port}").start()
        self.proxy = cluster.start_proxy(read_from="replica", **settings)
        self.proxy.value("MSET", "k", "old", "foo", "old")
        # Within the lag that is allowed, a replica gets reads before it has these keys.
        wait_until(lambda: has_all_of(self.master, self.replica), "the replica has them")
        self.client = self.proxy.connect()
        wait_for_reads(self.client, "k", self.replica)


def wait_for_reads(client, key, server):
    def is_read_there():
        before = server.calls("strlen")
        client.value("STRLEN", key)
        return server.calls("strlen") > before

    wait_until(is_read_there, f"{server} gets the reads")


@pytest.mark.both_layouts
def test_a_client_reads_its_own_writes_while_others_may_not(lab, layout):
    group = Group(lab, layout, max_replica_lag=60)
    group.wire.cut()
    writes = [
        [("SET", "k", 0)],
        [("MSET", "k", 1, "foo", 1)],
        [("MULTI",), ("SET", "k", 2), ("EXEC",)],
        [("EVAL", "redis.call('set', KEYS[1], 3)", 1, "k")],
    ]
    for number, commands in enumerate(writes):
        writer = group.proxy.connect()
        assert writer.pipeline([*commands, ("GET", "k")])[-1] == bulk(number)
        assert writer.value("GET", "k") == writer.value("MGET", "k", "foo")[0] == b"%d" % number
    wait_until(lambda: group.client.value("MGET", "k", "foo") == [b"old"] * 2, "a replica answers")

    watcher = group.proxy.connect()
    watcher.value("WATCH", "k")
    assert watcher.value("GET", "k") == b"3"
    assert group.client.pipeline([("MULTI",), ("GET", "k"), ("EXEC",)])[-1] == encode(3)
    group.wire.mend()
    wait_for_reads(writer, "k", group.replica)


def test_a_replica_is_left_out_while_it_lags_or_syncs(lab, layout):
    group = Group(lab, layout)
    group.wire.cut()
    group.proxy.value("SET", "k", "new")
    wait_until(lambda: group.client.value("GET", "k") == b"new", "the replica is left out")
    group.wire.mend()
    wait_for_reads(group.client, "k", group.replica)

    group.master.value("CONFIG", "SET", "repl-diskless-sync-delay", 600)
    (group.replica.directory / "dump.rdb").unlink(missing_ok=True)  # of its first sync
    group.replica.restart()
    wait_until(lambda: group.master.info()["connected_slaves"] == "1", "it waits for its sync")
    wait_until(lambda: b"name=redisproxy" in group.replica.value("CLIENT", "LIST"), "it is asked")
    for _ in range(200):
        assert group.client.value("GET", "k") == b"new"
    assert group.replica.calls("get") == 0


@both_faults
def test_reads_at_a_failed_replica_are_retried_before_the_writes_behind_them(lab, layout, fault):
    group = Group(lab, layout, backend_timeout=60)
    inflict(fault, group.replica)
    replies = group.client.pipeline(
        [("GET", "k"), ("MGET", "foo", "k"), ("SET", "k", "new"), ("GET", "k")]
    )
    assert replies == [bulk("old"), encode("old", "old"), OK, bulk("new")]


def test_zones_choose_the_server_to_read_and_the_one_to_promote(lab):
    cluster = lab.start_steered("flat", groups=1, replicas=2, redis_down_time=1)
    (master,) = cluster.servers
    # Without zones the lowest run_id would win.
    far, near = sorted(cluster.replicas[master], key=lambda replica: replica.info()["run_id"])
    zones = {"a": [master.address, near.address], "b": [far.address]}
    cluster.config.configure(zones=zones)
    cluster.config.restart()
    cluster.wait_for_proxies()

    def reader(**settings):
        return cluster.start_proxy(read_from="zone", **settings).connect()

    at_home, abroad = reader(zone="a"), reader(zone="c")
    wait_for_reads(reader(zone="b"), "k", far)
    roaming = reader(zone="c", read_fallback="replica")
    wait_until(lambda: roaming.value("MGET", *range(20)) and near.calls("mget"), "near is read")
    for client in (at_home, abroad):
        client.pipeline(("GET", key) for key in range(20))
    assert master.calls("get") == 40

    master.value("CONFIG", "SET", "repl-ping-replica-period", 3600)
    wait_until(lambda: all(has_all_of(master, one) for one in (near, far)), "they are equal")
    wait_until(lambda: len(cluster.synced_replicas()) == 2, "both are in sync")
    master.kill()
    wait_until(lambda: "master" in (role(near), role(far)), "one is promoted")
    assert role(near) == "master"


@pytest.mark.both_layouts
def test_reads_stay_right_through_a_migration(lab, layout):
    cluster = lab.start_steered(layout, replicas=1, proxy_settings={"read_from": "replica"})
    source, target = cluster.servers
    reader = cluster.proxy.connect()
    keys = cluster.keys_on(source, 60)
    cluster.proxy.connect().pipeline(("SET", key, "v") for key in keys)
    wait_until(lambda: has_all_of(source, cluster.replicas[source][0]), "the replica has them")
    wait_for_reads(reader, keys[0], cluster.replicas[source][0])

    cluster.begin_paused_move(0, 511, target)
    assert reader.value("MGET", *keys[:30]) == [b"v"] * 30
    cluster.ctl("migrate resume")

    def is_over():
        assert reader.pipeline(("GET", key) for key in keys[:40]) == [bulk("v")] * 40
        return cluster.ctl("migrate status")["state"] == "idle"

    wait_until(is_over, "the migration is over")
    assert reader.value("MGET", *keys) == [b"v"] * 60
    wait_for_reads(reader, keys[0], cluster.replicas[target][0])
