"""Only a replica that could serve in its master's place counts."""

import pytest

from tests.support.faults import refusal, role, standings, wait_for_group, wait_for_standing
from tests.support.ports import HOST
from tests.support.recovery import (
    count_served,
    fill,
    findings,
    start_group,
    wait_for_finding,
    wait_for_trouble,
)
from tests.support.tools import embedded_server, require_older_server
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def attach(cluster, master, **options):
    return cluster.new_server(replicaof=f"{HOST} {master.port}", **options).start()


@pytest.mark.both_layouts
def test_a_replica_with_too_few_databases_never_takes_over(lab, layout):
    cluster, master = start_group(lab, 0, layout=layout)
    config, replica = cluster.config, attach(cluster, master, databases=16)
    wait_until(lambda: replica.info()["master_link_status"] == "up", "it has synced")
    with cluster.proxy.connect() as client:
        client.value("SELECT", 20)
        client.fill(1000)
    wait_for_standing(config, replica, "unfit")
    wait_for_finding(config, "replica-unfit", "has 16 databases")
    assert "unfit" in refusal(config, "promote", replica.address, "as", master.address)
    master.kill()
    wait_for_trouble(config, "no usable replica")
    assert role(replica) == "slave"


def test_a_replica_that_was_mended_syncs_afresh(lab):
    """From its snapshot it could go on at its offset, without what it has dropped."""
    cluster, master = start_group(lab, 0, server_options={})
    replica = attach(cluster, master, databases=16)
    wait_for_standing(cluster.config, replica, "unfit")
    wait_until(lambda: replica.info()["master_link_status"] == "up", "it has synced")
    fill(cluster.proxy, 1000, "k")
    replica.value("SAVE")
    replica.kill()
    replica.config_file.write_text(replica.config_file.read_text() + "\ndatabases 1024\n")
    replica.start()
    wait_for_group(cluster.config, master, [replica])
    assert replica.stored() == master.stored()


def test_an_older_release_is_unfit_and_cannot_be_added(lab):
    older, newer = require_older_server(), embedded_server()
    cluster, master = start_group(lab, 0, server_options={"binary": older})
    config, keys = cluster.config, fill(cluster.proxy, 10, "k", replicas=0)
    successor = attach(cluster, master, binary=newer)
    wait_for_group(config, master, [successor])
    order = config.begin("promote", successor.address, "as", master.address)
    order.wait_for_line(f"{master.address} will stay detached")
    order.result()
    wait_for_standing(config, master, "unfit")
    assert "cannot read" in findings(config)["replica-unfit"]
    spare = cluster.new_server().start()
    assert "cannot read" in refusal(config, "replica", "add", spare.address, successor.address)
    assert count_served(cluster.proxy, keys) == len(master.stored()) == 10
    assert role(master) == "master"
    successor.kill()
    wait_for_trouble(config, f"no usable replica; {master.address} runs Redis")


def test_a_replica_that_drops_a_command_is_unfit(lab):
    cluster, _, replica = start_group(lab, server_options={})
    replica.value("CONFIG", "SET", "replica-read-only", "no")
    with replica.connect() as client:
        client.value("SET", "x{}", "a string")
    cluster.proxy.value("RPUSH", "x{}", "element")
    wait_for_finding(cluster.config, "replica-unfit", "has dropped commands")


@pytest.mark.parametrize("side", ["new", "old"])
def test_promote_is_refused_where_replicaof_is(lab, side):
    cluster, master, replica = start_group(lab)
    server = replica if side == "new" else master
    server.value("ACL", "SETUSER", "default", "-replicaof")
    why = refusal(cluster.config, "promote", replica.address, "as", master.address)
    assert f"{server.address} refuses REPLICAOF" in why
    assert list(standings(cluster.config)) == [master.address]
    assert cluster.proxy.value("SET", "k", "v") == b"OK"


def test_a_failover_passes_over_a_replica_whose_replicaof_is_renamed(lab):
    cluster, master, replica = start_group(lab)
    crippled = cluster.new_server(replicaof=f"{HOST} {master.port}", replica_priority=1)
    crippled.command()
    with crippled.config_file.open("a") as file:
        file.write('rename-command REPLICAOF ""\n')
    crippled.start()
    wait_for_finding(cluster.config, "replica-unfit", "refuses REPLICAOF")
    keys = fill(cluster.proxy, 10, "k", replicas=2)
    master.kill()
    assert count_served(cluster.proxy, keys) == 10
    assert list(standings(cluster.config)) == [replica.address]
    wait_for_trouble(cluster.config, f"{crippled.address} stays detached")


def test_a_replica_is_not_synced_before_the_stream_reaches_it(lab):
    """A master that has sent its snapshot from memory waits for the replica's first ACK."""
    cluster, master = start_group(lab, 0, server_options={"repl_diskless_sync": "yes"})
    wire = lab.wire(master)
    wire.hold_at(rb"\bACK\b")
    replica = cluster.new_server(replicaof=f"{HOST} {wire.port}").start()
    wire.wait_until_holding()
    goal = master.calls("wait") + 3
    wait_until(lambda: master.calls("wait") >= goal, "the config server has tried the stream")
    assert standings(cluster.config)[master.address] == {replica.address: "behind"}
    wire.release()
    wait_for_group(cluster.config, master, [replica])


@pytest.mark.parametrize("mover", ["sweep", "proxy"])
def test_a_replica_that_the_cluster_does_not_know_confirms_no_move(lab, mover):
    cluster = lab.start_steered("flat", redis_down_time=1)
    source, target = cluster.servers
    wire = lab.wire(target)
    replica = cluster.new_server(replicaof=f"{HOST} {wire.port}").start()
    wait_for_group(cluster.config, target, [replica])
    keys = fill(cluster.proxy, 200, "k", replicas=0)
    cluster.begin_paused_move(0, 511, target)
    stranger = attach(cluster, target, requirepass="not the cluster's")
    wait_until(lambda: target.value("WAIT", 2, 10) == 2, "it has two replicas")
    _, key = min(source.stored())
    wire.cut()
    waits = target.calls("wait")
    if mover == "sweep":
        cluster.config.begin("migrate resume")  # its answer may wait for the first batch
    else:
        cluster.proxy.connect().send(("GET", key))
    wait_until(lambda: target.calls("wait") > waits + 1, "a mover has asked twice")
    assert stranger.stored() - replica.stored()
    target.kill()
    cluster.config.wait_for_event("replaces master")
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    assert count_served(cluster.proxy, keys) == 200
