"""What clients with large requests or replies cost the others, beside a plain server."""

import argparse
import multiprocessing
import os
import selectors
import socket
import statistics
import sys
import time
from contextlib import ExitStack, suppress
from multiprocessing.sharedctypes import Synchronized

from core.protocol.resp import OK, pack
from loadtest.command_line import positive, print_versions, run
from loadtest.contenders import REDISPROXY, save_settings
from loadtest.report import table
from loadtest.rig import HOST, BenchError, Rig, Service

_MB = 2**20
_WAIT_TARGET_MS = 10
_GROWTH_TARGET_MB = 30
_SETTLE_SECONDS = 15
_PATIENCE_SECONDS = 60
_PLAIN = "plain server"
_LIMITS = {
    "proto-max-bulk-len": (_MB, 512 * _MB),  # lowered, and as by default
    "client-query-buffer-limit": (_MB, 1024 * _MB),
}


class Client:
    def __init__(self, stack: ExitStack, port: int) -> None:
        self.sock = stack.enter_context(socket.create_connection((HOST, port), _PATIENCE_SECONDS))
        self.stream = stack.enter_context(self.sock.makefile("rb"))

    def expect(self, reply: bytes) -> None:
        if (got := self.stream.read(len(reply))) != reply:
            raise BenchError(f"a client expected {reply[:40]!r} and got {got[:100]!r}")

    def call(self, request: bytes, reply: bytes = OK) -> None:
        self.sock.sendall(request)
        self.expect(reply)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m loadtest.neighbours", description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="of each load; default: 5")
    parser.add_argument("--fetchers", type=positive, default=30, help="of 5 MB; default: 30")
    parser.add_argument("--visitors", type=positive, default=40, help="with 8 MB; default: 40")
    arguments = parser.parse_args()
    if not 0.1 <= arguments.seconds <= 3600:
        parser.error("--seconds must be between 0.1 and 3600")
    return run(lambda: _report(arguments.seconds, arguments.fetchers, arguments.visitors))


def _report(seconds: float, fetchers: int, visitors: int) -> None:
    print_versions("redis-server")
    with Rig() as rig:
        server = rig.start_server()
        os.sched_setaffinity(0, {rig.load_core})
        rows = [["", "fetchers", "median ms", "p99 ms", "fetched MB/s", "target"]]
        for name, service in ((_PLAIN, server), ("redisproxy", _start_proxy(rig, server))):
            for reconnects in (False, True):
                waits, rate = _waits_beside_fetchers(service.port, seconds, fetchers, reconnects)
                median, p99 = statistics.median(waits), sorted(waits)[len(waits) * 99 // 100]
                figures = f"{median:.2f}", f"{p99:.2f}", f"{rate:,.0f}"
                verdict = _verdict(name, median, _WAIT_TARGET_MS)
                rows.append([name, "reconnect" if reconnects else "stay", *figures, verdict])
        print(table(f"A small GET, while {fetchers} clients fetch one value of 5 MB", rows))

        rows = [["", "MB before", "when all are served", "after", "seconds", "target"]]
        for name, service in ((_PLAIN, server), ("redisproxy", _start_proxy(rig, server))):
            before, peak, after, took = _memory_around_visit(service, visitors)
            sizes = (f"{size:.0f}" for size in (before, peak, after))
            verdict = _verdict(name, after - before, _GROWTH_TARGET_MB)
            rows.append([name, *sizes, f"{took:.1f}", verdict])
        print(table(f"Memory, when {visitors} clients write and read 8 MB each and leave", rows))

        rows = [["", "limit", "its sender gets", "others' writes", "failed", "target"]]
        for name, service in ((_PLAIN, server), ("redisproxy", _start_proxy(rig, server))):
            for limit in _LIMITS:
                answer, writes, failed = _writes_beside_refusals(service.port, server.port, limit)
                verdict = _verdict(name, failed, 0)
                rows.append([name, limit, answer, f"{writes:,}", str(failed), verdict])
        print(table("Requests of 2 MB, where the server's limit is 1 MB", rows))


def _verdict(name: str, figure: float, target: int) -> str:
    return "" if name == _PLAIN else f"{target} {'met' if figure <= target else 'MISSED'}"


def _start_proxy(rig: Rig, server: Service) -> Service:
    port = rig.free_port()
    groups = [{"slots": [0, 1023], "master": f"{HOST}:{server.port}"}]
    settings = {"cluster": {"addr": f"{HOST}:{port}", "workers": 1, "groups": groups}}
    command = [*REDISPROXY, "proxy-server", "-c", save_settings(rig, port, settings)]
    return rig.start(command, port, rig.proxy_core)


def _bulk(value: bytes) -> bytes:
    return b"$%d\r\n%b\r\n" % (len(value), value)


def _waits_beside_fetchers(
    port: int, seconds: float, fetchers: int, reconnects: bool
) -> tuple[list[float], float]:
    """The small reader's waits in ms, and the fetchers' MB a second."""
    with ExitStack() as stack:
        reader, value, waits = Client(stack, port), os.urandom(5 * _MB), []
        reader.call(pack("SET", "small", "v"))
        Client(stack, port).call(pack("SET", "large", value))
        fetched, end = multiprocessing.Value("q", 0), time.monotonic() + seconds
        load = multiprocessing.Process(
            target=_fetch, args=(port, fetchers, len(_bulk(value)), reconnects, end, fetched)
        )
        load.start()
        stack.callback(load.kill)
        while (began := time.monotonic()) < end:
            reader.call(pack("GET", "small"), _bulk(b"v"))
            waits.append(1000 * (time.monotonic() - began))
            time.sleep(0.005)
        load.join(_PATIENCE_SECONDS)
        if load.exitcode != 0:
            raise BenchError("a client did not get the large value")
        return waits, fetched.value / _MB / seconds


def _fetch(
    port: int, count: int, size: int, reconnects: bool, end: float, fetched: "Synchronized[int]"
) -> None:
    """In a process of its own, so that the small reader does not wait for it."""
    selector, buffer = selectors.DefaultSelector(), bytearray(_MB)
    missing: dict[socket.socket, int] = {}

    def ask(sock: socket.socket | None = None) -> None:
        if sock is None:
            sock = socket.create_connection((HOST, port), _PATIENCE_SECONDS)
            selector.register(sock, selectors.EVENT_READ, sock)
        sock.sendall(pack("GET", "large"))
        missing[sock] = size

    for _ in range(count):
        ask()
    while time.monotonic() < end:
        for key, _ in selector.select(0.1):
            sock, received = key.data, key.data.recv_into(buffer)
            if not received or (missing[sock] == size and not buffer.startswith(b"$")):
                sys.exit(1)
            fetched.value += received
            missing[sock] -= received
            if missing[sock] == 0 and reconnects:
                del missing[sock]
                selector.unregister(sock)
                sock.close()
                ask()
            elif missing[sock] == 0:
                ask(sock)


def _memory_around_visit(service: Service, visitors: int) -> tuple[float, float, float, float]:
    """MB before, during and after, and the seconds until it was within the target or gave up."""
    value = os.urandom(8 * _MB)
    with ExitStack() as stack:
        clients = [Client(stack, service.port) for _ in range(visitors)]
        clients[0].call(pack("SET", "small", "v"))
        before = service.resident_bytes() / _MB
        request = memoryview(pack("SET", "visit", value))
        for start in range(0, len(request), _MB):  # all at once
            for client in clients:
                client.sock.sendall(request[start : start + _MB])
        for client in clients:
            client.sock.sendall(pack("GET", "visit"))
        peak = 0.0
        for client in clients:
            client.expect(OK + _bulk(value))
            peak = max(peak, service.resident_bytes() / _MB)
        clients[0].call(pack("DEL", "visit"), b":1\r\n")
    left = time.monotonic()
    while True:
        after, took = service.resident_bytes() / _MB, time.monotonic() - left
        if after - before <= _GROWTH_TARGET_MB or took >= _SETTLE_SECONDS:
            return before, peak, after, took
        time.sleep(0.1)


def _writes_beside_refusals(port: int, server_port: int, limit: str) -> tuple[str, int, int]:
    """What the sender gets, and of the writes that others make meanwhile, all and the failed."""
    request, lowered, usual = pack("SET", "refused", bytes(2 * _MB)), *_LIMITS[limit]
    answer, replies = b"", []
    with ExitStack() as stack:
        operator = Client(stack, server_port)
        operator.call(pack("CONFIG", "SET", limit, lowered))
        writers = [Client(stack, port) for _ in range(10)]
        for _ in range(20):
            sender, answer = Client(stack, port), b""
            with suppress(ConnectionError):
                sender.sock.sendall(request)
            for writer in writers:
                writer.sock.sendall(pack("INCR", "count") * 50)
            replies += [writer.stream.readline() for writer in writers for _ in range(50)]
            with suppress(ConnectionError):
                answer = sender.stream.readline()
        operator.call(pack("CONFIG", "SET", limit, usual))
    failed = sum(not reply.startswith(b":") for reply in replies)
    return answer[1:41].strip().decode() or "a closed connection", len(replies), failed


if __name__ == "__main__":
    sys.exit(main())
