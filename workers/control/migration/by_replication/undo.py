"""Giving a copy up before its cut: the target becomes an empty master again.

The supervisor has its group back meanwhile, and may put a replica with the same copy in its place.
So the master of the moment is emptied, until one that is trusted has nothing.
"""

import contextlib

from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.cluster.progress import Progress
from workers.control.errors import Refused
from workers.control.failover.guards import release_replicas
from workers.control.migration import foreign_keys
from workers.control.migration.by_replication import borrowed
from workers.control.migration.by_replication.record import is_wanted, job_of, warning
from workers.control.migration.by_replication.saving import save_once
from workers.control.migration.by_replication.settling import unsettled, until_settled
from workers.control.migration.sweep import Replan
from workers.control.servers import replication
from workers.control.servers.containment import is_contained
from workers.control.servers.facts_reader import Depth, read_all_facts
from workers.control.servers.observation import BEHIND_SECONDS, Facts
from workers.control.state import Copy, State

_STEP_SECONDS = 1.0


async def undo(cluster: Cluster, copy: Copy, progress: Progress) -> None:
    """One step of it."""
    await borrowed.remove_user(cluster, copy)
    is_fresh = await cluster.monitor.refresh([copy.source, copy.target], _STEP_SECONDS, Depth.DEEP)
    await cluster.doubt.until_looked()  # the target's mark may show that it has the slots after all
    cluster.doubt.require_none()
    is_cancelled = not is_wanted(job_of(cluster.state, copy), copy)
    seen = cluster.monitor.observation(copy.target)
    facts = seen.facts
    is_anothers = facts is not None and not facts.is_master and facts.login != copy.user
    if is_cancelled and (is_anothers or seen.failing_for >= BEHIND_SECONDS):
        text = f"{copy.target} could not be emptied, and may still hold a copy of {copy.source}"
        await _end(cluster, copy, text)
    elif facts is None or not is_fresh:
        raise Refused(f"{copy.target} or {copy.source} does not answer")
    elif facts.loading:
        raise Refused(f"{copy.target} is still loading its data")
    elif is_anothers:
        raise Refused(f"{copy.target} is a replica of {facts.following}")
    elif facts.keys or not facts.is_master:
        await _empty(cluster, copy, facts, is_cancelled, progress)
    elif _is_in_order(cluster, copy.target):
        await _end(cluster, copy, "")
        progress.problem = ""
    elif not await cluster.monitor.news.until(lambda: _is_in_order(cluster, copy.target), 1):
        raise Refused(f"{copy.target} has restarted or is being replaced")


async def _empty(
    cluster: Cluster, copy: Copy, facts: Facts, is_cancelled: bool, progress: Progress
) -> None:
    source = cluster.trusted(copy.source)
    if facts.keys and source is None and not is_cancelled:
        raise Refused(f"{copy.source} does not answer, has restarted or is being replaced")
    with cluster.servers.connect(copy.target) as target:
        target.run_id = facts.run_id
        if not facts.is_master:
            await replication.detach(target)
        if facts.login == copy.user:
            await replication.log_in_as(target, "", cluster.servers.password)
        if not facts.keys:  # if it has loaded some since, the next look finds them
            return
        if source is None or not _is_redundant(facts, source, copy):
            why = f"nothing shows that {copy.source} still has all that was copied from it"
            await save_once(cluster, copy, copy.target, facts, why, progress)
        job_of(cluster.state, copy)
        await target.call("FLUSHALL", "ASYNC")
        (reply,) = await target.pipeline([("FUNCTION", "FLUSH")], strict=False)
        if isinstance(reply, ReplyError) and (await read_all_facts(target)).keys:
            raise reply


def _is_redundant(target: Facts, source: Facts, copy: Copy) -> bool:
    """A target that has left its source has written nothing but marks, as it never had a slot."""
    histories = {target.former_replid, *(target.mark.counters if target.mark else ())}
    is_same_source = source.run_id == copy.source_run_id and source.replid in histories
    return is_same_source or is_contained(target, source)


def _is_in_order(cluster: Cluster, master: str) -> bool:
    facts = cluster.trusted(master)
    return facts is not None and cluster.state.groups[master].lineage[:1] == (facts.replid,)


async def _end(cluster: Cluster, copy: Copy, remark: str) -> None:
    is_settled = not remark and await until_settled(cluster, copy.target)
    job = job_of(cluster.state, copy)
    await borrowed.restore_settings(cluster, copy)
    with contextlib.suppress(ReplyError), cluster.connect(copy.source, _STEP_SECONDS) as source:
        await foreign_keys.forget_copy(source, cluster.state.topology.layout)
    if not is_wanted(job, copy):  # its group leaves the cluster
        await release_replicas(cluster, copy.target)

    def ended(state: State) -> State:
        state = borrowed.ended(state, copy)
        if is_settled and unsettled(cluster, copy.target):  # none may be left half attached
            raise Replan
        return warning(state, remark) if remark else state

    await cluster.store.update(ended)
