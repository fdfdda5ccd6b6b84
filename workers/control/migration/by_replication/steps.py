"""The steps of a move by replication. Each is chosen from the stored record alone."""

import logging
import time

from msgspec.structs import replace

from core.cluster.topology import describe_slots, spans
from core.cluster.transfers import Transfer
from workers.control.cluster.context import Cluster
from workers.control.cluster.progress import Progress
from workers.control.migration.by_replication import borrowed
from workers.control.migration.by_replication.cut import Cut
from workers.control.migration.by_replication.drop import drop_foreign_keys
from workers.control.migration.by_replication.record import (
    MOST_ATTEMPTS,
    Failed,
    Hopeless,
    changing,
    is_wanted,
    job_of,
    phase_line,
    require_trusted,
)
from workers.control.migration.by_replication.settling import unsettled, until_settled
from workers.control.migration.by_replication.sync import Sync
from workers.control.migration.by_replication.undo import undo
from workers.control.migration.sweep import Replan
from workers.control.servers import replication
from workers.control.state import Copy, Job, Phase, Standing, State
from workers.control.stores.base import SELF

log = logging.getLogger(__name__)

_LAG_SECONDS = 60.0  # for a loaded copy to catch up


async def begin(cluster: Cluster, job: Job, transfer: Transfer, progress: Progress) -> None:
    """It only stores the step."""
    source, target, slots = transfer
    await until_settled(cluster, target)
    copy = Copy(
        source,
        target,
        tuple(spans(slots)),
        replication.new_copy_user(),
        source_run_id=require_trusted(cluster, source).run_id,
        target_run_id=require_trusted(cluster, target).run_id,
        began=round(time.time(), 3),
        syncs_before=(await _full_syncs(cluster, source), await _full_syncs(cluster, target)),
        settings=await borrowed.settings_to_change(cluster, source, target),
    )

    def begun(state: State) -> State:
        if state.job != job:
            raise Replan
        group = state.groups[target]
        late = {
            a: Standing.BEHIND for a in unsettled(cluster, target) if group.members[a].is_current
        }
        state = state.with_group(target, replace(group, members=group.members | late))
        return replace(state, job=replace(job, copy=copy))

    await cluster.store.update(begun)
    progress.is_new, progress.problem = False, ""
    progress.begin(transfer, 0)
    progress.say(f"Migrate by replication: {phase_line(copy)}")
    log.info("copying %s from %s to %s", describe_slots(slots), source, target)


async def go_on(cluster: Cluster, copy: Copy, progress: Progress) -> None:
    if copy.phase is Phase.DROPPING:
        await drop_foreign_keys(cluster, copy, progress)
    elif copy.phase is Phase.UNDOING:
        await undo(cluster, copy, progress)
    elif not is_wanted(job_of(cluster.state, copy), copy):
        await cluster.store.update(lambda state: _undoing(state, copy))
    else:
        try:
            await _sync_and_cut(cluster, copy, progress)
        except Failed as failure:
            await _give_up(cluster, copy, failure, progress)


async def _sync_and_cut(cluster: Cluster, copy: Copy, progress: Progress) -> None:
    sync, deadline = Sync(cluster, copy, progress), 0.0
    while True:
        replicas = await sync.until_loaded()
        deadline = deadline or time.monotonic() + _LAG_SECONDS
        with Cut(cluster, copy, replicas, progress) as cut:
            if await cut.attempt():
                break
        if time.monotonic() > deadline:
            raise Hopeless(f"{copy.target} does not catch up with {copy.source}")
    progress.problem = ""
    progress.say("Setslot Success! Migrate...")
    seconds = time.time() - copy.began
    progress.say(f"{copy.target} serves the slots, {seconds:.2f} s after the start")


async def _give_up(cluster: Cluster, copy: Copy, failure: Failed, progress: Progress) -> None:
    failures = job_of(cluster.state, copy).failed_copies.get(copy.target, 0) + 1
    failures = MOST_ATTEMPTS if isinstance(failure, Hopeless) else failures
    sequel = "it begins again" if failures < MOST_ATTEMPTS else "the keys move one by one instead"
    text = f"the move to {copy.target} by replication failed: {failure}; {sequel}"

    def given_up(state: State) -> State:
        job = job_of(state, copy)
        job = replace(job, failed_copies=job.failed_copies | {copy.target: failures})
        return _undoing(replace(state, job=job), copy).noting(SELF, "migrate", text)

    await cluster.store.update(given_up)
    progress.say(f"Migrate warning: {text}")


async def _full_syncs(cluster: Cluster, master: str) -> int:
    with cluster.connect(master) as server:
        return int((await server.info("stats"))["sync_full"])


def _undoing(state: State, copy: Copy) -> State:
    """A replica of the target may take its place whether it has the copy or not."""
    state = changing(state, copy, lambda stored: replace(stored, phase=Phase.UNDOING))
    group = state.groups[copy.target]
    lineage = (*group.lineage[:1], *state.groups[copy.source].lineage)
    return state.with_group(copy.target, replace(group, lineage=lineage))
