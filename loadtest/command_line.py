"""What the benchmarks' command lines have in common."""

import argparse
import signal
import subprocess
import sys
from collections.abc import Callable

from loadtest.contenders import REDISPROXY
from loadtest.rig import BenchError, find_tool


def run(benchmark: Callable[[], None]) -> int:
    """The exit status."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the rig is taken down
    try:
        benchmark()
    except BenchError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def print_versions(*tools: str) -> None:
    for program in (REDISPROXY, *([find_tool(name)] for name in tools)):
        flag = "-v" if program[-1].endswith("haproxy") else "--version"
        version = subprocess.check_output([*program, flag], stderr=subprocess.STDOUT)
        print(version.decode().splitlines()[0], flush=True)


def positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return int(text)
