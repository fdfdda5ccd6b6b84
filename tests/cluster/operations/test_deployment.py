"""The files of docs/deployment.md, run by their units on three hosts that are namespaces."""

import contextlib
import http.client
from pathlib import Path

import pytest

from tests.support.certificates import Authority, client_context
from tests.support.client import Client
from tests.support.cluster import slot_of
from tests.support.config_server import Order, Refused
from tests.support.network import Network
from tests.support.resp import OK, bulk
from tests.support.scraping import fetch
from tests.support.tools import require_tool
from tests.support.units import CONF, Host, Unit
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

HOSTS = {"a": "10.0.0.1", "b": "10.0.0.2", "c": "10.0.0.3"}
SLOTS_OF = {"a": range(341), "b": range(341, 682)}


def any_name(authority):
    """A host's certificate names its address in the network, and not its loopback."""
    context = client_context(authority.file)
    context.check_hostname = False
    return context


def prepare(host, zone, authority):
    for file in (CONF / "three-zones").iterdir():
        text = file.read_text().replace("zone: a", f"zone: {zone}")
        host.write(f"/etc/redisproxy/{file.name}", text.replace("_time: 10", "_time: 2"))
    for name in ("app", "admin", "backend"):
        host.write(f"/etc/redisproxy/secrets/{name}", f"{name}-pw\n")
    for name, text in {
        "redis-password.conf": "requirepass backend-pw\nmasterauth backend-pw\n",
        "ca.pem": Path(authority.file).read_text(),
        "secrets/host.pem": Path(authority.issue(zone, HOSTS[zone])).read_text(),
    }.items():
        host.write(f"/etc/redisproxy/{name}", text)


def test_three_zones_serve_every_key_after_losing_one(lab, tmp_path):
    require_tool("redis-server")
    network, authority, units = lab.add(Network), Authority(tmp_path), []
    for zone, address in HOSTS.items():
        network.add_host(zone, address)
        prepare(host := Host(tmp_path / zone), zone, authority)
        names = ["redis@9001", "redis@9002", "proxy@proxy", *["config@config"] * (zone != "c")]
        for name in names:
            with network.inside(zone):
                units.append(lab.add(Unit, host=host, name=f"redisproxy-{name}").launch())
    for unit in units:
        unit.wait_until_ready()

    def ctl(zone, *words):
        with network.inside(zone), contextlib.suppress(Refused):
            return Order(19601, words, "admin-pw").result()

    def replicas(zone):
        groups = ctl(zone, "group")["groups"]
        return [row for group in groups for row in group["replicas"] if row["state"] == "synced"]

    active = wait_until(lambda: next((z for z in "ab" if ctl(z, "group")), None), "one is active")
    for replica, master in ("ba", "cb", "ac"):
        assert ctl(active, "replica", "add", f"{HOSTS[replica]}:9002", f"{HOSTS[master]}:9001")
    wait_until(lambda: len(replicas(active)) == 3, "the replicas are in sync")
    wait_until(lambda: len(ctl(active, "proxy")["proxies"]) == 3, "the proxies are registered")

    standby = "b" if active == "a" else "a"
    with network.inside(standby), pytest.raises(Refused, match=f"active one is {HOSTS[active]}"):
        Order(19601, ["group"], "admin-pw").result()
    for zone in "ab":
        with network.inside(zone):
            site = http.client.HTTPSConnection("127.0.0.1", 29601, context=any_name(authority))
            with contextlib.closing(site):
                for path in ("/", "/metrics"):
                    site.request("GET", path)
                    page = site.getresponse()
                    assert page.status == 200
                    page.read()
    with network.inside("c"):
        assert fetch(f"{HOSTS[standby]}:9603", "/healthz") == "ok\n"
        plain = Client(9601, HOSTS["c"])
        secure = Client(9602, HOSTS[standby], client_context(authority.file))
    with plain, secure:
        assert plain.call("AUTH", "app", "app-pw") == secure.call("AUTH", "app", "app-pw") == OK
        keys = plain.fill(100)
        assert plain.value("WAIT", 1, 0) == 1

        network.unplug(active)

        lost = SLOTS_OF[active]
        spared = [("GET", key) for key in keys if slot_of(key) not in lost]
        assert set(plain.pipeline(spared)) == {bulk("value")}
        wait_until(lambda: ctl(standby, "group"), "the standby is active")
        reads = [("GET", key) for key in keys]
        for client in (plain, secure):
            wait_until(lambda: set(client.pipeline(reads)) == {bulk("value")}, "all keys are back")  # noqa: B023
            client.fill(100)
    for log in tmp_path.glob("*/var/log/redisproxy/*.log"):
        assert "Traceback" not in log.read_text()
