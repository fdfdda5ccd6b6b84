"""Config servers around real etcd members."""

import base64

import pytest

from tests.support.etcd import start_etcd
from tests.support.faults import (
    active_among,
    both_faults,
    inflict,
    load,
    read_when_served,
    refusal,
    revive,
    wait_for_group,
    write_replicated,
)
from tests.support.ports import HOST
from tests.support.waiting import wait_until
from tests.support.wire import Wire

pytestmark = pytest.mark.slow


def encoded(text):
    return base64.b64encode(text.encode()).decode()


def succeed(config, *words):
    """An election in etcd may cost a config server its term, and the operator a second try."""
    wait_until(lambda: refusal(config, *words) == "", f"{words} succeeds")


@both_faults
def test_three_members_lose_one_and_then_two(lab, fault):
    members = sorted(start_etcd(lab, 3), key=lambda member: not member.is_leader())
    urls = [member.url for member in members]
    cluster = lab.start_steered(groups=1, replicas=1, etcd=urls, keepalive_time=3)
    config, (master,), ((replica,),) = cluster.config, cluster.servers, cluster.replicas.values()
    with load(cluster) as checker:
        inflict(fault, members[0])
        succeed(config, "loglevel 4")
        succeed(config, "promote", replica.address, "as", master.address)
        wait_for_group(config, replica, [master])

        inflict(fault, members[1])
        assert refusal(config, "promote", master.address, "as", replica.address)
        wait_until(lambda: "no quorum" in refusal(config, "group"), "it says what is wrong")
        checker.wait_for_progress()

        revive(fault, members[0])
        succeed(config, "promote", master.address, "as", replica.address)
        assert (checker.audit(), checker.errors) == ([], [])


@both_faults
def test_another_config_server_takes_over_and_finishes_the_work(lab, fault):
    (etcd,) = start_etcd(lab, 1)
    options = {"etcd": [etcd.url], "keepalive_time": 3, "redis_down_time": 1}
    cluster = lab.start_steered(replicas=1, config_servers=3, **options)
    first, target = cluster.config, cluster.servers[1]
    others = [config for config in cluster.configs if config is not first]
    with load(cluster) as checker:
        first.begin("migrate", 0, 127, target.address, "--rate", 10).wait_for_line("Setslot")
        inflict(fault, first)
        second = active_among(others)
        second.ctl("migrate rate 0")
        second.wait_for_event("the migration is done")
        revive(fault, first)
        assert refusal(first, "migrate", 0, 9, cluster.servers[0].address)
        wait_until(lambda: second.address in refusal(first, "group"), "it names the active one")
        assert (checker.audit(), checker.errors) == ([], [])
    write_replicated(cluster, target, "k", "kept")
    target.kill()
    assert read_when_served(cluster.proxy, "k") == b"kept"


def test_a_write_needs_the_lease(lab):
    """The lease itself lives on here, so only the write's own condition can tell."""
    (etcd,) = start_etcd(lab, 1)
    config = lab.start_steered(groups=1, etcd=[etcd.url]).config
    etcd.post("kv/put", {"key": encoded("/redisproxy/leader"), "value": encoded("usurper:1")})
    state = etcd.post("kv/range", {"key": encoded("/redisproxy/state")})["kvs"]
    assert "standby" in refusal(config, "loglevel 4")
    wait_until(lambda: "usurper:1" in refusal(config, "group"), "it names the active one")
    assert etcd.post("kv/range", {"key": encoded("/redisproxy/state")})["kvs"] == state


def test_slots_stay_held_while_a_commit_is_in_doubt(lab):
    (etcd,) = start_etcd(lab, 1)
    wire = lab.add(Wire, target=etcd.port)
    cluster = lab.start_steered(
        groups=1,
        replicas=1,
        etcd=[f"http://{HOST}:{wire.port}"],
        keepalive_time=3,
        proxy_settings={"backend_timeout": 2},
    )
    config, (master,), ((replica,),) = cluster.config, cluster.servers, cluster.replicas.values()
    cluster.proxy.freeze()
    order = config.begin("promote", replica.address, "as", master.address)
    order.wait_for_line("update to")
    wire.mute_after = b"kv/txn"
    cluster.proxy.thaw()
    config.wait_for_log("no longer the active")
    assert cluster.proxy.connect().call("GET", "k").startswith(b"-TRYAGAIN")
    wire.mend()
    active_among([config])
    wait_for_group(config, replica, [master])
    assert read_when_served(cluster.proxy, "k") is None


def test_moving_from_the_state_file_takes_one_setting(lab):
    (etcd,) = start_etcd(lab, 1)
    cluster = lab.start_steered()
    config = cluster.config
    config.ctl("migrate", 0, 99, cluster.servers[1].address)
    routes, history = cluster.routes(), config.history()
    with load(cluster) as checker:
        config.configure(etcd=[etcd.url])
        config.restart()
        active_among([config])
        assert (cluster.routes(), config.history()) == (routes, history)
        config.ctl("migrate", 100, 199, cluster.servers[1].address)
        assert (checker.audit(), checker.errors) == ([], [])

    for settings, complaint in [
        ({"etcd_prefix": "/mistyped"}, "etcd has lost the state"),
        ({"etcd": None}, "the state has moved to etcd"),
    ]:
        config.kill()
        config.configure(**settings)
        assert config.launch().wait() == 1
        assert complaint in config.log


@pytest.mark.slow
def test_a_pair_moves_to_etcd_one_after_the_other(lab):
    (etcd,) = start_etcd(lab, 1)
    cluster = lab.start_steered(config_servers=2, keepalive_time=1)
    active = cluster.config
    (standby,) = (config for config in cluster.configs if config is not active)
    active.ctl("migrate", 0, 99, cluster.servers[1].address)
    routes = cluster.routes()
    with load(cluster) as checker:
        standby.kill()
        active.configure(etcd=[etcd.url])
        active.restart()
        active_among([active])
        standby.configure(etcd=[etcd.url])
        standby.start()
        active.kill()
        groups = active_among([standby]).ctl("export")["cluster"]["groups"]
        assert [(*g["slots"], g["master"], g["migrate"]) for g in groups] == routes
        assert (checker.audit(), checker.errors) == ([], [])


@pytest.mark.slow
@pytest.mark.parametrize(("keepalive_time", "seconds"), [(1, 3), (5, 5), (30, 10)])
def test_the_lease_lasts_the_keepalive_time_within_bounds(lab, keepalive_time, seconds):
    (etcd,) = start_etcd(lab, 1)
    lab.start_steered(groups=1, etcd=[etcd.url], keepalive_time=keepalive_time)
    (leader,) = etcd.post("kv/range", {"key": encoded("/redisproxy/leader")})["kvs"]
    assert int(etcd.post("lease/timetolive", {"ID": leader["lease"]})["grantedTTL"]) == seconds
