import json
import os
import re
import signal
import socket
import subprocess

import psutil
import pytest

from tests.support import processes
from tests.support.client import Client
from tests.support.ports import HOST, free_port_with, is_listening
from tests.support.scraping import fetch
from tests.support.up import CONSOLE_OFFSET, Up
from tests.support.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def up(tmp_path):
    started = []

    def up(*flags, port=None, **environment):
        started.append(Up(tmp_path, port or free_port_with(CONSOLE_OFFSET), flags, environment))
        return started[-1]

    yield up
    for each in started:
        processes.kill_group(each.process)


def test_it_prints_where_the_dashboard_is(up):
    cluster = up("--groups", 1, "--replicas", 0).ready()
    assert 'id="slot-map"' in fetch(re.search("http://(.*)/", cluster.output)[1], "/")


def test_a_new_folder_has_real_databases_and_the_known_pins(up):
    cluster = up("--replicas", 0).ready()
    builds = "local q = KEYS[1] .. ':default' return redis.call('rpush', q, 'm')"
    with Client(cluster.port) as client:
        client.pipeline([("SET", "k", 0), ("SELECT", 1), ("SET", "k", 1), ("SELECT", 0)])
        assert client.value("GET", "k") == b"0"
        assert client.value("EVAL", builds, 1, "dramatiq") == client.value(
            "LLEN", "dramatiq:default"
        )
        assert client.call("EVAL", builds, 1, "unpinned").startswith(b"-CROSSSLOT")


def fake_server(path, version, then="exit 1"):
    path.write_text(
        f'#!/bin/sh\n[ "$1" = --version ] && echo "Redis server v={version}" && exit\n{then}\n'
    )
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP", "SIGKILL"])
def test_any_end_leaves_no_process_and_keeps_the_data(up, name):
    first = up().ready()
    first.fill("kept")
    plan = first.plan
    assert len(plan["ports"]) == len(plan["replicas"]) == 3
    stored = json.loads((first.folder / "state.json").read_text())["groups"]
    assert [len(group["members"]) for group in stored.values()] == [1, 1, 1]
    assert first.stop(signal.Signals[name]) == (-9 if name == "SIGKILL" else 0)

    second = up(port=first.port).ready()
    assert second.holds(b"kept")
    assert second.plan == plan
    second.wait_for_replicas(3)


def test_the_shape_is_remembered_and_cannot_change(up):
    first = up("--groups", 2, "--layout", "flat").ready()
    first.fill("kept")
    first.stop()
    assert "made with --groups 2" in up("--groups", 3, port=first.port).refusal()
    assert "made with --layout flat" in up("--layout", "db-per-slot", port=first.port).refusal()
    assert "made with --replicas 1" in up("--replicas", 0, port=first.port).refusal()
    assert up("--dir", first.folder).ready().holds(b"kept")


def test_what_the_console_changed_outlasts_a_restart(up):
    first = up("--groups", 2, "--replicas", 0).ready()
    assert f"telnet {HOST} {first.port + CONSOLE_OFFSET}" in first.output
    assert first.plan["replicas"] == []
    first.fill("kept")
    leaving, staying = (f"{HOST}:{port}" for port in first.plan["ports"])
    first.ctl("drain", leaving)
    first.stop()

    second = up(port=first.port).ready()
    assert second.holds(b"kept")
    assert [group["master"]["address"] for group in second.ctl("group")["groups"]] == [staying]


def test_neighbours_start_at_once_and_stay_apart_on_loopback(up):
    port = free_port_with(CONSOLE_OFFSET, 2)
    clusters = [up(port=port), up(port=port + 1)]
    for cluster in clusters:
        cluster.ready().fill(cluster.port)
    for cluster in clusters:
        assert cluster.holds(b"%d" % cluster.port)
        sockets = [each for process in cluster.family for each in process.net_connections()]
        listening = {tuple(each.laddr) for each in sockets if each.status == psutil.CONN_LISTEN}
        servers = cluster.plan["ports"] + cluster.plan["replicas"]
        ports = (cluster.port, cluster.port + CONSOLE_OFFSET, cluster.web_port, *servers)
        assert listening == {(HOST, port) for port in ports}


def test_a_folder_serves_one_cluster_at_a_time(up):
    first = up("--groups", 1).ready()
    assert "in use by another `redisproxy up`" in up("--dir", first.folder).refusal()
    first.fill("still serving")


def test_a_port_in_use_is_named(up):
    first = up("--groups", 1).ready()
    [server_port] = first.plan["ports"]
    first.stop()
    for port, purpose in ((first.port, "the proxy"), (server_port, "server 1")):
        with socket.create_server((HOST, port)):
            assert f"{port} for {purpose}: it is already in use" in up(port=first.port).refusal()


def test_a_dead_server_is_reported_and_the_others_go_on(up):
    cluster = up().ready()
    os.kill(cluster.server_pid(1), signal.SIGKILL)
    wait_until(lambda: "was killed by signal 9" in cluster.output, "the death is reported")
    assert cluster.value("INCR", "k1") == 1
    assert cluster.stop() == 0


def test_a_dead_proxy_ends_the_cluster(up):
    cluster = up("--groups", 1).ready()
    server = cluster.server_pid(0)
    [proxy] = [p for p in cluster.family if "redisproxy: master" in processes.title(p.pid)]
    proxy.kill()
    assert cluster.process.wait(PATIENCE) == 1
    assert f"the proxy ({HOST}:{cluster.port}) was killed" in cluster.output
    assert not processes.is_running(server)


def test_a_request_in_flight_is_answered_before_the_servers_stop(up):
    cluster = up("--groups", 1, "--replicas", 0).ready()
    with Client(cluster.plan["ports"][0]) as server, Client(cluster.port) as client:
        server.value("CLIENT", "PAUSE", 60000, "WRITE")
        client.send(["INCR", "k1"])
        wait_until(lambda: int(server.info("clients")["blocked_clients"]), "the request is held")
        cluster.process.terminate()
        wait_until(lambda: not is_listening(cluster.port), "the proxy is stopping")
        server.value("CLIENT", "UNPAUSE")
        assert client.read() == b":1\r\n"
    assert cluster.process.wait(PATIENCE) == 0


def test_the_embedded_server_stands_in_and_stays_with_its_data(up, tmp_path):
    fake_server(tmp_path / "redis-server", "6.0.16")
    choice = {"PATH": str(tmp_path), "REDISPROXY_SERVER": ""}
    first = up("--groups", 1, **choice).ready()
    first.fill("kept")
    first.stop()

    newer = fake_server(tmp_path / "redis-server", "7.0.15")
    assert "written by Valkey" in up(port=first.port, REDISPROXY_SERVER=newer).refusal()
    assert up(port=first.port, **choice).ready().holds(b"kept")


def test_an_unusable_server_is_named(up, tmp_path):
    old = fake_server(tmp_path / "old", "5.0.7")
    broken = fake_server(tmp_path / "broken", "7.0.15", then="echo Bad file format; exit 1")
    assert "6.2 or newer" in up(REDISPROXY_SERVER=old).refusal()
    assert "/nowhere is not an executable" in up(REDISPROXY_SERVER="/nowhere").refusal()
    assert up(REDISPROXY_SERVER=broken).refusal().endswith("which ends: Bad file format")


def test_a_signal_during_the_start_stops_what_has_started(up, tmp_path):
    mute = fake_server(tmp_path / "mute", "7.0.15", then="exec sleep 600")
    cluster = up(REDISPROXY_SERVER=mute)
    wait_until((cluster.folder / "servers/3/server.log").exists, "the servers are starting")
    assert cluster.stop(signal.SIGINT) == 0
    assert cluster.output == ""


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("cluster.json", '{"version": 1, "lay', "is damaged"),
        ("cluster.json", '{"version": 99}', "has format 99"),
        ("proxy.yaml", "# somebody's own", "choose another --dir"),
    ],
)
def test_a_folder_that_is_not_understood_is_left_alone(up, tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    assert cause in up("--dir", tmp_path).refusal()
    assert (tmp_path / name).read_text() == content


@pytest.mark.parametrize("flag", ["--port=65536", "--groups=0", "--workers=many", "--layout=x"])
def test_a_bad_flag_is_named(tmp_path, flag):
    command = [*processes.REDISPROXY, "up", flag]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 2
    assert f"argument {flag.partition('=')[0]}" in result.stderr
