"""What the config server changes on servers, and what it asks of them."""

import re

import pytest

from tests.support.faults import read_when_served, refusal, standings, wait_for_group
from tests.support.ports import HOST
from tests.support.recovery import fill, rescue_files, start_group
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def users(server):
    return {name.decode() for name in server.value("ACL", "USERS")} - {"default"}


def test_the_guard_replaces_a_masteruser_and_roles_are_saved(lab):
    cluster, master = start_group(lab, 0, server_options={}, backend_password="secret", proxies=0)
    master.value("ACL", "SETUSER", "own", "on", ">secret", "+@all")
    replica = cluster.new_server(replicaof=f"{HOST} {master.port}", masteruser="own").start()
    wait_for_group(cluster.config, master, [replica])
    guard = f"redisproxy-replica-{master.info()['run_id']}"
    assert users(master) == {"own", guard}
    assert master.value("AUTH", guard, "secret") == b"OK"
    assert guard in replica.config_file.read_text()
    assert guard not in master.config_file.read_text()

    cluster.ctl("promote", replica.address, "as", master.address)
    saved = f"replicaof {HOST} {replica.port}"
    wait_until(lambda: saved in master.config_file.read_text(), "the old master has saved its role")
    assert "replicaof" not in replica.config_file.read_text()


def test_a_source_gets_a_user_that_can_only_select_and_restore(lab):
    cluster = lab.start_steered("flat", groups=1, replicas=1, spares=1, backend_password="secret")
    (source,), (target,) = cluster.servers, cluster.spares
    fill(cluster.proxy, 100, "k")
    cluster.begin_paused_move(0, 1023, target)
    assert users(target) == {user := f"redisproxy-source-{source.address}"}
    with target.connect(login=False) as client:
        assert client.value("AUTH", user, "secret") == client.value("SELECT", 1) == b"OK"
        assert client.value("RESTORE", "k", 0, cluster.proxy.value("DUMP", "k:0")) == b"OK"
        for command in (("GET", "k"), ("DEL", "k"), ("FLUSHALL",)):
            assert client.call(*command).startswith(b"-NOPERM")


@pytest.mark.parametrize("command", ["ACL", "CONFIG"])
def test_servers_that_refuse_a_command_go_unguarded_and_still_fail_over(lab, command):
    options = {"repl_diskless_sync_delay": 0}
    master = lab.server(**options).start()
    replica = lab.server(replicaof=f"{HOST} {master.port}", **options).start()
    for server in (master, replica):
        server.value("ACL", "SETUSER", "default", f"-{command}")
    groups = [{"slots": [0, 1023], "master": master.address}]
    config = lab.config_server(groups=groups, redis_down_time=1).start()
    wait_for_group(config, master, [replica])
    assert f"refuses {command}" in config.log
    master.kill()
    config.wait_for_event(f"{replica.address} replaces master")


def test_replica_add_and_promote_require_eval_and_restore(lab):
    cluster = lab.start_steered(groups=1, replicas=1, spares=1, proxies=0)
    (master,), (spare,), ((replica,),) = cluster.servers, cluster.spares, cluster.replicas.values()
    lines = {
        spare: f"replica add {spare.address} {master.address}",
        replica: f"promote {replica.address} as {master.address}",
    }
    for server, line in lines.items():
        for command in ("EVAL", "RESTORE"):
            server.value("ACL", "SETUSER", "default", "+@all", f"-{command}")
            assert f"{server.address} refuses {command}" in refusal(cluster.config, line)
    assert {name: list(group) for name, group in standings(cluster.config).items()} == {
        master.address: [replica.address]
    }


def test_a_promotion_changes_nothing_while_a_proxy_is_out_of_reach(lab):
    cluster, master, replica = start_group(lab, server_options={}, proxies=2)
    lost = cluster.proxies[1]
    lost.kill()
    assert lost.address in refusal(cluster.config, "promote", replica.address, "as", master.address)
    assert cluster.proxy.value("SET", "k", "v") == b"OK"
    wait_for_group(cluster.config, master, [replica])


def test_a_busy_master_outlasts_one_that_dies_later(lab):
    options = {"lua_time_limit": 10}
    cluster = lab.start_steered(replicas=1, redis_down_time=1, server_options=options)
    (busy, dying), config = cluster.servers, cluster.config
    observer = busy.connect()
    busy.connect().send(("EVAL", "while true do end", 0))
    wait_until(lambda: observer.call("PING").startswith(b"-BUSY"), "it is busy")
    dying.kill()
    read_when_served(cluster.proxy, cluster.key_on(dying))
    observer.value("SCRIPT", "KILL")
    wait_for_group(config, busy, cluster.replicas[busy])
    assert len(config.history("failover")) == 1
    assert [event for event in config.history("trouble") if busy.address in event["text"]] == []


def test_a_master_with_no_replica_needs_no_lease(lab):
    cluster = lab.start_steered(
        spares=1, redis_down_time=1, proxy_settings={"backend_timeout": 0.2}
    )
    (leased, lone), (replica,), client = cluster.servers, cluster.spares, cluster.proxy.connect()
    cluster.ctl("replica", "add", replica.address, leased.address)
    wait_for_group(cluster.config, leased, [replica])
    cluster.ctl("migrate", 0, 0, lone.address)  # so the proxy has confirmed routes with the replica
    cluster.config.kill()
    replica.kill()
    key = cluster.key_on(leased)
    wait_until(lambda: client.call("SET", key, 1).startswith(b"-TRYAGAIN"), "the lease has run out")
    assert client.value("SET", cluster.key_on(lone), 1) == b"OK"


def test_a_master_that_comes_back_is_fenced_and_its_file_is_named_after_it(lab):
    cluster, master, replica = start_group(lab, server_options={}, redis_down_time=0, proxies=0)
    master.kill()
    wait_until(lambda: not cluster.ctl("group")["groups"][0]["master"]["up"], "it is missed")
    cluster.ctl("promote", replica.address, "as", master.address, "--force")
    assert standings(cluster.config) == {replica.address: {master.address: "deposed"}}
    cluster.config.kill()
    master.start().value("SET", "only here", 1)
    cluster.config.start()
    wait_until(lambda: cluster.config.history("fence"), "it is fenced")
    (path,) = rescue_files(cluster.config)
    assert re.fullmatch(rf"\d{{8}}T\d{{6}}Z-{HOST}-{master.port}-[0-9a-f]{{8}}\.rdb", path.name)
