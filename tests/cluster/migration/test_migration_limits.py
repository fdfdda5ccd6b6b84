"""What stops a migration, and what applications and operators see of one."""

import pytest

from tests.support import resp
from tests.support.faults import refusal
from tests.support.ports import free_port_with
from tests.support.recovery import AOF
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def start(lab, **options):
    cluster = lab.start_steered("flat", groups=1, spares=1, **options)
    keys = cluster.proxy.connect().fill(100)
    return cluster, cluster.servers[0], cluster.spares[0], keys


def wait_for_problem(cluster):
    return wait_until(lambda: cluster.ctl("migrate status").get("problem"), "the job waits")


def test_a_node_of_a_redis_cluster_is_no_target(lab):
    cluster = lab.start_steered("flat", groups=1, proxies=0)
    node = cluster.new_server(cluster_enabled="yes", port=free_port_with(10_000))  # for its bus
    node.start()
    assert "part of a Redis Cluster" in refusal(cluster.config, "rebalance", node.address)


def test_only_a_servers_own_subscribers_hear_of_a_move_and_the_proxys_keys_stay(lab):
    cluster, source, target, keys = start(lab, server_options={"notify_keyspace_events": "Kg"})
    cluster.begin_paused_move(0, 1023, target)
    _, key = min(source.stored())
    channel = b"__keyspace@0__:" + key
    subscribers = [service.connect() for service in (source, target, cluster.proxy)]
    for subscriber in subscribers:
        subscriber.value("SUBSCRIBE", channel)
    cluster.proxy.value("GET", key)
    for server in (source, target):
        server.value("PUBLISH", channel, "end")
    heard = [[resp.decode(reply)[2] for reply in each.read_many(2)] for each in subscribers]
    assert heard == [[b"del", b"end"], [b"restore", b"end"], [b"end", b"end"]]

    source.value("SET", "__redisproxy__:own", 1)
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    assert source.stored() == {(0, b"__redisproxy__:own")}
    assert target.stored() == {(0, key) for key in keys}


def test_a_key_over_the_targets_bulk_limit_stops_the_job_until_that_is_raised(lab):
    cluster, source, target, _ = start(lab, server_options={"rdbcompression": "no"})
    cluster.proxy.value("SETRANGE", "big", 2 * 2**20, "end")
    limits = ("proto-max-bulk-len", "client-query-buffer-limit")
    for limit in limits:
        target.value("CONFIG", "SET", limit, "1mb")
    order = cluster.config.begin("migrate", 0, 1023, target.address)
    wait_for_problem(cluster)
    assert (0, b"big") in source.stored() - target.stored()
    for limit in limits:
        target.value("CONFIG", "SET", limit, "8mb")
    assert order.result()["state"] == "done"
    assert cluster.proxy.value("GETRANGE", "big", -3, -1) == b"end"


def test_cancel_needs_every_proxy_and_a_way_back(lab):
    cluster, source, target, keys = start(lab, proxies=2)
    lost = cluster.proxies[1]
    cluster.begin_paused_move(0, 1023, target)
    source.value("ACL", "SETUSER", "default", "-restore")
    assert "NOPERM" in refusal(cluster.config, "migrate cancel")
    source.value("ACL", "SETUSER", "default", "+restore")
    lost.kill()
    assert lost.address in refusal(cluster.config, "migrate cancel")
    assert cluster.ctl("migrate status")["state"] == "paused"
    cluster.ctl("forget", lost.address)
    assert cluster.ctl("migrate cancel")["state"] == "cancelled"
    assert source.stored() == {(0, key) for key in keys}


@pytest.mark.parametrize("has_aof", [False, True], ids=["snapshot", "aof"])
def test_a_lone_source_that_dies_revives_deleted_keys_only_from_a_snapshot(lab, has_aof):
    cluster, source, target, keys = start(lab, server_options=AOF if has_aof else {})
    source.value("SAVE")
    cluster.begin_paused_move(0, 1023, target)
    assert cluster.proxy.value("DEL", keys[0]) == 1
    source.kill()
    cluster.ctl("migrate resume")
    assert source.address in wait_for_problem(cluster)
    source.start()
    cluster.wait_for_migration()
    assert target.stored() == {(0, key) for key in keys[has_aof:]}
    assert source.address in cluster.config.history("restart")[0]["text"]
    cluster.config.wait_for_event(f"{source.address} restarted during the move")


def test_an_edit_that_a_migration_held_up_is_published_by_the_next_sighup(lab):
    cluster, _, target, _ = start(lab)
    config = cluster.config
    cluster.begin_paused_move(0, 1023, target)
    config.configure(groups_ver="2", groups=[{"slots": [0, 1023], "master": target.address}])
    config.reload()
    config.wait_for_event("groups_ver 2 is refused: a migration is under way")
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    config.reload()
    config.wait_for_event("published groups_ver 2")
    assert "published groups_ver 2" in config.log


def test_adopt_finishes_the_move_that_was_under_way(lab):
    cluster, source, target, keys = start(lab)
    config, backup = cluster.config, cluster.config.state_file.read_bytes()
    cluster.begin_paused_move(0, 1023, target)
    config.kill()
    config.state_file.write_bytes(backup)
    config.start().wait_for_log("has routes of version")
    config.ctl("adopt")
    cluster.wait_for_migration()
    assert cluster.routes() == [(0, 1023, target.address, "")]
    assert (source.stored(), target.stored()) == (set(), {(0, key) for key in keys})
