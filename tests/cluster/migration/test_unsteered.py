"""Routes do not change under a proxy that would not follow."""

import signal

import pytest

from tests.support.faults import read_when_served, refusal, wait_for_group
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def details(cluster, kind="unsteered-proxy"):
    findings = cluster.ctl("check")["findings"]
    return [line for finding in findings if finding["kind"] == kind for line in finding["details"]]


def start_idle_stranger(lab, cluster, **settings):
    """It gets no request, so only what it does by itself can give it away."""
    stranger = lab.proxy(**cluster.settings | settings).start()
    for server in cluster.servers:
        wait_until(lambda: b"own-groups" in server.value("CLIENT", "LIST"), "it has called")  # noqa: B023
    return stranger


def test_no_slot_moves_while_a_proxy_routes_by_its_own_groups(lab):
    cluster = lab.start_steered(spares=1)
    (first, second), (spare,), routes = cluster.servers, cluster.spares, cluster.routes()
    assert details(cluster) == []
    stranger = start_idle_stranger(lab, cluster)
    cause = f"proxy {stranger.address} routes by its own `groups`"
    assert details(cluster) == [cause]

    for line in (
        f"migrate 0 9 {second.address}",
        f"rebalance {spare.address}",
        f"drain {first.address}",
    ):
        why = refusal(cluster.config, line)
        assert cause in why and "--force" in why
        assert cluster.ctl(f"{line} --dry-run")["state"] == "planned"
    moved = [{"slots": [0, 1023], "master": second.address}]
    cluster.config.configure(groups_ver="2", groups=moved)
    cluster.config.reload()
    why = cluster.config.wait_for_event("groups_ver 2 is refused")["text"]
    assert cause in why and "--force" in why
    assert cluster.routes() == routes

    assert cluster.ctl("migrate", 0, 9, second.address, "--force")["state"] == "done"
    cluster.config.wait_for_event(f"migrate 0 9 {second.address} --force")
    stranger.process.terminate()
    stranger.wait()
    assert cluster.ctl("rebalance", spare.address)["state"] == "done"
    assert details(cluster) == []


def test_a_promotion_is_refused_and_force_keeps_it_orderly(lab):
    cluster = lab.start_steered(groups=1, replicas=1)
    (master,), ((replica,),) = cluster.servers, cluster.replicas.values()
    start_idle_stranger(lab, cluster, announce_addr="app-7:9601")
    line = f"promote {replica.address} as {master.address}"
    for attempt in (line, f"{line} --dry-run", line.replace("as 127.0.0.1", "as localhost")):
        why = refusal(cluster.config, attempt)
        assert "proxy app-7:9601" in why and "--force" in why

    cluster.ctl(f"{line} --force")
    wait_for_group(cluster.config, replica, [master])
    assert "by force" not in cluster.config.history("promote")[-1]["text"]


def test_a_lost_master_is_replaced_regardless(lab):
    cluster = lab.start_steered(replicas=1, redis_down_time=0)
    master = cluster.servers[0]
    start_idle_stranger(lab, cluster)
    master.kill()
    wait_until(lambda: details(cluster, "master-down"), "it is known to be down")
    cluster.ctl("promote", cluster.replicas[master][0].address, "as", master.address, "--force")
    assert "by force" in cluster.config.history("promote")[-1]["text"]


def test_the_proxy_of_another_config_server_is_found(lab):
    cluster = lab.start_steered()
    other = lab.config_server(**cluster.settings).start()
    stranger = lab.proxy(cfg_servers=[other.address]).start()
    read_when_served(stranger, cluster.key_on(cluster.servers[0]))
    why = refusal(cluster.config, "migrate", 0, 9, cluster.servers[1].address)
    assert f"proxy {stranger.address} follows another config server" in why
    assert cluster.proxy.address not in why


def test_a_steered_proxy_is_not_found_while_it_renews_or_is_away(lab):
    cluster = lab.start_steered(workers=2)
    for how in (signal.SIGHUP, signal.SIGUSR2):
        cluster.proxy.renew(how, drained=False)
        assert details(cluster) == []
    cluster.wait_for_proxies()
    cluster.proxy.freeze()  # only its master, so the workers go on using the servers
    wait_until(lambda: not cluster.ctl("proxy")["proxies"][0]["connected"], "its link is closed")
    assert details(cluster) == []

    cluster.ctl("forget", cluster.proxy.address)
    assert "was forgotten while it ran" in refusal(
        cluster.config, "drain", cluster.servers[0].address
    )


def test_other_clients_are_not_taken_for_proxies(lab):
    cluster = lab.start_steered(groups=1)
    for name in ("redisproxy-app", "redisproxy-0123456789ab/own-groups/no-address/1"):
        cluster.servers[0].connect().value("CLIENT", "SETNAME", name)
    assert details(cluster) == []


def test_a_server_that_does_not_list_its_clients_stops_nothing(lab):
    cluster = lab.start_steered(groups=1, replicas=1)
    (master,), ((replica,),) = cluster.servers, cluster.replicas.values()
    master.value("ACL", "SETUSER", "default", "-client|list")
    (note,) = details(cluster, "unchecked")
    assert f"{master.address} did not show its clients (NOPERM" in note
    cluster.ctl("promote", replica.address, "as", master.address)
