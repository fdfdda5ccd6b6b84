"""The benchmark's tables."""

import math
from collections.abc import Mapping, Sequence

from loadtest.contenders import BASELINE, Contender
from loadtest.measure import Figures, median
from loadtest.scenarios import (
    LARGER_VALUE,
    LATENCY_TARGET,
    LINEARITY_TARGET,
    MIB,
    SMALLER_VALUE,
    Scenario,
)

Results = Mapping[Contender, Sequence[Figures]]


def scenario_table(scenario: Scenario, results: Results) -> str:
    headings = ["", "requests/s", "p50 ms", "p99 ms", "p99.9 ms", "MB", "CPU µs", "min-max"]
    rows = [[*headings, f"of {BASELINE.name}", "must", "aim"]]
    for contender, rounds in results.items():
        figures, costs = median(rounds), [each.cpu_us for each in rounds]
        waits = (figures.p50_ms, figures.p99_ms, figures.p999_ms)
        rows.append(
            [
                contender.name,
                f"{figures.per_second:,.0f}",
                *("-" if math.isnan(wait) else f"{wait:.3f}" for wait in waits),
                f"{figures.megabytes:.0f}",
                f"{figures.cpu_us:.2f}",
                f"{min(costs):.2f}-{max(costs):.2f}",
                *_judged(scenario, contender, results),
            ]
        )
    return table(f"{scenario.title}, {scenario.clients} clients", rows)


def _judged(scenario: Scenario, contender: Contender, results: Results) -> list[str]:
    """The share of the baseline's CPU, or at a fixed rate of its p99, and the two verdicts."""
    if BASELINE not in results:
        return ["", "", ""]
    ours, theirs = median(results[contender]), median(results[BASELINE])
    ratio = ours.p99_ms / theirs.p99_ms if scenario.rate else ours.cpu_us / theirs.cpu_us
    targets = (LATENCY_TARGET if scenario.rate else scenario.must, scenario.aim)
    verdicts = (_verdict(ratio, t) if t and not contender.peer_tool else "" for t in targets)
    return [f"{'p99 ' * bool(scenario.rate)}{ratio:.2f}", *verdicts]


def linearity_table(smaller: Results, larger: Results) -> str:
    rows = [["", SMALLER_VALUE.title, LARGER_VALUE.title, "ratio", "target"]]
    for contender in smaller:
        low = median(smaller[contender]).cpu_us * MIB / SMALLER_VALUE.value_size
        high = median(larger[contender]).cpu_us * MIB / LARGER_VALUE.value_size
        verdict = _verdict(high / low, LINEARITY_TARGET)
        rows.append([contender.name, f"{low:.0f}", f"{high:.0f}", f"{high / low:.2f}", verdict])
    return table("Big values, SET and GET: CPU µs per MiB", rows)


def _verdict(ratio: float, target: float) -> str:
    return f"{target:.2f} {'met' if ratio <= target else 'MISSED'}"


def table(title: str, rows: Sequence[Sequence[str]]) -> str:
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(name_width), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    return "\n".join(["", title, *lines])
