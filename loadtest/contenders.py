"""The proxies that are compared, and how each is put in front of the servers."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import yaml

from loadtest.rig import HOST, Rig, Service, find_tool
from loadtest.scenarios import Scenario

REDISPROXY = (sys.executable, str(Path(__file__).resolve().parents[1] / "redisproxy.py"))

_SLOTS = 1024


@dataclass(frozen=True)
class Contender:
    name: str
    # Given the rig, the port to listen on, the servers' addresses and the load: the command line.
    configure: Callable[[Rig, int, Sequence[str], Scenario], list[str]]
    peer_tool: str | None = None  # the program of a peer; the targets are not for peers
    one_server: bool = False  # and a connection to it for each client

    def suits(self, scenario: Scenario) -> bool:
        return not self.one_server or (scenario.clients <= 1000 and scenario.groups <= 3)

    def start(self, rig: Rig, scenario: Scenario) -> Service:
        """Start it over servers of its own, since each contender places keys differently."""
        count = 1 if self.one_server else scenario.groups
        servers = [f"{HOST}:{rig.start_server().port}" for _ in range(count)]
        port = rig.free_port()
        core = rig.proxy_core if scenario.workers == 1 or self.peer_tool else None
        return rig.start(self.configure(rig, port, servers, scenario), port, core)


def _redisproxy(
    layout: str, rig: Rig, port: int, servers: Sequence[str], scenario: Scenario
) -> list[str]:
    edges = [_SLOTS * index // len(servers) for index in range(len(servers) + 1)]
    groups = [
        {"slots": [edges[index], edges[index + 1] - 1], "master": server}
        for index, server in enumerate(servers)
    ]
    cluster = {
        "addr": f"{HOST}:{port}",
        "workers": scenario.workers,
        "max_clients": max(10_000, 2 * scenario.clients),
        "layout": layout,
        "groups": groups,
    }
    return [*REDISPROXY, "proxy-server", "-c", save_settings(rig, port, {"cluster": cluster})]


def _twemproxy(rig: Rig, port: int, servers: Sequence[str], scenario: Scenario) -> list[str]:
    pool = {
        "listen": f"{HOST}:{port}",
        "redis": True,
        "backlog": 4096,
        "hash": "murmur",
        "distribution": "ketama",
        "servers": [f"{server}:1" for server in servers],
    }
    statistics = ["--stats-addr", HOST, "--stats-port", str(rig.free_port())]
    settings = save_settings(rig, port, {"bench": pool})
    return [find_tool("nutcracker"), "-c", settings, "-o", "/dev/stderr", *statistics]


def _haproxy(rig: Rig, port: int, servers: Sequence[str], scenario: Scenario) -> list[str]:
    """It understands nothing of Redis, so it shows what forwarding alone costs."""
    timeouts = [f"timeout {side} 60s" for side in ("connect", "client", "server")]
    lines = ["global", "nbthread 1", "maxconn 4000", "listen bench", "mode tcp", *timeouts]
    path = rig.folder / f"{port}.cfg"
    path.write_text("\n".join([*lines, f"bind {HOST}:{port}", f"server only {servers[0]}", ""]))
    return [find_tool("haproxy"), "-db", "-f", str(path)]


def save_settings(rig: Rig, port: int, settings: object) -> str:
    path = rig.folder / f"{port}.yml"
    path.write_text(yaml.safe_dump(settings))
    return str(path)


BASELINE = Contender("twemproxy", _twemproxy, peer_tool="nutcracker")
CONTENDERS = {
    contender.name: contender
    for contender in (
        BASELINE,
        Contender("haproxy", _haproxy, peer_tool="haproxy", one_server=True),
        Contender("db-per-slot", partial(_redisproxy, "db-per-slot")),
        Contender("flat", partial(_redisproxy, "flat")),
    )
}
