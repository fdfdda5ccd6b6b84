"""The units in conf/: systemd accepts them, and their command lines keep its protocol."""

import re
import signal
import subprocess

import pytest
import yaml

from core.version import VERSION
from tests.support import processes
from tests.support.certificates import Authority, client_context
from tests.support.ports import HOST, free_port
from tests.support.resp import OK, PONG
from tests.support.tools import require_tool
from tests.support.units import CONF, LAUNCHER, Host, Unit
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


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


@pytest.mark.parametrize(
    ("kind", "user", "state", "logs", "watchdog"),
    [
        ("proxy", "redisproxy", "redisproxy-proxy/%i", "redisproxy", "30"),
        ("config", "redisproxy", "redisproxy-config/%i redisproxy-backups", "redisproxy", "30"),
        ("redis", "redis", "redisproxy-redis/%i", None, None),
    ],
)
def test_a_unit_asks_for_the_sandbox_that_the_docs_describe(kind, user, state, logs, watchdog):
    lines = dict(re.findall(r"(?m)^(\w+)=(.*)", (CONF / f"redisproxy-{kind}@.service").read_text()))
    promised = {
        "Type": "notify",
        "User": user,
        "CapabilityBoundingSet": "",
        "ProtectSystem": "strict",
        "ProtectHome": "yes",
        "PrivateTmp": "yes",
        "ReadWritePaths": None,
        "StateDirectory": state,
        "LogsDirectory": logs,
        "WatchdogSec": watchdog,
    }
    assert {name: lines.get(name) for name in promised} == promised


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
    assert re.search(r"redisproxy 9\.9 .* listens on", unit.log)  # what the journal would get

    host.install("first", LAUNCHER.read_text())
    assert unit.reload()
    wait_until(lambda: client.info()["redisproxy_version"] == VERSION, "the old release is back")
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

    write_settings(host, **settings, keepalive_time="long")
    assert not unit.reload()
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


EMPTY_MODULE = """
int RedisModule_OnLoad(void **context) {
    int (*find)(const char *, void *) = context[0], (*is_taken)(const char *);
    void (*describe)(void *, const char *, int, int);
    find("RedisModule_IsModuleNameBusy", &is_taken);
    find("RedisModule_SetModuleAttribs", &describe);
    if (is_taken("empty")) return 1;
    describe(context, "empty", 1, 1);
    return 0;
}
"""
GUARD = "redisproxy-replica-0123"


def start_server(lab, host, lines, **overrides):
    require_tool("redis-server")
    share(host, lines)
    port = overrides.pop("port", None) or free_port()
    return lab.add(Unit, host=host, name=f"redisproxy-redis@{port}", port=port, **overrides).start()


def share(host, lines):
    host.write("/etc/redisproxy/redis.conf", f"{(CONF / 'redis.conf').read_text()}\n{lines}\n")


def setting(unit, name):
    return unit.value("CONFIG", "GET", name)[1].decode()


@pytest.fixture(params=["user", "loadmodule"])
def unrepeatable(request, tmp_path):
    """A line that stops Redis if it is read twice."""
    if request.param == "user":
        return "user ann on >pw ~* +@all"
    compiling = [require_tool("cc"), "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "empty.so"]
    subprocess.run(compiling, input=EMPTY_MODULE, text=True, check=True)
    return f"loadmodule {tmp_path}/empty.so"


def test_a_server_restarts_with_its_role_and_guard_whatever_the_shared_file_has(
    lab, host, unrepeatable
):
    lines, master_port = f"{unrepeatable}\nmasteruser ann\nmasterauth pw", free_port()
    unit = start_server(lab, host, lines)
    unit.value("REPLICAOF", HOST, master_port)
    unit.value("CONFIG", "SET", "masteruser", GUARD, "masterauth", 'a "b', "replica-priority", 7)
    for _ in range(2):
        unit.value("CONFIG", "REWRITE")
        unit.restart()
        assert unit.info()["master_port"] == str(master_port)
        assert (setting(unit, "masteruser"), setting(unit, "masterauth")) == (GUARD, 'a "b')
    assert setting(unit, "replica-priority") == "7"
    assert b"ann" in unit.value("ACL", "USERS") or unit.value("MODULE", "LIST")

    unit.value("CONFIG", "SET", "masteruser", "")
    unit.value("CONFIG", "REWRITE")
    unit.restart()
    assert (setting(unit, "masteruser"), setting(unit, "masterauth")) == ("ann", "pw")


def test_a_folder_of_the_first_unit_starts(lab, host, unrepeatable):
    port, master_port = free_port(), free_port()
    first_unit = {
        "ExecStartPre": "/usr/bin/touch role.conf",
        "ExecStart": host.moved(
            "/usr/bin/redis-server role.conf --include /etc/redisproxy/redis.conf"
            f" --port {port} --supervised systemd --daemonize no"
        ),
    }
    old = start_server(lab, host, unrepeatable, port=port, **first_unit)
    steps = [("SET", "k", "v"), ("REPLICAOF", HOST, master_port), ("CONFIG", "REWRITE")]
    assert old.connect().pipeline(steps) == [OK] * 3
    old.process.terminate()
    old.wait()

    unit = start_server(lab, host, unrepeatable, port=port)
    assert unit.info()["master_port"] == str(master_port)
    assert unit.value("GET", "k") == b"v"


def test_a_restart_takes_a_new_password_and_forgets_the_users_made_in_memory(lab, host):
    unit = start_server(lab, host, "requirepass old")
    unit.password = "old"
    unit.value("ACL", "SETUSER", GUARD, "on")
    unit.value("CONFIG", "REWRITE")

    share(host, "requirepass new")
    unit.restart()
    unit.password = "new"
    assert unit.value("ACL", "USERS") == [b"default"]


def test_a_server_takes_tls_by_an_override(lab, host, tmp_path):
    port, authority = free_port(), Authority(tmp_path)
    certificate = authority.issue("host")
    text = (CONF / "redisproxy-redis@.service").read_text().replace("\\\n", "")
    line = re.search(r"(?m)^ExecStart=(.*)", text)[1].replace("--port", "--port 0 --tls-port")
    files = f"tls-cert-file {certificate}\ntls-key-file {certificate}\ntls-auth-clients no"
    override = host.moved(line).replace("%i", str(port))
    unit = start_server(lab, host, files, port=port, ExecStart=override)
    unit.tls = client_context(authority.file)
    unit.value("CONFIG", "REWRITE")
    unit.restart()
    assert unit.connect().call("PING") == PONG


SLOW_SETTINGS = """
import os, time, core.settings.schema
load = core.settings.schema.load_proxy_settings
def load_slowly(path):
    if os.path.exists("slow") and os.environ["NOTIFY_SOCKET"]:  # the trial need not wait
        time.sleep(4)
    return load(path)
core.settings.schema.load_proxy_settings = load_slowly
if os.path.exists("slow") and os.environ["NOTIFY_SOCKET"]:
    time.sleep(4)
"""


@pytest.mark.parametrize("how", [signal.SIGUSR2, signal.SIGHUP], ids=lambda how: how.name)
def test_a_slow_reload_does_not_trip_the_watchdog(lab, cluster, host, how):
    port = free_port()
    write_settings(host, addr=f"{HOST}:{port}", workers=1, **cluster.settings)
    interpreter, program = LAUNCHER.read_text().split("\n", 1)
    host.install("slow", f"{interpreter}\n{SLOW_SETTINGS}\n{program}")
    unit = lab.add(Unit, host=host, name="redisproxy-proxy@x", port=port, WatchdogSec=3).start()
    unit.wait_to_hear("READY=1", "WATCHDOG=1")

    host.write("/var/lib/redisproxy-proxy/x/slow", "")
    unit.process.send_signal(how)
    unit.wait_to_hear("RELOADING=1", "READY=1", "WATCHDOG=1")
    assert not unit.watchdog_has_tripped()

    processes.freeze(unit.pid)
    wait_until(lambda: unit.watchdog_has_tripped(), "a hang trips it")
