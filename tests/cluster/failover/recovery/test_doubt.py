"""A config server whose state is outdated changes nothing, until an operator decides."""

import json

import pytest

from tests.support.faults import read_when_served, refusal, role, standings, wait_for_group
from tests.support.recovery import (
    count_served,
    cut_power,
    fill,
    findings,
    start_group,
    wait_for_trouble,
)
from tests.support.server import JOURNAL
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def stored_routes(config):
    state = json.loads(config.state_file.read_text())
    return state["topology"], state["groups"]


def restore_from_before_a_failover(lab, **options):
    cluster, old, new = start_group(lab, **options)
    config, keys = cluster.config, fill(cluster.proxy, 10, "early")
    backup = config.state_file.read_bytes()
    old.kill()
    read_when_served(cluster.proxy, "k")
    keys += fill(cluster.proxy, 1000, "later", replicas=0)
    config.kill()
    config.state_file.write_bytes(backup)
    old.start()
    return cluster, old, new, keys


@pytest.mark.parametrize(("witness", "layout"), [("proxy", "flat"), ("server", "db-per-slot")])
def test_a_state_from_before_a_failover_demotes_nobody_and_can_adopt(lab, witness, layout):
    cluster, old, new, keys = restore_from_before_a_failover(lab, layout=layout)
    config, proxy, before = cluster.config, cluster.proxy, stored_routes(cluster.config)
    if witness == "proxy":
        new.value("DEL", JOURNAL)  # as if an earlier release had made the failover
    else:
        proxy.restart()
    wait_for_trouble(config.start(), f"{witness} ")
    assert "`adopt`" in findings(config)["trouble"]
    for line in (
        f"replica remove {new.address}",
        f"promote {old.address} as {old.address} --force",
    ):
        assert refusal(config, line)
    assert config.ctl("adopt --dry-run")["groups"][0]["master"] == new.address
    assert (role(new), stored_routes(config)) == ("master", before)
    if witness == "proxy":
        assert count_served(proxy, keys) == 1010
    else:
        assert proxy.connect().call("GET", "k").startswith(b"-LOADING")

    config.ctl("adopt")
    assert count_served(proxy, keys) == 1010
    wait_for_group(config, new, [old] * (witness == "server"))
    assert "no proxy and no server has newer" in refusal(config, "adopt")


def test_keeping_the_stored_routes_needs_force(lab):
    cluster = lab.start_steered()
    config, routes = cluster.config, cluster.routes()
    backup, keys = config.state_file.read_bytes(), fill(cluster.proxy, 100, "k", replicas=0)
    config.ctl("migrate", 0, 99, cluster.servers[1].address)
    config.kill()
    config.state_file.write_bytes(backup)
    wait_for_trouble(config.start(), "has routes of version")
    assert "other routes for slots 0-99" in (why := refusal(config, "adopt stored"))
    assert "--force" in why
    config.ctl("adopt stored --force")
    wait_until(lambda: count_served(cluster.proxy, keys) < 100, "the proxy has the stored routes")
    assert (cluster.routes(), config.ctl("group")["troubles"]) == (routes, [])


@pytest.mark.both_layouts
def test_a_state_from_the_middle_of_a_cancelled_move_sweeps_nothing(lab, layout):
    cluster = lab.start_steered(layout)
    config, (source, target) = cluster.config, cluster.servers
    keys = fill(cluster.proxy, 400, "k", replicas=0)
    config.begin("migrate", 0, 511, target.address, "--rate", 10).wait_for_line("Setslot Success")
    backup, before = config.state_file.read_bytes(), stored_routes(config)
    config.ctl("migrate rate 0")
    config.ctl("migrate pause")
    refusal(config, "migrate cancel")
    cluster.wait_for_migration()
    config.ctl("migrate", 0, 1023, source.address)
    cut_power(config, cluster.proxy)
    config.state_file.write_bytes(backup)
    cluster.proxy.start()
    wait_for_trouble(config.start(), "has routes of version")
    wait_until(lambda: config.ctl("migrate status")["state"] == "waiting", "the job waits")
    assert (len(source.stored()), stored_routes(config)) == (400, before)
    config.ctl("adopt")
    assert count_served(cluster.proxy, keys) == 400


def test_a_lost_state_file_with_the_same_routes_learns_the_replicas_from_the_mark(lab):
    cluster, master, replica = start_group(lab)
    config, keys = cluster.config, fill(cluster.proxy, 100, "k")
    version = config.ctl("group")["version"]
    wait_until(lambda: b"synced" in master.value("HGET", JOURNAL, "mark:stamp"), "it is marked")
    cut_power(config, cluster.proxy, replica)
    config.state_file.unlink()
    config.start()
    cluster.proxy.start()
    assert count_served(cluster.proxy, keys) == 100
    assert config.ctl("group")["version"] >= version
    assert list(standings(config)[master.address]) == [replica.address]


def test_a_proxy_that_got_outdated_routes_stops_using_them_when_a_server_objects(lab):
    cluster = lab.start_steered(proxy_settings={"backend_timeout": 0.2})
    config, (source, target) = cluster.config, cluster.servers
    backup, key = config.state_file.read_bytes(), cluster.key_on(source)
    source.value("ACL", "SETUSER", "default", "-hset")  # so that only the target's mark tells
    config.ctl("migrate", 0, 511, target.address)
    version = f'"version":{config.ctl("group")["version"]},'.encode()
    wait_until(lambda: version in target.value("HGET", JOURNAL, "mark:stamp"), "it is marked")
    config.kill()
    config.state_file.write_bytes(backup)
    target.freeze()
    cluster.proxy.restart()
    config.start()
    read_when_served(cluster.proxy, key)
    target.thaw()
    client = cluster.proxy.connect()
    wait_until(lambda: client.call("SET", key, 1).startswith(b"-TRYAGAIN"), "the slot is held")
    assert cluster.proxy.value("SET", cluster.key_on(target), 1) == b"OK"


def test_an_outdated_state_that_has_counted_past_a_silent_witness_still_heeds_it(lab):
    cluster = lab.start_steered(groups=3, spares=1)
    config, (source, target, third), (spare,) = cluster.config, cluster.servers, cluster.spares
    keys, backup = fill(cluster.proxy, 300, "k", replicas=0), config.state_file.read_bytes()
    third.value("ACL", "SETUSER", "default", "-hset")  # so that it keeps its old mark
    config.ctl("migrate", 0, 99, target.address)
    version = config.ctl("group")["version"]
    stamped = f'"version":{version},'.encode()
    wait_until(lambda: stamped in target.value("HGET", JOURNAL, "mark:stamp"), "it is marked")
    cut_power(config, cluster.proxy)
    config.state_file.write_bytes(backup)
    for server in (source, target):
        server.freeze()
    config.start()
    while config.ctl("group")["version"] <= version:
        config.ctl("replica", "add", spare.address, third.address)
        config.ctl("replica", "remove", spare.address)
        spare.value("FLUSHALL")
    cluster.proxy.start()
    for server in (source, target):
        server.thaw()
    wait_for_trouble(config, f"has routes of version {version},")
    config.ctl("adopt")
    wait_until(lambda: count_served(cluster.proxy, keys) == 300, "every key is served")


def test_a_lost_state_learns_from_a_proxy_that_its_empty_master_has_a_replica(lab):
    cluster, master, replica = start_group(lab, server_options={})
    config, keys = cluster.config, fill(cluster.proxy, 1000, "k")
    cut_power(config, master)
    config.state_file.unlink()
    master.start()
    config.start()
    assert count_served(cluster.proxy, keys) == 1000
    wait_for_group(config, replica, [master])


def test_with_no_witness_left_the_operator_can_still_choose_the_replica(lab):
    cluster, master, replica = start_group(lab, server_options={})
    config, keys = cluster.config, fill(cluster.proxy, 100, "k")
    cut_power(config, master, cluster.proxy)
    config.state_file.unlink()
    for service in (master, config, cluster.proxy):
        service.start()
    read_when_served(cluster.proxy, "k")
    assert "--force" in refusal(config, "replica", "add", replica.address, master.address)
    refusal(config, "promote", replica.address, "as", master.address, "--force")
    wait_until(lambda: count_served(cluster.proxy, keys) == 100, "every key is served")


def test_a_pair_whose_states_are_both_outdated_still_takes_adopt(lab):
    cluster = lab.start_steered(config_servers=2, keepalive_time=1)
    keys, backup = fill(cluster.proxy, 100, "k", replicas=0), cluster.config.state_file.read_bytes()
    cluster.ctl("migrate", 0, 99, cluster.servers[1].address)
    routes = cluster.routes()
    cut_power(*cluster.configs)
    for config in cluster.configs:
        config.state_file.write_bytes(backup)
    first, second = cluster.configs
    first.start().wait_for_log("older ones than a proxy")
    second.start()
    wait_until(lambda: any(not refusal(each, "adopt") for each in cluster.configs), "one adopts")
    cluster.wait_for_migration()  # the newest mark may be from the move, which is then finished
    assert (cluster.routes(), count_served(cluster.proxy, keys)) == (routes, 100)


def test_a_second_adopt_takes_what_the_newly_named_servers_know(lab):
    cluster = lab.start_steered("flat", groups=1, spares=3)
    config, keys = cluster.config, fill(cluster.proxy, 100, "k", replicas=0)
    backup = config.state_file.read_bytes()
    for target in cluster.spares:
        cluster.ctl("migrate", 0, 1023, target.address)
    routes = cluster.routes()
    cut_power(config, cluster.proxy)
    config.state_file.write_bytes(backup)
    config.start()

    def adopt():
        refusal(config, "adopt")
        return not refusal(config, "loglevel 4") and cluster.routes() == routes

    wait_until(adopt, "the last routes are adopted")
    assert len(config.history("adopt")) > 1
    assert count_served(cluster.proxy.start(), keys) == 100
