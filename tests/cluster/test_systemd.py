"""The units in conf/: systemd accepts them, and their command lines keep its protocol."""

import subprocess

import pytest
import yaml

from tests.support.ports import HOST, free_port
from tests.support.resp import PONG
from tests.support.tools import require_tool
from tests.support.units import CONF, LAUNCHER, Host, Unit
from tests.support.waiting import wait_until


@pytest.fixture
def host(tmp_path):
    return Host(tmp_path)


def write_settings(host, **settings):
    host.write("/etc/redisproxy/x.yaml", yaml.safe_dump({"cluster": settings}))


@pytest.mark.parametrize("kind", ["proxy", "config", "redis"])
def test_systemd_finds_no_fault_and_little_exposure(host, kind):
    require_tool("redis-server")
    name = f"redisproxy-{kind}@.service"
    file = host.write(name, (CONF / name).read_text())
    analyze = require_tool("systemd-analyze")
    verified = subprocess.run([analyze, "verify", file], capture_output=True, text=True)
    assert verified.returncode == 0, verified.stderr
    assert "redisproxy" not in verified.stderr  # an unknown key is only a warning
    subprocess.run([analyze, "security", "--offline=true", "--threshold=25", file], check=True)


def test_the_proxy_is_ready_feeds_the_watchdog_and_reloads_into_a_new_release(lab, cluster, host):
    port = free_port()
    settings = {"addr": f"{HOST}:{port}", "workers": 1, **cluster.settings}
    write_settings(host, **settings)
    unit = lab.add(Unit, host=host, name="redisproxy-proxy@x", port=port).start()
    client = unit.connect()
    unit.wait_to_hear("READY=1", "WATCHDOG=1")

    write_settings(host, **settings, max_clients="many")
    assert not unit.reload()
    write_settings(host, **settings, max_clients=77)
    interpreter, program = LAUNCHER.read_text().split("\n", 1)
    host.install("next", f"{interpreter}\nimport core.version as v; v.VERSION = '9.9'\n{program}")
    assert unit.reload()
    unit.wait_to_hear("RELOADING=1", "READY=1", "WATCHDOG=1")

    wait_until(lambda: client.info()["redisproxy_version"] == "9.9", "the new release serves")
    assert client.info()["maxclients"] == "77"
    unit.process.terminate()
    unit.wait_to_hear("STOPPING=1")
    assert unit.wait() == 0


def test_the_config_server_is_ready_feeds_the_watchdog_and_reloads(lab, host):
    port, cluster = free_port(), lab.start_cluster(groups=1)
    settings = {"addr": f"{HOST}:{port}", **cluster.settings}
    write_settings(host, **settings)
    unit = lab.add(Unit, host=host, name="redisproxy-config@x", port=port).start()
    unit.wait_to_hear("READY=1", "WATCHDOG=1")
    state = host.root / "var/lib/redisproxy-config/x/x.state.json"
    wait_until(state.exists, "the state is in the unit's folder")

    write_settings(host, **settings, groups_ver="edited")
    assert unit.reload()
    wait_until(lambda: "edited" in state.read_text(), "it has reread its file")
    unit.process.terminate()
    unit.wait_to_hear("STOPPING=1")
    assert unit.wait() == 0


def test_a_server_is_ready_keeps_its_role_and_obeys_the_shared_file(lab, host):
    require_tool("redis-server")
    port, master_port, shared = free_port(), free_port(), (CONF / "redis.conf").read_text()
    host.write("/etc/redisproxy/redis.conf", shared)
    unit = lab.add(Unit, host=host, name=f"redisproxy-redis@{port}", port=port).start()
    assert unit.connect().call("PING") == PONG
    unit.value("REPLICAOF", HOST, master_port)
    unit.value("CONFIG", "REWRITE")

    host.write("/etc/redisproxy/redis.conf", f"{shared}\nhz 33\n")
    unit.restart()

    assert unit.info()["master_port"] == str(master_port)
    assert unit.info()["configured_hz"] == "33"
