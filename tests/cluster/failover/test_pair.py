"""Two config servers that watch each other."""

import json
import socket

import pytest

from tests.support.config_server import ConfigServer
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
from tests.support.ports import HOST, free_port
from tests.support.waiting import PATIENCE, wait_until
from tests.support.wire import Wire

pytestmark = pytest.mark.slow


def start_pair(lab, **options):
    cluster = lab.start_steered(config_servers=2, keepalive_time=1, **options)
    return cluster, *roles(cluster.configs)


def roles(configs):
    active = active_among(configs)
    (standby,) = set(configs) - {active}
    wait_until(lambda: stored(active)["standby"], "the standby holds the state")
    return active, standby


def stored(config):
    return json.loads(config.state_file.read_text())


class WiredPair:
    """A pair and a proxy, where each line between two of them can be cut."""

    def __init__(self, lab):
        self.servers = lab.start_cluster(groups=2)
        ports = [free_port(), free_port()]
        self.between = [lab.add(Wire, target=port) for port in reversed(ports)]
        settings = self.servers.settings | {"keepalive_time": 1}
        configs = [
            lab.add(ConfigServer, port=port, cfg_servers=[wire.address], **settings).launch()
            for port, wire in zip(ports, self.between, strict=True)
        ]
        self.from_proxy = {config: lab.add(Wire, target=config.port) for config in configs}
        self.proxy = lab.proxy(cfg_servers=[wire.address for wire in self.from_proxy.values()])
        self.proxies = [self.proxy.start()]
        read_when_served(self.proxy, "k")
        self.active, self.standby = roles(configs)


@both_faults
def test_the_standby_takes_over_and_finishes_the_work(lab, fault):
    cluster, first, second = start_pair(lab, replicas=1, redis_down_time=1, admin_password="admin")
    assert f"the active one is {first.address}" in refusal(second, "group")
    target = cluster.servers[1]
    # At its rate these outlast the takeover, however little the load has written by then.
    cluster.proxy.value("MSET", *(word for n in range(4000) for word in (f"ballast:{n}", n)))
    with load(cluster) as checker:
        first.begin("migrate", 0, 127, target.address, "--rate", 10).wait_for_line("Setslot")
        assert stored(second)["job"], "the standby had the change before it took effect"
        inflict(fault, first)
        active_among([second]).ctl("migrate rate 0")
        second.wait_for_event("the migration is done")
        revive(fault, first)
        wait_until(lambda: second.address in refusal(first, "group"), "it names the active one")
        assert (checker.audit(), checker.errors) == ([], [])
    assert roles(cluster.configs) == (second, first)

    write_replicated(cluster, target, "k", "kept")
    inflict(fault, second)
    target.kill()
    assert read_when_served(cluster.proxy, "k") == b"kept"
    assert len(first.history("takeover")) == 2


@both_faults
def test_the_active_one_goes_on_without_its_standby(lab, fault):
    cluster, active, standby = start_pair(lab, groups=1, replicas=1)
    (master,), ((replica,),) = cluster.servers, cluster.replicas.values()
    term = stored(active)["term"]
    inflict(fault, standby)
    active.ctl("promote", replica.address, "as", master.address)
    assert stored(active)["standby"] == ""
    wait_for_group(active, replica, [master])
    cluster.proxy.wait_for_log(f"{standby.address} {'is silent' if fault == 'freeze' else ''}")
    revive(fault, standby)
    wait_until(lambda: stored(standby) == stored(active), "the standby has caught up")
    assert (stored(active)["leader"], stored(active)["term"]) == (active.address, term)


def test_a_standby_with_older_routes_than_a_proxy_does_not_take_over(lab):
    cluster, active, standby = start_pair(lab)
    standby.kill()
    active.ctl("migrate", 0, 9, cluster.servers[1].address)
    routes = active.ctl("export")
    active.kill()
    standby.start().wait_for_log("older ones than a proxy")
    assert "older" in refusal(standby, "group")
    assert cluster.proxy.value("SET", "k", "v") == b"OK"
    active.start()
    assert active_among(cluster.configs).ctl("export") == routes


def test_cut_off_from_each_other_the_proxies_keep_one_active(lab):
    pair = WiredPair(lab)
    with load(pair) as checker:
        for wire in pair.between:
            wire.cut()
        pair.standby.wait_for_log("proxies still hear it")
        pair.active.ctl("migrate", 0, 99, pair.servers.servers[1].address)
        assert not pair.standby.is_active()
        for wire in pair.between:
            wire.mend()
        wait_until(lambda: stored(pair.standby) == stored(pair.active), "they agree again")
        assert (checker.audit(), checker.errors) == ([], [])
    assert pair.active.history("takeover") == []


@pytest.mark.parametrize("isolated", ["active", "standby"])
def test_the_one_that_is_cut_off_from_everything_does_not_lead(lab, isolated):
    pair = WiredPair(lab)
    lonely = getattr(pair, isolated)
    (other,) = {pair.active, pair.standby} - {lonely}
    wires = [*pair.between, pair.from_proxy[lonely]]
    for wire in wires:
        wire.cut()
    lonely.wait_for_log("no proxy can confirm")
    assert not lonely.is_active()
    active_among([other]).ctl("migrate", 0, 9, pair.servers.servers[1].address)
    for wire in wires:
        wire.mend()
    wait_until(lambda: stored(lonely) == stored(other), "they agree again")
    assert roles([lonely, other]) == (other, lonely)


def test_a_proxy_refuses_an_older_term(lab):
    """A real config server learns the term from the proxy first, so a script plays the old one."""
    with socket.create_server((HOST, free_port())) as listener:
        listener.settimeout(PATIENCE)
        config = lab.config_server(**lab.start_cluster(groups=1).settings).start()
        peers = [config.address, f"{HOST}:{listener.getsockname()[1]}"]
        proxy = lab.proxy(cfg_servers=peers).start()
        read_when_served(proxy, "k")
        routes = {"type": "Routes", "term": 0, "serial": 9, "held": [[0, 1023]]}
        routes["topology"] = stored(config)["topology"] | {"version": 99}
        with listener.accept()[0] as link:
            link.sendall(json.dumps(routes).encode() + b"\n")
            proxy.wait_for_log("offers an older term")
    assert proxy.value("SET", "k", "v") == b"OK"
