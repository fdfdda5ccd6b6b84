"""Run one scenario against the contenders in turns, and take the medians of the rounds."""

import csv
import math
import os
import socket
import statistics
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from loadtest.contenders import Contender
from loadtest.paced import paced_waits
from loadtest.rig import HOST, BenchError, Rig, Service, find_tool
from loadtest.scenarios import MIB, RANDOM_KEY, Scenario

_LOAD_SECONDS = 600
_OK = b"+OK\r\n"


class Figures(NamedTuple):
    per_second: float
    p50_ms: float
    p99_ms: float
    p999_ms: float  # only at a fixed rate
    cpu_us: float  # per request
    megabytes: float  # resident, after the round


def compare(
    scenario: Scenario, contenders: Sequence[Contender], rounds: int
) -> dict[Contender, list[Figures]]:
    """The figures of every round."""
    with Rig() as rig:
        contenders = [contender for contender in contenders if contender.suits(scenario)]
        proxies = {contender: contender.start(rig, scenario) for contender in contenders}
        warm_up = scenario.resized(max(scenario.requests // 10, scenario.clients))
        for proxy in proxies.values():
            _fill(proxy.port, scenario)
            _measure(rig, proxy, warm_up)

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
        "-k": int(not scenario.reconnects),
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
    if scenario.rate:
        waits = sorted(paced_waits(rig, proxy.port, scenario))
        p50, p99, p999 = (1000 * waits[int(len(waits) * share)] for share in (0.5, 0.99, 0.999))
        per_second, requests = float(scenario.rate), len(waits)
    else:
        rows = run_load(rig, proxy.port, scenario)
        p50, p99 = (max(float(row[f"p{n}_latency_ms"]) for row in rows) for n in (50, 99))
        per_second = statistics.harmonic_mean(float(row["rps"]) for row in rows)
        p999, requests = math.nan, scenario.requests * len(rows)
    cpu_us = (proxy.cpu_seconds() - before) * 1e6 / requests
    return Figures(per_second, p50, p99, p999, cpu_us, proxy.resident_bytes() / MIB)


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
