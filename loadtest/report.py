"""The benchmark's tables."""

from collections.abc import Mapping, Sequence

from loadtest.contenders import BASELINE, Contender
from loadtest.measure import Figures, median
from loadtest.scenarios import LARGER_VALUE, LINEARITY_TARGET, MIB, SMALLER_VALUE, Scenario

Results = Mapping[Contender, Sequence[Figures]]


def scenario_table(scenario: Scenario, results: Results) -> str:
    rows = [["", "requests/s", "p99 ms", "CPU µs", "min-max", f"of {BASELINE.name}", "target"]]
    for contender, rounds in results.items():
        figures, costs = median(rounds), [each.cpu_us for each in rounds]
        share = verdict = ""
        if BASELINE in results:
            ratio = figures.cpu_us / median(results[BASELINE]).cpu_us
            share = f"{ratio:.2f}"
            if scenario.target and not contender.peer_tool:
                verdict = _verdict(ratio, scenario.target)
        rows.append(
            [
                contender.name,
                f"{figures.per_second:,.0f}",
                f"{figures.p99_ms:.2f}",
                f"{figures.cpu_us:.2f}",
                f"{min(costs):.2f}-{max(costs):.2f}",
                share,
                verdict,
            ]
        )
    return table(f"{scenario.title}, {scenario.clients} clients", rows)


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
