"""What a transaction that writes in two groups costs, beside another checkout if one is given."""

import argparse
import os
import selectors
import socket
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

from core.cluster.layout import Layout
from core.cluster.slots import SLOT_COUNT
from core.protocol.resp import pack
from loadtest.command_line import positive, print_versions, run
from loadtest.contenders import REDISPROXY, save_settings
from loadtest.report import table
from loadtest.rig import HOST, BenchError, Rig

_LIMIT = 1.5
_CLIENTS = (1, 20)
_TAGS = ("k1", "user:7")  # one in each half of the slots


class Cost(NamedTuple):
    """Microseconds for each transaction."""

    elapsed: float
    proxy_cpu: float
    servers_cpu: float


class Cluster:
    """A proxy with one worker, over two servers of its own."""

    def __init__(self, rig: Rig, program: str, layout: Layout) -> None:
        self._servers = [rig.start_server(), rig.start_server()]
        port, half = rig.free_port(), SLOT_COUNT // 2
        groups = [
            {"slots": [at * half, (at + 1) * half - 1], "master": f"{HOST}:{server.port}"}
            for at, server in enumerate(self._servers)
        ]
        cluster = {"addr": f"{HOST}:{port}", "workers": 1, "layout": layout.value, "groups": groups}
        settings = save_settings(rig, port, {"cluster": cluster})
        command = [sys.executable, program, "proxy-server", "-c", settings]
        self._proxy = rig.start(command, port, rig.proxy_core)
        self._counts = {
            rig.enter_context(socket.create_connection((HOST, port), 30)): 0
            for _ in range(max(_CLIENTS))
        }

    def measure(self, clients: int, count: int) -> Cost:
        before = self._clocks()
        self._transfer(list(self._counts)[: min(clients, count)], count)
        return Cost(*((b - a) / count * 1e6 for a, b in zip(before, self._clocks(), strict=True)))

    def _clocks(self) -> tuple[float, float, float]:
        servers = sum(server.cpu_seconds() for server in self._servers)
        return time.monotonic(), self._proxy.cpu_seconds(), servers

    def _transfer(self, clients: list[socket.socket], count: int) -> None:
        """Each client sends a whole transaction, and the next when it has checked the reply."""
        with selectors.DefaultSelector() as selector:
            awaited = {sock: self._send(sock) for sock in clients}
            for sock in clients:
                selector.register(sock, selectors.EVENT_READ, sock)
            count -= len(clients)
            while awaited:
                if not (ready := selector.select(30)):
                    raise BenchError("a transaction got no answer")
                for sock in (key.data for key, _ in ready):
                    expected, got = awaited.pop(sock), sock.recv(1024)
                    if not (got and expected.startswith(got)):
                        raise BenchError(f"a client expected {expected!r} and got {got!r}")
                    if got != expected:
                        awaited[sock] = expected[len(got) :]
                    elif count > 0:
                        awaited[sock], count = self._send(sock), count - 1

    def _send(self, sock: socket.socket) -> bytes:
        """Returns the replies that are due."""
        done = self._counts[sock] = self._counts[sock] + 1
        giver, taker = (f"{{{tag}}}:{sock.fileno()}" for tag in _TAGS)
        commands = (pack("MULTI"), pack("DECRBY", giver, 1), pack("INCRBY", taker, 1), pack("EXEC"))
        sock.sendall(b"".join(commands))
        return b"+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n:-%d\r\n:%d\r\n" % (done, done)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m loadtest.transactions", description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, built like this one")
    parser.add_argument("--count", type=positive, default=1000, help="a round; default: 1000")
    parser.add_argument("--rounds", type=positive, default=7, help="default: 7")
    arguments = parser.parse_args()
    return run(lambda: _report(arguments.against, arguments.count, arguments.rounds))


def _report(against: Path | None, count: int, rounds: int) -> None:
    programs = [REDISPROXY[-1]]
    if against is not None:
        if not (other := against.resolve() / "redisproxy.py").exists():
            raise BenchError(f"{against} is no checkout: it has no redisproxy.py")
        programs.append(str(other))
    print_versions("redis-server")
    rows = [["", "elapsed", "proxy's CPU", "servers' CPU", "all CPU", "limit" * bool(against)]]
    with Rig() as rig:
        os.sched_setaffinity(0, {rig.load_core})
        for layout in Layout:
            clusters = [Cluster(rig, program, layout) for program in programs]
            for clients in _CLIENTS:
                turns = [[c.measure(clients, count) for c in clusters] for _ in range(1 + rounds)]
                rows.append([f"{layout.value}, {clients} at a time", *_cells(turns[1:])])
    shares = ", and as a share of the other checkout's" * bool(against)
    print(table(f"µs for each transaction{shares}", rows))


def _cells(turns: list[list[Cost]]) -> list[str]:
    """Medians of the rounds. The limit is for the time that passes and for all CPU."""
    figures = [[(*cost, cost.proxy_cpu + cost.servers_cpu) for cost in turn] for turn in turns]
    ours = [statistics.median(turn[0][at] for turn in figures) for at in range(4)]
    if len(turns[0]) == 1:
        return [*(f"{figure:.0f}" for figure in ours), ""]
    shares = [statistics.median(a[at] / b[at] for a, b in figures) for at in range(4)]
    cells = [f"{figure:.0f} ({share:.2f})" for figure, share in zip(ours, shares, strict=True)]
    return [*cells, f"{_LIMIT} {'met' if max(shares[0], shares[3]) <= _LIMIT else 'MISSED'}"]


if __name__ == "__main__":
    sys.exit(main())
