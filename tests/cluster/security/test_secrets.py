"""Secrets come from files or the environment, and show nowhere."""

import os
import signal

import psutil
import pytest

from tests.support import processes
from tests.support.ports import HOST, free_port
from tests.support.resp import OK
from tests.support.scraping import fetch
from tests.support.tools import require_namespaces, require_tool
from tests.support.waiting import wait_until

MARK = "s3cr3t"  # in every secret, and in nothing else


def test_no_secret_shows_anywhere(lab, tmp_path):
    (tmp_path / "backend").write_bytes(f"{MARK}-backend\r\n".encode())
    metrics, shared = f"{HOST}:{free_port()}", {"backend_password": {"file": f"{tmp_path}/backend"}}
    cluster = lab.start_steered(
        groups=1,
        replicas=1,
        spares=1,
        proxies=0,
        config_servers=2,
        backend_password=f"{MARK}-backend",
        admin_password=f"{MARK}-admin",
        server_options={"slowlog_log_slower_than": 0, "slowlog_max_len": 100_000},
    )
    proxy = lab.proxy(
        cfg_servers=[config.address for config in cluster.configs],
        admin_password=f"{MARK}-admin",
        users=[{"name": "app", "password": {"env": "APP"}}],
        allow_commands=["CONFIG", "ACL"],
        metrics_addr=metrics,
        slowlog_time="0.001ms",
        **shared,
    )
    ours = [proxy, *cluster.configs]
    for service in ours:
        service.config_file.write_text(f"log_level: 5\n{service.config_file.read_text()}")
    for config in cluster.configs:
        config.reload()
    proxy.start(env=os.environ | {"APP": f"{MARK}-app"})
    master, spare = cluster.servers[0], cluster.spares[0]
    client = proxy.connect()
    assert client.call("AUTH", "app", f"{MARK}-wrong").startswith(b"-WRONGPASS")
    assert client.call("AUTH", "app", f"{MARK}-app") == OK
    wait_until(lambda: client.call("SET", "k", "v") == OK, "the proxy serves")

    client.value("HELLO", 2, "AUTH", "app", f"{MARK}-app")
    client.value("CONFIG", "SET", "masterauth", f"{MARK}-backend")
    client.value("ACL", "SETUSER", "x", f">{MARK}-acl")
    client.call("AUHT", "app", f"{MARK}-app")
    keys = client.fill(200)
    cluster.begin_paused_move(0, 511, spare)
    client.value("MGET", *keys[:50])
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    cluster.ctl("promote", cluster.replicas[master][0].address, "as", master.address)
    cluster.config.run_ctl("--password", f"{MARK}-wrong", "loglevel", 5)
    proxy.renew(signal.SIGUSR2)

    pids = [*(each.pid for each in ours), *(c.pid for c in psutil.Process(proxy.pid).children())]
    servers = [master, spare, *cluster.replicas[master]]
    shown = {
        "logs": [service.log for service in (*ours, *servers)],
        "INFO": client.value("INFO", "everything"),
        "CLIENT LIST": client.value("CLIENT", "LIST"),
        "SLOWLOG": client.value("SLOWLOG", "GET", -1),
        "the servers' SLOWLOG": [server.value("SLOWLOG", "GET", -1) for server in servers],
        "metrics": fetch(metrics),
        "state": [config.state_file.read_text() for config in cluster.configs],
        "console": [cluster.ctl(line) for line in ("export", "history", "proxy", "slowlog")],
        "ps": [processes.title(pid) for pid in pids],
    }
    assert "(redacted)" in str(shown["SLOWLOG"])
    assert ":fence:" in str(shown["the servers' SLOWLOG"])  # of the script that runs MIGRATE
    for place, content in shown.items():
        before, found, _ = str(content).partition(MARK)
        assert not found, f"a secret is in {place}, after {before[-200:]}"


@pytest.mark.parametrize(
    ("source", "cause"),
    [({"env": "NOT_SET"}, "NOT_SET is empty or not set"), ({"file": "absent"}, "read absent")],
)
def test_a_missing_secret_stops_the_start(lab, cluster, source, cause):
    proxy = lab.proxy(**cluster.settings, password=source).launch()
    assert proxy.wait() == 1
    assert cause in proxy.log


def test_a_proxy_beyond_loopback_without_a_password_warns(lab, cluster):
    """In a network namespace of its own, where nobody can reach it."""
    require_namespaces()
    program = [require_tool("unshare"), "--map-root-user", "--net", *processes.REDISPROXY]
    proxy = lab.proxy(program=program, addr="0.0.0.0:9601", **cluster.settings).launch()
    proxy.wait_for_log("0.0.0.0:9601 is open beyond loopback with no password")
    proxy.configure(password="pw")
    proxy.renew(signal.SIGHUP)
    assert proxy.log.count("no password") == 1


def test_a_proxy_on_loopback_does_not_warn(proxy):
    proxy.wait_for_log("listens on")
    assert "no password" not in proxy.log
