"""Real etcd members."""

import json
import urllib.request

from tests.support.ports import HOST, free_port
from tests.support.service import Service
from tests.support.tools import require_tool

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class EtcdMember(Service):
    def __init__(self, directory, peer_port, peer_ports):
        super().__init__(directory)
        self.url = f"http://{self.address}"
        self._binary = require_tool("etcd")
        self._peer_port = peer_port
        self._peer_ports = peer_ports

    def command(self):
        peer_url = f"http://{HOST}:{self._peer_port}"
        everyone = ",".join(f"m{port}=http://{HOST}:{port}" for port in self._peer_ports)
        return [
            *(self._binary, "--name", f"m{self._peer_port}", "--data-dir", "data"),
            *("--listen-client-urls", self.url, "--advertise-client-urls", self.url),
            *("--listen-peer-urls", peer_url, "--initial-advertise-peer-urls", peer_url),
            *("--initial-cluster", everyone, "--heartbeat-interval", 50, "--election-timeout", 500),
        ]

    def is_ready(self):
        try:
            return "header" in self.post("kv/range", {"key": "AA=="})
        except OSError:
            return False

    def is_leader(self):
        status = self.post("maintenance/status", {})
        return status["leader"] == status["header"]["member_id"]

    def post(self, path, request):
        with _DIRECT.open(f"{self.url}/v3/{path}", json.dumps(request).encode(), 2) as response:
            return json.load(response)


def start_etcd(lab, size):
    ports = [free_port() for _ in range(size)]
    members = [lab.add(EtcdMember, peer_port=port, peer_ports=ports).launch() for port in ports]
    return [member.wait_until_ready() for member in members]
