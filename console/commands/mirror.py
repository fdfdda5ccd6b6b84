"""Commands for moving in from another Redis, and back."""

import time

from console.commands.moves import STALL_SECONDS
from console.result import Meter, Result
from console.table import Operator, command
from console.words import Words
from core.cluster.topology import Mirror
from core.messages.report import ProxyReport, shown
from core.messages.topics import Topic
from workers.control.data import mirroring
from workers.control.data.compare import DEPTHS, MAX_LISTED, Comparison
from workers.control.data.mirror_guard import check_repair
from workers.control.errors import Refused
from workers.control.proxies.reports import ask

_COUNTS = ("written", "failed", "dropped")


@command(
    "mirror ADDR MODE [--force]",
    f"Work with another Redis: {', '.join(mirroring.MODES)}",
    changes=True,
)
async def mirror(operator: Operator, words: Words) -> Result:
    address, mode = words.take(2)
    if mode.lower() not in mirroring.MODES:
        raise words.misuse(f"the mode is one of {', '.join(mirroring.MODES)}")
    cluster = operator.cluster
    wanted = mirroring.mirror_for(
        words.address(address), mode.lower(), cluster.state.topology.mirror
    )
    return await _switch(operator, wanted, words)


@command("mirror off [--force]", "Use the cluster alone", changes=True)
async def mirror_off(operator: Operator, words: Words) -> Result:
    words.take(0)
    return await _switch(operator, None, words)


@command("mirror status", "The mode, and the second writes that succeeded, failed or were dropped")
async def mirror_status(operator: Operator, words: Words) -> Result:
    words.take(0)
    return await _describe(operator)


@command(
    "backfill [--rate KEYS] [--detach] [--force]",
    "Copy all keys from the side that answers",
    changes=True,
)
async def backfill(operator: Operator, words: Words) -> Result:
    words.take(0)
    leader = operator.leader
    rate = words.rate(leader.cluster.settings.migrate_rate)
    progress = await leader.backfiller.start(rate, words.flag("--force"), operator.who)
    if words.flag("--detach"):
        return Result({"state": "running"}, ["Started; see `backfill status`"])
    while operator.cluster.state.backfill is not None:
        if progress.problem and time.monotonic() - progress.problem_since > STALL_SECONDS:
            raise Refused(f"{progress.problem}. The job keeps trying; see `backfill status`")
        operator.show(Meter(f"{progress.moved} keys", progress.scanned / max(progress.to_scan, 1)))
        await progress.news.wait(0.1)
    if not await progress.news.until(lambda: progress.outcome, 0.2):
        raise Refused("the backfill was cancelled")
    return Result(
        {"state": "done", "keys": progress.moved}, [f"Backfill done: {progress.moved} keys"]
    )


@command("backfill status", "How far the backfill is")
async def backfill_status(operator: Operator, words: Words) -> Result:
    words.take(0)
    job, progress = operator.cluster.state.backfill, operator.leader.backfiller.progress
    if job is None:
        return Result({"state": "idle"}, ["No backfill is under way"])
    state = "waiting" if progress.problem else "running"
    data = {
        "state": state,
        "keys": progress.moved,
        "of": progress.to_scan,
        "problem": progress.problem or None,
    }
    headline = f"Backfill {state}: {progress.moved} of about {progress.to_scan} keys"
    return Result(data, [headline, *filter(None, [progress.problem])])


@command("backfill cancel", "Stop the backfill", changes=True)
async def backfill_cancel(operator: Operator, words: Words) -> Result:
    words.take(0)
    await operator.leader.backfiller.cancel(operator.who)
    return Result({"state": "idle"}, ["Backfill cancelled"])


@command(
    f"compare [{'|'.join(DEPTHS)}] [--repair] [--force] [--rate KEYS]",
    "List the keys that differ between the mirror's sides; the one that answers is right",
    changes=True,  # it holds slots for moments
)
async def compare(operator: Operator, words: Words) -> Result:
    depth = next(iter(words.take(0, 1)), "value").lower()
    if depth not in DEPTHS:
        raise words.misuse(f"{depth!r} is not one of {', '.join(DEPTHS)}")
    rate = words.rate()
    repair = words.flag("--repair")
    comparison = Comparison(operator.cluster, depth, repair, rate)

    def show(label: str, fraction: float) -> None:
        operator.show(Meter(label, fraction))

    if repair and not words.flag("--force"):
        await check_repair(operator.cluster, comparison, show)
    outcome = await comparison.run(show)
    if outcome.repaired:
        deleted = f", and deleted {outcome.deleted} of them from {comparison.names[1]}"
        text = f"repaired {outcome.repaired} keys" + deleted * bool(outcome.deleted)
        await operator.cluster.note(operator.who, "mirror", text)
    rows = [
        {"key": shown(k.name, 512), "database": k.database, "how": how} for k, how in outcome.listed
    ]
    lines = [f"db{row['database']} {row['key']}: {row['how']}" for row in rows]
    lines += [f"(only the first {MAX_LISTED} are listed)"] * (
        outcome.differing + outcome.repaired > len(rows)
    )
    lines += [
        f"{outcome.compared} keys compared"
        + f", {outcome.repaired} repaired" * repair
        + f", {outcome.deleted} of them deleted" * bool(outcome.deleted)
    ]
    counts = {
        "compared": outcome.compared,
        "repaired": outcome.repaired,
        "deleted": outcome.deleted,
        "differ": outcome.differing,
    }
    return Result({**counts, "keys": rows}, [*lines, f"{outcome.differing} keys differ"])


async def _switch(operator: Operator, wanted: Mirror | None, words: Words) -> Result:
    force = words.flag("--force")
    switch = mirroring.switch(operator.cluster, wanted, force, operator.who, operator.say)
    await operator.leader.carry_out(switch)
    return await _describe(operator)


async def _describe(operator: Operator) -> Result:
    cluster = operator.cluster
    reports = (await ask(cluster.proxies, Topic.REPORT, ProxyReport)).values()
    counts = {n: int(sum(r.counters.get(f"mirror_{n}", 0) for r in reports)) for n in _COUNTS}
    queued = int(sum(report.gauges.get("mirror_queue_bytes", 0) for report in reports))
    mirror = cluster.state.topology.mirror
    data = {
        "address": mirror and mirror.address,
        "mode": mirror.mode if mirror else "off",
        "answering": mirror.address if mirror and mirror.answers else "the cluster",
    }
    setting = f"{mirror.address} {mirror.mode}" if mirror else "off"
    lines = [
        f"mirror {setting}: {data['answering']} answers",
        f"second writes: {', '.join(f'{counts[n]} {n}' for n in _COUNTS)}, {queued} bytes queued",
    ]
    return Result({**data, **counts, "queued_bytes": queued}, lines)
