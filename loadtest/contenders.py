"""The proxies that are compared, and how each is put in front of the servers."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import yaml

from loadtest.rig import HOST, Rig, Service, find_tool

REDISPROXY = (sys.executable, str(Path(__file__).resolve().parents[1] / "redisproxy.py"))

_SLOTS = 1024
_SERVERS = 3


@dataclass(frozen=True)
class Contender:
    name: str
    # Given the rig, the port to listen on and the servers' addresses: the command line.
    configure: Callable[[Rig, int, Sequence[str]], list[str]]
    peer_tool: str | None = None  # the program of a peer; the targets are not for peers

    def start(self, rig: Rig) -> Service:
        """Start it over servers of its own, since each contender places keys differently."""
        servers = [f"{HOST}:{rig.start_server().port}" for _ in range(_SERVERS)]
        port = rig.free_port()
        return rig.start(self.configure(rig, port, servers), port, rig.proxy_core)


def _redisproxy(layout: str, rig: Rig, port: int, servers: Sequence[str]) -> list[str]:
    edges = [_SLOTS * index // len(servers) for index in range(len(servers) + 1)]
    groups = [
        {"slots": [edges[index], edges[index + 1] - 1], "master": server}
        for index, server in enumerate(servers)
    ]
    cluster = {"addr": f"{HOST}:{port}", "workers": 1, "layout": layout, "groups": groups}
    return [*REDISPROXY, "proxy-server", "-c", save_settings(rig, port, {"cluster": cluster})]


def _twemproxy(rig: Rig, port: int, servers: Sequence[str]) -> list[str]:
    pool = {
        "listen": f"{HOST}:{port}",
        "redis": True,
        "hash": "murmur",
        "distribution": "ketama",
        "servers": [f"{server}:1" for server in servers],
    }
    statistics = ["--stats-addr", HOST, "--stats-port", str(rig.free_port())]
    settings = save_settings(rig, port, {"bench": pool})
    return [find_tool("nutcracker"), "-c", settings, "-o", "/dev/stderr", *statistics]


def save_settings(rig: Rig, port: int, settings: object) -> str:
    path = rig.folder / f"{port}.yml"
    path.write_text(yaml.safe_dump(settings))
    return str(path)


BASELINE = Contender("twemproxy", _twemproxy, peer_tool="nutcracker")
CONTENDERS = {
    contender.name: contender
    for contender in (
        BASELINE,
        Contender("db-per-slot", partial(_redisproxy, "db-per-slot")),
        Contender("flat", partial(_redisproxy, "flat")),
    )
}
