"""Compare the proxy's CPU per request with its peers'. docs/performance.md gives the method."""

import argparse
import signal
import subprocess
import sys

from loadtest.contenders import CONTENDERS, REDISPROXY
from loadtest.measure import compare
from loadtest.report import linearity_table, scenario_table
from loadtest.rig import BenchError, find_tool
from loadtest.scenarios import LARGER_VALUE, SCENARIOS, SMALLER_VALUE

_LINEARITY = "big-values"


def main() -> int:
    arguments = _parser().parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the rig is taken down
    try:
        _run(arguments)
    except BenchError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _run(arguments: argparse.Namespace) -> None:
    contenders = [CONTENDERS[name] for name in dict.fromkeys(arguments.contenders)]
    peers = [contender.peer_tool for contender in contenders if contender.peer_tool]
    tools = [find_tool(name) for name in ("redis-server", "redis-benchmark", *peers)]
    for program in (REDISPROXY, *([tool] for tool in tools)):
        version = subprocess.check_output([*program, "--version"], stderr=subprocess.STDOUT)
        print(version.decode().splitlines()[0])
    print(f"Rounds: {arguments.rounds}. Figures are medians; CPU is the proxy's alone.", flush=True)

    for name in [*SCENARIOS, _LINEARITY] if "all" in arguments.scenarios else arguments.scenarios:
        if name != _LINEARITY:
            scenario = SCENARIOS[name].resized(arguments.requests, arguments.keys)
            results = compare(scenario, contenders, arguments.rounds)
            print(scenario_table(scenario, results), flush=True)
        elif ours := [contender for contender in contenders if not contender.peer_tool]:
            smaller = compare(SMALLER_VALUE, ours, arguments.rounds)
            larger = compare(LARGER_VALUE, ours, arguments.rounds)
            print(linearity_table(smaller, larger), flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m loadtest.bench", description=__doc__)
    parser.add_argument(
        "--scenarios",
        nargs="+",
        choices=[*SCENARIOS, _LINEARITY, "all"],
        default=["pipeline", _LINEARITY],
        help=f"default: pipeline {_LINEARITY}",
    )
    parser.add_argument(
        "--contenders", nargs="+", choices=CONTENDERS, default=CONTENDERS, help="default: all"
    )
    parser.add_argument("--rounds", type=_positive, default=5, help="default: 5")
    parser.add_argument(
        "--requests", type=_positive, help=f"of each command in a round; not for {_LINEARITY}"
    )
    parser.add_argument("--keys", type=_positive, help=f"distinct keys; not for {_LINEARITY}")
    return parser


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
