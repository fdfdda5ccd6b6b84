"""Commands that move slots."""

import time
from typing import Any

from msgspec.structs import replace

from console.result import Meter, Result
from console.table import Operator, command
from console.words import MOST_KEYS_A_SECOND, Words
from core.cluster.pins import changed_pin
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import Ranges, Topology, assigned, describe_slots, spans
from core.cluster.transfers import Transfer, before_moves, drained, rebalanced, transfers
from workers.control.cluster.progress import Progress
from workers.control.cluster.unsteered import require_steered
from workers.control.errors import Refused
from workers.control.migration.by_replication.choice import Way, require_replication, ways
from workers.control.migration.by_replication.record import phase_line, transfer_of
from workers.control.migration.preflight import check_transfers
from workers.control.state import By, Job

JOB_OPTIONS = "[--rate KEYS] [--detach] [--dry-run] [--force]"
_BY_OPTION = "[--by WAY]"
_PLAN_COLUMNS = ["SLOTS", "COUNT", "FROM", "TO"]
STALL_SECONDS = 30


@command(
    f"migrate FIRST LAST ADDR {_BY_OPTION} {JOB_OPTIONS}", "Move slots to a master", changes=True
)
async def migrate(operator: Operator, words: Words) -> Result:
    *ends, target = words.take(3)
    first = words.number(ends[0], 0, SLOT_COUNT - 1)
    last, target = words.number(ends[1], first, SLOT_COUNT - 1), words.address(target)
    goal = assigned(_present(operator), range(first, last + 1), target)
    if not transfers(_present(operator), goal):
        raise Refused(f"{target} already has {describe_slots(range(first, last + 1))}")
    return await _move_to(operator, words, goal, f"migrate {first} {last} {target}")


@command(
    f"rebalance [ADDR ...] {_BY_OPTION} {JOB_OPTIONS}",
    "Even out the slots, also over new masters",
    changes=True,
)
async def rebalance(operator: Operator, words: Words) -> Result:
    added = [words.address(word) for word in words.take(0, SLOT_COUNT)]
    masters = list(dict.fromkeys([*operator.cluster.state.topology.masters, *added]))
    goal = rebalanced(_present(operator), masters)
    return await _move_to(operator, words, goal, " ".join(["rebalance", *added]))


@command(f"drain ADDR {JOB_OPTIONS}", "Move all of a master's slots to the others", changes=True)
async def drain(operator: Operator, words: Words) -> Result:
    leaving, masters = words.address(words.take(1)[0]), operator.cluster.state.topology.masters
    if leaving not in masters:
        raise Refused(f"{leaving} is not the master of a group")
    if len(masters) == 1:
        raise Refused(f"{leaving} is the only master; `migrate 0 1023 ADDR` moves to another")
    goal = drained(_present(operator), [master for master in masters if master != leaving])
    return await _move_to(operator, words, goal, f"drain {leaving}")


@command("migrate status", "What is moving, and how far it is")
async def status(operator: Operator, words: Words) -> Result:
    words.take(0)
    state, progress = operator.cluster.state, operator.leader.migration.progress
    job = state.job
    if job is None:
        return Result(
            {"state": "idle", "last": progress.outcome or None}, ["No migration is under way"]
        )
    left = transfers(before_moves(state.topology.ranges), job.goal)
    pin = _changing_pin(state.topology, job)
    phase = "paused" if job.paused else "waiting" if progress.problem else "running"
    data = {
        "state": phase,
        "cancelled": job.cancelled,
        "problem": progress.problem or None,
        "rate": job.rate,
        "keys_moved": progress.moved,
        "percent": round(100 * _meter(progress).fraction, 2),
        "moves": [_describe(transfer) for transfer in left],
        "pin": pin,
        "replication": job.copy and _describe(transfer_of(job.copy)) | {"phase": job.copy.phase},
    }
    headline = (
        f"Migration {phase}{', going back' if job.cancelled else ''}: {progress.moved} keys moved"
    )
    headline += f", for pin {pin}" if pin else ""
    copying = [phase_line(job.copy)] if job.copy else []
    lines = [headline, *copying, *map(_plan_line, left), *filter(None, [progress.problem])]
    return Result(data, lines)


@command(
    "migrate pause", "Stop moving keys in the background; touched keys still move", changes=True
)
async def pause(operator: Operator, words: Words) -> Result:
    words.take(0)
    await operator.leader.migration.adjust(
        lambda job: replace(job, paused=True), operator.who, "pause"
    )
    return Result({"state": "paused"}, ["Migration paused"])


@command("migrate resume", "Go on after a pause", changes=True)
async def resume(operator: Operator, words: Words) -> Result:
    words.take(0)
    await operator.leader.migration.adjust(
        lambda job: replace(job, paused=False), operator.who, "resume"
    )
    return Result({"state": "running"}, ["Migration resumed"])


@command("migrate rate KEYS", "Change the running job's keys a second; 0 is no limit", changes=True)
async def rate(operator: Operator, words: Words) -> Result:
    limit = words.number(words.take(1)[0], 0, MOST_KEYS_A_SECOND)
    await operator.leader.migration.adjust(
        lambda job: replace(job, rate=limit), operator.who, f"rate {limit}"
    )
    return Result({"rate": limit}, [f"Migration rate: {limit or 'no limit'}"])


@command(
    "migrate cancel [--detach]", "Move everything back to where the job found it", changes=True
)
async def cancel(operator: Operator, words: Words) -> Result:
    words.take(0)
    leader = operator.leader
    seen = leader.migration.progress.said
    progress = await leader.carry_out(leader.migration.cancel(operator.who))
    return await follow_job(operator, words, progress, seen, "cancelled", {})


def _changing_pin(topology: Topology, job: Job) -> str | None:
    for other in (topology.former_pins, job.pins):
        if other is not None and other != topology.pins:
            return changed_pin(other, topology.pins)[0].name
    return None


def _present(operator: Operator) -> Ranges:
    return operator.leader.migration.require_idle().topology.ranges


async def _move_to(operator: Operator, words: Words, goal: Ranges, what: str) -> Result:
    leader, plan = operator.leader, transfers(_present(operator), goal)
    limit = words.rate(leader.cluster.settings.migrate_rate)
    by = _by(operator, words)
    data = {"moves": [_describe(transfer) for transfer in plan]}
    if not plan:
        return Result({**data, "state": "done"}, ["Nothing to move"])
    if words.flag("--dry-run"):
        if not operator.may_change():  # asking the targets would give away backend_password
            table = [_PLAN_COLUMNS, *map(_plan_row, plan)]
            return Result({**data, "state": "planned"}, [*map(_plan_line, plan)], table)
        await check_transfers(leader.cluster, plan, dry_run=True)
        job = Job(_present(operator), goal, limit, by=by)
        chosen = [way async for way in ways(leader.cluster, job)]
        if by is By.REPLICATION:
            require_replication(chosen)
        return _plan_with_ways({**data, "state": "planned"}, chosen)
    if words.flag("--force"):
        what += " --force"
    else:
        await require_steered(leader.cluster, (end for t in plan for end in (t.source, t.target)))
    progress = await leader.carry_out(leader.migration.submit(goal, limit, by, operator.who, what))
    return await follow_job(operator, words, progress, 0, "done", data)


def _by(operator: Operator, words: Words) -> By:
    if not words.flag("--by"):
        return By(operator.cluster.settings.migrate_by)
    if (word := words.option("--by")) not in list(By):
        raise words.misuse(f"{word!r} is not a way; write keys, replication or auto")
    return By(word)


def _plan_with_ways(data: dict[str, Any], chosen: list[Way]) -> Result:
    described = [
        _describe(way.transfer) | {"by": way.by, "why_not": way.why_not or None} for way in chosen
    ]
    lines = [
        f"{_plan_line(way.transfer)}, by {way.by}" + f", since {way.why_not}" * bool(way.why_not)
        for way in chosen
    ]
    rows = [[*_plan_row(way.transfer), way.by, way.why_not] for way in chosen]
    table = [[*_PLAN_COLUMNS, "BY", "WHY NOT REPLICATION"], *rows]
    return Result({**data, "ways": described}, lines, table)


async def follow_job(
    operator: Operator,
    words: Words,
    progress: Progress,
    seen: int,
    hoped: str,
    data: dict[str, Any],
) -> Result:
    """Pass on the job's lines until it ends. The job does not depend on this."""
    if words.flag("--detach"):
        return Result({**data, "state": "running"}, ["Started; see `migrate status`"])
    leader = operator.leader
    while True:
        for line in progress.lines_after(seen):
            operator.say(line)
        seen = progress.said
        if progress.outcome == hoped:
            return Result({**data, "state": hoped, "keys_moved": progress.moved}, [])
        if progress.outcome:
            raise Refused(progress.problem or f"the migration was {progress.outcome}")
        if progress.problem and time.monotonic() - progress.problem_since > STALL_SECONDS:
            raise Refused(f"{progress.problem}. The job keeps trying; see `migrate status`")
        if operator.leader is not leader:
            raise Refused("the job goes on in a new term; see `migrate status`")
        operator.show(_meter(progress))
        await progress.news.wait(0.1)


def _meter(progress: Progress) -> Meter:
    slots = progress.transfer.slots if progress.transfer else []
    label = f"{describe_slots(slots)}: " if slots else ""
    return Meter(f"{label}{progress.moved} keys", progress.scanned / max(progress.to_scan, 1))


def _describe(transfer: Transfer) -> dict[str, Any]:
    source, target, slots = transfer
    return {"from": source, "to": target, "slots": spans(slots), "count": len(slots)}


def _plan_row(transfer: Transfer) -> list[str]:
    source, target, slots = transfer
    return [describe_slots(slots), str(len(slots)), source, target]


def _plan_line(transfer: Transfer) -> str:
    source, target, slots = transfer
    return f"move {describe_slots(slots)} ({len(slots)}) from {source} to {target}"
