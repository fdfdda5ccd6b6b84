"""Run one scenario against the contenders in turns, and take the medians of the rounds."""

import csv
import os
import socket
import statistics
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from loadtest.contenders import Contender
from loadtest.rig import HOST, BenchError, Rig, Service, find_tool
from loadtest.scenarios import MIB, RANDOM_KEY, Scenario

_LOAD_SECONDS = 600
_OK = b"+OK\r\n"


class Figures(NamedTuple):
    per_second: float
    p99_ms: float
    cpu_us: float  # per request


def compare(
    scenario: Scenario, contenders: Sequence[Contender], rounds: int
) -> dict[Contender, list[Figures]]:
    """The figures of every round."""
    with Rig() as rig:
        proxies = {contender: contender.start(rig) for contender in contenders}
        for proxy in proxies.values():
            _fill(proxy.port, scenario)
            run_load(rig, proxy.port, scenario.resized(requests=scenario.requests // 10))  # warm up

        results: dict[Contender, list[Figures]] = {contender: [] for contender in contenders}
        for number in range(rounds):
            first = number % len(contenders)
            for contender in (*contenders[first:], *contenders[:first]):
                results[contender].append(_measure(rig, proxies[contender], scenario))
        return results


def median(rounds: Sequence[Figures]) -> Figures:
    return Figures(*map(statistics.median, zip(*rounds, strict=True)))


def run_load(rig: Rig, port: int, scenario: Scenario) -> list[dict[str, str]]:
    """redis-benchmark's row for each command. It exits with a failure at the first error reply."""
    options = {
        "-h": HOST,
        "-p": port,
        "-n": scenario.requests,
        "-c": scenario.clients,
        "-P": scenario.pipeline,
        "-d": scenario.value_size,
        "-r": scenario.keys,
    }
    words = [str(word) for option in options.items() for word in option]
    try:
        done = subprocess.run(
            [find_tool("redis-benchmark"), "--csv", *words, *scenario.commands],
            capture_output=True,
            text=True,
            timeout=_LOAD_SECONDS,
            preexec_fn=lambda: os.sched_setaffinity(0, {rig.load_core}),
        )
    except subprocess.TimeoutExpired:
        raise BenchError(f"{scenario.title}: no result after {_LOAD_SECONDS} s") from None
    rows = list(csv.DictReader(done.stdout.splitlines()))
    if done.returncode or not rows or "Error from server" in done.stderr:
        raise BenchError(f"{scenario.title}: requests failed:\n{done.stderr.strip()}")
    return rows


def _measure(rig: Rig, proxy: Service, scenario: Scenario) -> Figures:
    before = proxy.cpu_seconds()
    rows = run_load(rig, proxy.port, scenario)
    spent = proxy.cpu_seconds() - before
    return Figures(
        per_second=statistics.harmonic_mean(float(row["rps"]) for row in rows),
        p99_ms=max(float(row["p99_latency_ms"]) for row in rows),
        cpu_us=spent * 1e6 / (scenario.requests * len(rows)),
    )


def _fill(port: int, scenario: Scenario) -> None:
    """Store every key, so that each read finds a value."""
    key = RANDOM_KEY.replace("__rand_int__", "%012d").encode()
    head = b"*3\r\n$3\r\nSET\r\n$%d\r\n%b\r\n" % (len(key % 0), key)
    value = b"$%d\r\n%b\r\n" % (scenario.value_size, b"x" * scenario.value_size)
    step = max(1, MIB // (len(head) + len(value)))
    with socket.create_connection((HOST, port), timeout=60) as link, link.makefile("rb") as replies:
        for first in range(0, scenario.keys, step):
            numbers = range(first, min(first + step, scenario.keys))
            link.sendall(b"".join(head % number + value for number in numbers))
            for _ in numbers:
                if (reply := replies.readline()) != _OK:
                    raise BenchError(f"{scenario.title}: SET was answered with {reply!r}")
