"""The drill's figures, as Markdown."""

from statistics import median

from tests.drill import singles
from tests.drill.plan import EVENTS
from tests.drill.singles import MASTER_FAULTS, PROMOTE
from tests.drill.stage import DOWN_TIME

_GOALS = {PROMOTE: 0.2} | dict.fromkeys(MASTER_FAULTS, DOWN_TIME + 1)
_COLUMNS = ("Event", "Times", "In a migration", "Median outage", "Longest")


def report(rounds):
    outcomes = [one for played in rounds for one in played.outcomes if one.outage is not None]
    single, several = [], []
    for kind in EVENTS:
        if not (found := [outcome for outcome in outcomes if outcome.kind == kind]):
            continue
        if kind == PROMOTE or kind in singles.FAULTS:
            single.append([*_outages(kind, found), _misses(kind, found), _sum(found, "errors")])
        else:
            several.append(
                [*_outages(kind, found), _sum(found, "in_window"), _sum(found, "rescued")]
            )
    return "\n".join(
        [
            *_table((*_COLUMNS, "Over the goal", "Errors"), single),
            *_table((*_COLUMNS, "Writes lost in a window", "In a rescue file"), several),
            "",
            summary(rounds),
        ]
    )


def summary(rounds):
    outcomes = [outcome for played in rounds for outcome in played.outcomes]
    in_window, rescued = _sum(outcomes, "in_window"), _sum(outcomes, "rescued")
    written, unexcused = _sum(rounds, "written"), _sum(rounds, "unexcused")
    oldest = max((outcome.oldest_loss for outcome in outcomes), default=0)
    failures = sum(len(played.failures) for played in rounds)
    return (
        f"{_sum(rounds, 'faults')} faults and {_sum(rounds, 'migrations')} migrations in"
        f" {_sum(rounds, 'seconds'):.0f} s of rounds; {_sum(rounds, 'requests')} replies checked.\n"
        f"{_sum(rounds, 'pin_changes')} of the migrations added or removed a pin, and"
        f" {_sum(outcomes, 'repinning')} events came during one of those."
        f" {_sum(rounds, 'copies')} went by replication.\n"
        f"Of {written} acknowledged writes, {written - in_window - rescued - unexcused} were"
        f" readable, {in_window} lost within a crash's window"
        + (f" (at most {oldest * 1000:.0f} ms before it)" if in_window else "")
        + f", and {rescued} in one of {_sum(rounds, 'rescue_files')} rescue files. "
        + (f"{unexcused} others were lost; {failures} failures." if failures else "No failures.")
    )


def _table(columns, rows):
    lines = [f"| {' | '.join(map(str, cells))} |" for cells in (columns, *rows)]
    return ["", lines[0], "|---|" + "--:|" * (len(columns) - 1), *lines[1:]] if rows else []


def _outages(kind, outcomes):
    outages = [outcome.outage for outcome in outcomes]
    times = (f"{seconds * 1000:.0f} ms" for seconds in (median(outages), max(outages)))
    return [kind, len(outcomes), _sum(outcomes, "migrating"), *times]


def _misses(kind, outcomes):
    goal = _GOALS.get(kind)
    return f"{sum(outcome.outage > goal for outcome in outcomes)} over {goal:g} s" if goal else ""


def _sum(items, name):
    return sum(getattr(item, name) for item in items)
