"""Run the locustfile headless, against a cluster of its own or a given address."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from loadtest.command_line import positive, run
from loadtest.contenders import REDISPROXY
from loadtest.report import table
from loadtest.rig import HOST, BenchError, free_port

_SAMPLES = 10
_GRACE_SECONDS = 120


class Target(NamedTuple):
    address: str
    console: str | None
    pid: int | None  # of `redisproxy up`, whose processes can be measured


@contextmanager
def _local_cluster(layout: str) -> Iterator[Target]:
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="loadtest-") as folder:
        command = [*REDISPROXY, "up", "--port", str(port), "--dir", folder, "--layout", layout]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as up:
            try:
                for line in up.stdout or ():
                    if console := re.search(r"ctl --addr (\S+)", line):
                        yield Target(f"{HOST}:{port}", console[1], up.pid)
                        return
                raise BenchError("`redisproxy up` did not start")
            finally:
                up.terminate()


def _ctl(target: Target, *words: str) -> Any:
    command = [*REDISPROXY, "ctl", "--addr", str(target.console), "--json", *words]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise BenchError(f"`{' '.join(words)}` failed: {done.stdout}{done.stderr}")
    return json.loads(done.stdout)


def _migrate(target: Target) -> None:
    """Half of the first range goes to another master, and back."""
    groups = _ctl(target, "group")["groups"]
    (first, last), home = groups[0]["slots"], groups[0]["master"]["address"]
    others = [group["master"]["address"] for group in groups if group["master"]["address"] != home]
    if not others:
        raise BenchError("--migrate needs two groups")
    for master in (others[0], home):
        _ctl(target, "migrate", str(first), str((first + last) // 2), master)


def _promote(target: Target) -> None:
    for group in _ctl(target, "group")["groups"]:
        for replica in (each for each in group["replicas"] if each["state"] == "synced"):
            _ctl(target, "promote", replica["address"], "as", group["master"]["address"])
            return
    raise BenchError("--promote needs a replica in sync")


def _footprint(pid: int) -> list[str]:
    """Megabytes and descriptors of the workers together, the master, and the config server."""
    titles = {p: " ".join(p.cmdline()) for p in psutil.Process(pid).children(recursive=True)}
    cells = []
    for role in ("worker", "master", "config-server"):
        own = [process for process, title in titles.items() if f"redisproxy: {role}" in title]
        megabytes = sum(process.memory_info().rss for process in own) / 2**20
        cells += [f"{megabytes:.1f}", str(sum(process.num_fds() for process in own))]
    return cells


def _drive(arguments: argparse.Namespace, target: Target) -> None:
    command = [
        *(sys.executable, "-m", "locust", "-f", str(Path(__file__).with_name("locustfile.py"))),
        *("--headless", "--only-summary", "--host", target.address, "--html", arguments.report),
        *("-u", str(arguments.users), "-r", str(arguments.users), "-t", str(arguments.seconds)),
        *("--stop-timeout", "10"),
    ]
    events: dict[int, tuple[bool, Callable[[Target], None]]] = {
        3: (arguments.migrate, _migrate),
        6: (arguments.promote, _promote),
    }
    rows = [["second", "workers MB", "fds", "master MB", "fds", "config MB", "fds"]]
    with subprocess.Popen(
        command, env=os.environ | {"LOADTEST_RATE": str(arguments.rate)}
    ) as locust:
        try:
            began = time.monotonic()
            for sample in range(1, _SAMPLES + 1):
                with suppress(subprocess.TimeoutExpired):
                    locust.wait(began + arguments.seconds * sample / _SAMPLES - time.monotonic())
                if target.pid:
                    rows.append([f"{time.monotonic() - began:.0f}", *_footprint(target.pid)])
                if sample in events and events[sample][0]:
                    events[sample][1](target)
            locust.wait(_GRACE_SECONDS)
        finally:
            locust.kill()
    if target.pid:
        print(table("Memory and descriptors", rows))
    print(f"\nThe report is in {arguments.report}")
    if locust.returncode:
        raise BenchError("requests failed, or read wrong values; see above")


def _run(arguments: argparse.Namespace) -> None:
    if arguments.addr and (arguments.migrate or arguments.promote) and not arguments.console:
        raise BenchError("--migrate and --promote need --console beside --addr")
    with ExitStack() as stack:
        given = Target(arguments.addr, arguments.console, None)
        _drive(
            arguments,
            given if given.address else stack.enter_context(_local_cluster(arguments.layout)),
        )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m loadtest.loadtest", description=__doc__)
    parser.add_argument("--addr", help="a running proxy; REDISCLI_AUTH may hold its password")
    parser.add_argument("--console", help="its config server, for --migrate and --promote")
    parser.add_argument("--layout", default="db-per-slot", help="of the local cluster")
    parser.add_argument("--seconds", type=positive, default=60, help="default: 60")
    parser.add_argument("--users", type=positive, default=40, help="default: 40")
    parser.add_argument("--rate", type=positive, default=20, help="tasks a second for each user")
    parser.add_argument("--migrate", action="store_true", help="move slots out and back, mid-run")
    parser.add_argument("--promote", action="store_true", help="promote a replica, mid-run")
    parser.add_argument("--report", default="loadtest-report.html", help="default: %(default)s")
    arguments = parser.parse_args()
    return run(lambda: _run(arguments))


if __name__ == "__main__":
    sys.exit(main())
