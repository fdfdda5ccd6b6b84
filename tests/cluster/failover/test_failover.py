"""Automatic failover, with one config server."""

import json
import sys
import time

import pytest

from tests.support import resp
from tests.support.checker import Checker
from tests.support.faults import (
    beyond_last_writes,
    both_faults,
    inflict,
    load,
    read_when_served,
    revive,
    role,
    standings,
    start_behind_wires,
    wait_for_group,
    wait_for_standing,
    write_replicated,
)
from tests.support.ports import HOST
from tests.support.waiting import wait_until
from tests.support.wire import Wire

pytestmark = pytest.mark.slow

_APPEND_EVENT = """
import os, sys
with open(sys.argv[1], "a") as file:
    file.write(os.environ["REDISPROXY_EVENT"] + " " + sys.stdin.read())
sys.exit(3)
"""


def start_group(lab, replicas=1, **options):
    cluster = lab.start_steered(groups=1, replicas=replicas, **{"redis_down_time": 1} | options)
    return cluster, cluster.servers[0], *cluster.replicas[cluster.servers[0]]


@pytest.mark.parametrize(
    ("fault", "layout", "password"), [("kill", "db-per-slot", "secret"), ("freeze", "flat", None)]
)
def test_two_failovers_in_a_row_need_no_repair(lab, fault, layout, password):
    cluster, *group = start_group(lab, 2, layout=layout, backend_password=password, workers=2)
    crashes = []
    with load(cluster) as checker:
        for _ in range(2):
            checker.wait_for_progress()
            old = cluster.master_of("k")
            bystander = old.connect()
            inflict(fault, old)
            crashes.append(time.monotonic())
            wait_until(lambda: cluster.master_of("k") is not old, "it is replaced")  # noqa: B023
            checker.wait_for_progress()
            revive(fault, old)
            new = cluster.master_of("k")
            wait_for_group(cluster.config, new, [server for server in group if server is not new])
            assert bystander.read_to_end() == b"", "the old master hangs up on its clients"
        assert beyond_last_writes(checker.audit(), crashes) == []
    assert len(cluster.config.history("failover")) == 2


def test_the_choice_goes_by_priority_and_the_operator_is_notified(lab, tmp_path):
    events = tmp_path / "events"
    command = [sys.executable, "-Sc", _APPEND_EVENT, str(events)]
    cluster, master, *replicas = start_group(lab, 3, notify_command=command)
    for replica, priority in zip(replicas, (0, 50, 10), strict=True):
        replica.value("CONFIG", "SET", "replica-priority", priority)
    master.kill()
    event = cluster.config.wait_for_event("replaces master")
    assert cluster.master_of("k") is replicas[2]
    wait_until(lambda: events.exists() and "failover {" in events.read_text(), "the command ran")
    lines = [line.partition(" ") for line in events.read_text().splitlines()]
    assert [json.loads(body) for kind, _, body in lines if kind == "failover"] == [event]
    assert "notify_command exited with status 3" in cluster.config.log


def test_a_group_whose_replica_never_synced_fails_alone_and_says_so(lab):
    options = {"repl_diskless_sync": "yes", "repl_diskless_sync_delay": 1000}
    cluster = lab.start_steered(spares=1, redis_down_time=1, server_options=options)
    config, (master, other), (late,) = cluster.config, cluster.servers, cluster.spares
    config.ctl("replica", "add", late.address, master.address)
    wait_for_standing(config, late, "behind")
    master.kill()
    trouble = config.wait_for_event("no usable replica")
    assert config.ctl("group")["troubles"] == [trouble["text"]]
    with cluster.proxy.connect() as client:
        assert master.address.encode() in client.call("SET", cluster.key_on(master), 1)
        assert client.call("SET", cluster.key_on(other), 1) == resp.OK
    assert role(late) == "slave"


@pytest.mark.parametrize("cause", ["frozen", "cut off"])
def test_a_replica_that_fell_behind_is_not_chosen(lab, cause):
    """Either way the replica itself reports a link that is up, or only just lost."""
    cluster, master = start_group(lab, 0)
    wire = lab.add(Wire, target=master.port)
    replica = cluster.new_server(replicaof=f"{HOST} {wire.port}").start()
    wait_for_group(cluster.config, master, [replica])
    wire.cut()
    if cause == "frozen":
        replica.freeze()
    cluster.proxy.value("SET", "k", "acknowledged")
    wait_for_standing(cluster.config, replica, "behind")
    master.freeze()
    replica.thaw()
    cluster.config.wait_for_event("no usable replica")
    master.thaw()
    assert read_when_served(cluster.proxy, "k") == b"acknowledged"
    assert cluster.config.history("failover") == []


@pytest.mark.parametrize(("password", "snapshot"), [(None, False), ("secret", True)])
def test_a_master_that_restarts_unnoticed_wipes_nothing_and_serves_nobody(lab, password, snapshot):
    cluster = lab.start_steered(groups=1, replicas=1, backend_password=password)
    config, (master,), ((replica,),) = cluster.config, cluster.servers, cluster.replicas.values()
    if snapshot:
        cluster.proxy.value("SET", "k", "old")
        master.value("SAVE")
    write_replicated(cluster, master, "k", "new")
    config.kill()
    master.restart()
    replica.wait_for_log("Unable to AUTH")
    assert b"has restarted" in cluster.proxy.connect().call("GET", "k")
    config.start()
    assert read_when_served(cluster.proxy, "k") == b"new"
    wait_for_group(config, replica, [master])


def test_a_restarted_master_waits_for_the_replica_that_has_the_data(lab):
    cluster, master, replica = start_group(lab)
    write_replicated(cluster, master, "k", "kept")
    replica.freeze()
    wait_for_standing(cluster.config, replica, "behind")
    master.restart()
    cluster.config.wait_for_event(f"{replica.address} may have more data")
    replica.thaw()
    assert read_when_served(cluster.proxy, "k") == b"kept"


def test_a_master_that_restarts_with_its_log_stays(lab):
    cluster, master, replica = start_group(lab, server_options={"appendonly": "yes"})
    cluster.proxy.value("SET", "k", "kept")
    cluster.config.kill()  # so that a slow start is not taken for a death
    master.restart()
    cluster.config.start()
    assert read_when_served(cluster.proxy, "k") == b"kept"
    wait_for_group(cluster.config, master, [replica])


def test_turning_failover_off_frees_the_replicas_from_the_guard(lab):
    cluster, master, replica = start_group(lab)
    cluster.config.kill()
    cluster.config.configure(redis_down_time=0)
    master.restart()
    cluster.config.start()
    wait_for_group(cluster.config, master, [replica])


def test_roles_that_were_switched_by_hand_are_adopted(lab):
    cluster, master, replica = start_group(lab)
    write_replicated(cluster, master, "k", "kept")
    cluster.config.kill()
    replica.value("REPLICAOF", "NO", "ONE")
    master.value("REPLICAOF", HOST, replica.port)
    cluster.config.start()
    wait_for_group(cluster.config, replica, [master])
    assert read_when_served(cluster.proxy, "k") == b"kept"


def test_no_failover_while_only_the_config_server_is_cut_off(lab):
    _, replica, config, to_master, to_config = start_behind_wires(lab)
    proxy = lab.proxy(cfg_servers=[to_config.address]).start()
    wait_for_standing(config, replica, "synced")
    read_when_served(proxy, "k")
    with Checker([proxy], keys=300, pause=0.005) as checker:
        to_master.cut(only=b"redisproxy-control")
        config.wait_for_event(f"proxy {proxy.address} vouches for it")
        to_config.cut()
        config.wait_for_event("no proxy can be asked")
        checker.wait_for_progress()
        assert checker.audit() == []
    assert (checker.errors, config.history("failover")) == ([], [])
    to_master.mend()
    wait_until(lambda: not config.ctl("group")["troubles"], "the trouble is over")


def test_a_config_server_that_was_frozen_blames_no_server(lab):
    """A probe is under way, and its time runs out while the config server stands still."""
    cluster, master, replica = start_group(lab, redis_down_time=2.5)
    master.freeze()
    master.wait_for_unread()
    cluster.config.freeze()
    cluster.proxy.wait_for_log("is silent")
    master.thaw()
    cluster.config.thaw()
    cluster.wait_for_proxies()
    wait_for_group(cluster.config, master, [replica])
    assert cluster.config.history("failover") + cluster.config.history("trouble") == []


@both_faults
def test_a_group_left_with_no_replica_takes_a_spare(lab, fault):
    cluster = lab.start_steered(replicas=1, spares=1, redis_down_time=1)
    config, (rich, needy), (extra,) = cluster.config, cluster.servers, cluster.spares
    config.ctl("replica", "add", extra.address, rich.address)
    wait_for_group(config, rich, [*cluster.replicas[rich], extra])
    key = cluster.key_on(needy)
    cluster.proxy.value("SET", key, "kept")
    inflict(fault, cluster.replicas[needy][0])
    wait_until(lambda: standings(config)[needy.address].get(extra.address) == "synced", "it moved")
    wait_for_group(config, rich, cluster.replicas[rich])
    assert len([e for e in config.history("replica") if " leaves " in e["text"]]) == 1
    revive(fault, cluster.replicas[needy][0])
    wait_for_group(config, needy, [*cluster.replicas[needy], extra])  # it is not given back
    needy.kill()
    assert read_when_served(cluster.proxy, key) == b"kept"


@pytest.mark.slow
def test_no_spare_is_taken_without_share_replicas(lab):
    """A cluster that shares, and loses its replicas later, shows that enough time has passed."""
    selfish, sharing = clusters = [
        lab.start_steered(replicas=2, redis_down_time=1, share_replicas=on) for on in (False, True)
    ]
    for cluster in clusters:
        for replica in cluster.replicas[cluster.servers[1]]:
            replica.kill()
    sharing.config.wait_for_event(" leaves ")
    wait_until(
        lambda: "synced" in standings(sharing.config)[sharing.servers[1].address].values(),
        "the spare is in sync",
    )
    assert [e for e in selfish.config.history("replica") if " leaves " in e["text"]] == []
