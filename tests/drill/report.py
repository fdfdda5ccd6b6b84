"""The drill's figures, as Markdown."""

from statistics import median

from tests.drill.events import FAULTS, MASTER_FAULTS, PROMOTE
from tests.drill.round import DOWN_TIME

_GOALS = {PROMOTE: 0.2} | dict.fromkeys(MASTER_FAULTS, DOWN_TIME + 1)


def report(rounds):
    outcomes = [outcome for played in rounds for outcome in played.outcomes]
    kinds = {kind: [o for o in outcomes if o.kind == kind] for kind in (PROMOTE, *FAULTS)}
    lines = [
        "| Event | Times | In a migration | Median outage | Longest | Over the goal | Errors |",
        "|---|--:|--:|--:|--:|--:|--:|",
        *(_row(kind, found) for kind, found in kinds.items() if found),
    ]
    return "\n".join(["", *lines, "", summary(rounds)])


def summary(rounds):
    losses = [loss for played in rounds for loss in played.losses if loss.writes]
    window = max((loss.seconds for loss in losses), default=0)
    failures = sum(len(played.failures) for played in rounds)
    return (
        f"{sum(r.faults for r in rounds)} faults and {sum(r.migrations for r in rounds)} migrations"
        f" in {sum(r.seconds for r in rounds):.0f} s; {sum(r.requests for r in rounds)} replies"
        f" checked.\n{len(losses)} of {sum(len(r.losses) for r in rounds)} crashes of a master lost"
        f" acknowledged writes: at most {max((loss.writes for loss in losses), default=0)}, of the"
        f" last {window * 1000:.1f} ms. "
        + (f"{failures} failures." if failures else "Nothing else was lost.")
    )


def _row(kind, outcomes):
    outages, goal = [outcome.outage for outcome in outcomes], _GOALS.get(kind)
    cells = [
        kind,
        len(outcomes),
        sum(outcome.migrating for outcome in outcomes),
        f"{median(outages) * 1000:.0f} ms",
        f"{max(outages) * 1000:.0f} ms",
        f"{sum(outage > goal for outage in outages)} over {goal:g} s" if goal else "",
        sum(outcome.errors for outcome in outcomes),
    ]
    return f"| {' | '.join(map(str, cells))} |"
