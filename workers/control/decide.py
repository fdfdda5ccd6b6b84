"""The next step for one group, from what is observed of it. Pure; each step is safe to repeat.

The stored state says who the master is. The steps bring the servers into line with it, or change
it when the master is lost.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from workers.control.observation import Facts, Observation
from workers.control.state import Group, Standing

_PROMOTION_SECONDS = 2.0  # for a chosen master to answer
_BEHIND_SECONDS = 2.0  # without a link, after which a replica is not in sync
_MOVE_GRACE_SECONDS = 1.5  # a MIGRATE to a frozen target stops the source for its timeout
_TOLD_TO_FOLLOW = (Standing.JOINING, Standing.DEPOSED)


@dataclass(frozen=True)
class View:
    master: str
    group: Group
    seen: Mapping[str, Observation]  # the master, the members, and replicas attached to the master
    down_time: float
    lost_for: float = 0.0  # seconds since the master was last seen in good order, if it was
    last_replid: str = ""  # as seen then
    proxies_agree: bool = False  # they were just asked, and none reaches the master
    is_source: bool = False  # of a migration
    guarded: frozenset[str] = field(default_factory=frozenset)  # done for the present processes

    def facts(self, address: str) -> Facts | None:
        return self.seen.get(address, Observation()).facts


@dataclass(frozen=True)
class AskProxies:
    pass


@dataclass(frozen=True)
class FailOver:
    successor: str
    reason: str


@dataclass(frozen=True)
class Crown:
    """Tell the chosen master that it is one."""


@dataclass(frozen=True)
class Record:
    group: Group


@dataclass(frozen=True)
class Guard:
    """Make sure that replicas can sync from this run of the master alone."""

    server: str


@dataclass(frozen=True)
class Follow:
    member: str


@dataclass(frozen=True)
class Trouble:
    """Nothing safe can be done."""

    text: str


Step = AskProxies | FailOver | Crown | Record | Guard | Follow | Trouble


def decide(view: View) -> Step | None:
    group, seen = view.group, view.seen[view.master]
    facts = seen.facts
    if facts is None:
        return _when_silent(view, seen)
    if facts.loading:
        return None
    restarted = group.run_id not in ("", facts.run_id)
    may_be_replaced = group.members and (view.down_time or group.promoting)
    if restarted and may_be_replaced and (step := _when_restarted(view, facts)):
        return step
    if group.promoting and not facts.is_master:
        return Crown()
    if not facts.is_master:
        return _when_replica(view, facts)
    trusted = _trusting(group, facts)
    if trusted != group:
        return Record(trusted)
    return _keep_replicas(view, facts)


def best_replica(view: View) -> str | None:
    """As Sentinel chooses: by priority, then offset, then run_id."""
    ranked = [
        (facts.priority, -facts.offset, facts.run_id, address)
        for address in view.group.members
        if (facts := view.facts(address)) and _is_usable(view, address, facts)
    ]
    return min(ranked)[-1] if ranked else None


def _is_usable(view: View, address: str, facts: Facts) -> bool:
    group = view.group
    if facts.loading or facts.priority == 0:
        return False
    if facts.replid not in (*group.lineage, view.last_replid):  # it has some other history
        return False
    if facts.is_master:  # a former master is up to date only while its successor has served nobody
        return group.promoting and group.members[address] is Standing.JOINING
    if facts.link_up:
        return True
    was_recent = facts.link_down_for <= view.lost_for + 10 * max(view.down_time, 1)
    return facts.link_down_for >= 0 and (was_recent or group.members[address] is Standing.SYNCED)


def _when_silent(view: View, seen: Observation) -> Step | None:
    if view.group.promoting:
        lost = seen.failing_for >= _PROMOTION_SECONDS
        return _fail_over(view, "was lost while it was being promoted") if lost else None
    patience = view.down_time + view.is_source * _MOVE_GRACE_SECONDS
    if not view.down_time or seen.failing_for < patience or seen.excused:
        return None
    step = _fail_over(view, "is down")
    return step if view.proxies_agree or isinstance(step, Trouble) else AskProxies()


def _when_restarted(view: View, facts: Facts) -> Step | None:
    """None if it may stay the master."""
    if facts.has_data and facts.logs_writes and facts.is_master:
        return None
    step = _fail_over(view, "restarted" if facts.has_data else "restarted empty")
    if isinstance(step, FailOver):
        return step
    others = ((view.facts(address), standing) for address, standing in view.group.members.items())
    data_elsewhere = any(
        standing is Standing.SYNCED if theirs is None else theirs.has_data or theirs.loading
        for theirs, standing in others
    )
    return step if data_elsewhere and not facts.has_data else None


def _when_replica(view: View, facts: Facts) -> Step:
    """Someone has switched the roles by hand, or the master was never one."""
    for address in view.group.members if view.down_time and facts.link_up else ():
        theirs = view.facts(address)
        if theirs and theirs.is_master and theirs.replid == facts.replid:
            return FailOver(address, f"was made a replica of {address}")
    return Trouble(f"master {view.master} is a replica of {facts.following}")


def _fail_over(view: View, reason: str) -> Step:
    if successor := best_replica(view):
        return FailOver(successor, reason)
    return Trouble(f"master {view.master} {reason}, and it has no usable replica")


def _trusting(group: Group, facts: Facts) -> Group:
    lineage = group.lineage
    if lineage[:1] != (facts.replid,):
        # Only a promotion carries a history on under a new id.
        lineage = (facts.replid, *lineage[: group.promoting])
    return replace(group, run_id=facts.run_id, lineage=lineage, promoting=False)


def _keep_replicas(view: View, master: Facts) -> Step | None:
    group = view.group
    if view.down_time and group.members and view.master not in view.guarded:
        return Guard(view.master)
    answering = {a: facts for a in group.members if (facts := view.facts(a)) and not facts.loading}
    for address, facts in answering.items():
        if _follows(view, facts, master):
            if view.down_time and address not in view.guarded:
                return Guard(address)
        elif group.members[address] in _TOLD_TO_FOLLOW or (
            view.down_time and _strayed(view, facts)
        ):
            return Follow(address)
    members = {
        address: standing
        for address in [*group.members, *_newcomers(view, master)]
        if (standing := _standing(view, address, master))
    }
    return Record(replace(group, members=members)) if members != group.members else None


def _follows(view: View, facts: Facts, master: Facts) -> bool:
    """A replica may know its master by another name, so a shared history counts too."""
    if facts.is_master or facts.following in view.group.members:
        return False
    return facts.following == view.master or facts.replid == master.replid


def _strayed(view: View, facts: Facts) -> bool:
    """It restarted with settings from before a failover."""
    return facts.is_master or facts.following in view.group.members


def _newcomers(view: View, master: Facts) -> list[str]:
    known = {facts.run_id for address in view.group.members if (facts := view.facts(address))}
    attached = ((address, view.facts(address)) for address in master.replicas)
    return [address for address, facts in attached if facts and facts.run_id not in known]


def _standing(view: View, address: str, master: Facts) -> Standing | None:
    """None for a server that is not in the group any more."""
    was = view.group.members.get(address)
    seen = view.seen.get(address, Observation())
    facts = seen.facts
    if facts is None:
        is_late = was is Standing.SYNCED and seen.failing_for >= _BEHIND_SECONDS
        return Standing.BEHIND if is_late else was
    if not _follows(view, facts, master):
        same_port = facts.following.rpartition(":")[2] == view.master.rpartition(":")[2]
        maybe_ours = facts.loading or (same_port and not facts.link_up)
        if was in _TOLD_TO_FOLLOW:
            return was
        return Standing.BEHIND if maybe_ours and (was or address in master.replicas) else None
    if facts.link_up and facts.replid == master.replid:
        return Standing.SYNCED
    blinked = was is Standing.SYNCED and 0 <= facts.link_down_for < _BEHIND_SECONDS
    return Standing.SYNCED if blinked else Standing.BEHIND
