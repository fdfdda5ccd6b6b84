"""Compare the proxy's CPU per request with its peers'. docs/performance.md gives the method."""

import argparse
import sys

from loadtest.command_line import positive, print_versions, run
from loadtest.contenders import CONTENDERS
from loadtest.measure import compare
from loadtest.report import linearity_table, scenario_table
from loadtest.scenarios import LARGER_VALUE, SCENARIOS, SMALLER_VALUE

_LINEARITY = "big-values"
_DEFAULTS = [name for name, scenario in SCENARIOS.items() if scenario.must]


def main() -> int:
    arguments = _parser().parse_args()
    return run(lambda: _run(arguments))


def _run(arguments: argparse.Namespace) -> None:
    contenders = [CONTENDERS[name] for name in dict.fromkeys(arguments.contenders)]
    peers = [contender.peer_tool for contender in contenders if contender.peer_tool]
    print_versions("redis-server", "redis-benchmark", *peers)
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
        default=_DEFAULTS,
        help=f"default: {' '.join(_DEFAULTS)}",
    )
    parser.add_argument(
        "--contenders", nargs="+", choices=CONTENDERS, default=CONTENDERS, help="default: all"
    )
    parser.add_argument("--rounds", type=positive, default=5, help="default: 5")
    parser.add_argument(
        "--requests", type=positive, help=f"of each command in a round; not for {_LINEARITY}"
    )
    parser.add_argument("--keys", type=positive, help=f"distinct keys; not for {_LINEARITY}")
    return parser


if __name__ == "__main__":
    sys.exit(main())
