"""The next step for one group, from what is observed of it. Pure; each step is safe to repeat.

The stored state says who the master is. The steps bring the servers into line with it, or change
it when the master is lost.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from workers.control.observation import BEHIND_SECONDS, Facts, Observation
from workers.control.state import Group, Standing

_PROMOTION_SECONDS = 2.0  # for a chosen master to answer
_MOVE_GRACE_SECONDS = 1.5  # a MIGRATE to a frozen target stops the source for its timeout
_TOLD_TO_FOLLOW = (Standing.JOINING, Standing.DEPOSED, Standing.SWITCHING)


@dataclass(frozen=True)
class View:
    master: str
    group: Group
    seen: Mapping[str, Observation]  # the master, the members, and replicas attached to the master
    down_time: float
    last_good: Observation = field(default_factory=Observation)  # of the master, in good order
    proxies_agree: bool = False  # they were just asked, and none reaches the master
    target_is_silent: bool = False  # of a migration that this master is the source of
    sources: frozenset[str] = frozenset()  # that move keys to this master, and could fail over
    neighbours: frozenset[str] = frozenset()  # members in the master's zone
    guarded: frozenset[str] = frozenset()  # done for the present processes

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
    """Let replicas sync from this run of the master alone or, with failover off, from any."""

    server: str


@dataclass(frozen=True)
class Admit:
    """Let `View.sources` copy keys to the master, and no former source."""


@dataclass(frozen=True)
class Follow:
    member: str


@dataclass(frozen=True)
class Trouble:
    """Nothing safe can be done."""

    text: str


Step = AskProxies | FailOver | Crown | Record | Guard | Admit | Follow | Trouble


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
    if not facts.is_master:
        # Its settings may date from before it was promoted.
        forgot = restarted and facts.following in group.members and not facts.link_up
        return Crown() if group.promoting or forgot else _when_replica(view, facts)
    trusted = _trusting(group, facts)
    if trusted != group:
        return Record(trusted)
    if group.logins.keys() != view.sources:
        return Admit()
    return _keep_replicas(view, facts)


def best_replica(view: View) -> str | None:
    """As Sentinel chooses, by priority and offset. Among equals the zone decides, then run_id."""
    ranked = [
        (facts.priority, -facts.offset, address not in view.neighbours, facts.run_id, address)
        for address in view.group.members
        if (facts := view.facts(address)) and _is_usable(view, address, facts)
    ]
    return min(ranked)[-1] if ranked else None


def _is_usable(view: View, address: str, facts: Facts) -> bool:
    """Stricter than Sentinel, which would accept the loss of ten times the down time."""
    group, last = view.group, view.last_good.facts
    standing = group.members[address]
    if facts.loading or facts.priority == 0:
        return False
    if facts.is_master and not (standing is Standing.SWITCHING or group.promoting):
        return False
    if last and facts.replid == last.replid and facts.offset >= last.offset and _was_linked(facts):
        return True
    if facts.replid not in group.lineage or facts.offset < view.last_good.earlier_offset:
        return False
    # A former master is up to date for as long as its successor has served nobody.
    if facts.is_master or standing is Standing.SWITCHING:
        return True
    return standing is Standing.SYNCED and _was_linked(facts)


def _was_linked(facts: Facts) -> bool:
    """Not so for a replica that has only loaded a snapshot, of whatever age."""
    return facts.link_up or facts.link_down_for >= 0


def _when_silent(view: View, seen: Observation) -> Step | None:
    if view.group.promoting:
        lost = seen.failing_for >= _PROMOTION_SECONDS
        return _fail_over(view, "was lost while it was being promoted") if lost else None
    patience = view.down_time + view.target_is_silent * _MOVE_GRACE_SECONDS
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
    richer = [address for address in view.group.members if _may_have_more(view, address, facts)]
    if not richer:
        return None
    return Trouble(
        f"{step.text}; {richer[0]} may have more data, so `promote --force` or `replica remove` it"
    )


def _may_have_more(view: View, address: str, master: Facts) -> bool:
    """Whether a sync from the restarted master could erase the best copy that is left."""
    theirs, standing = view.facts(address), view.group.members[address]
    if theirs is None or theirs.loading:
        return standing.is_current or not master.has_data
    if not master.has_data:
        return theirs.has_data
    is_ahead = theirs.replid in view.group.lineage and theirs.offset > master.offset
    return is_ahead and _was_linked(theirs) and not master.logs_writes


def _when_replica(view: View, facts: Facts) -> Step:
    """Someone has switched the roles by hand, or the master was never one."""
    for address in view.group.members if view.down_time and facts.link_up else ():
        theirs = view.facts(address)
        if theirs and theirs.is_master and theirs.replid == facts.replid:
            return FailOver(address, f"was made a replica of {address}")
    return Trouble(f"master {view.master} is a replica of {facts.following}")


def _fail_over(view: View, reason: str) -> FailOver | Trouble:
    if successor := best_replica(view):
        return FailOver(successor, reason)
    return Trouble(f"master {view.master} {reason}, and it has no usable replica")


def _trusting(group: Group, facts: Facts) -> Group:
    lineage = group.lineage
    if lineage[:1] != (facts.replid,):
        # Only a promotion carries a history on under a new id.
        lineage = (facts.replid, *lineage[: group.promoting])
    logins = group.logins if facts.run_id == group.run_id else {}
    return replace(group, run_id=facts.run_id, lineage=lineage, promoting=False, logins=logins)


def _keep_replicas(view: View, master: Facts) -> Step | None:
    group = view.group
    if view.down_time and group.members and view.master not in view.guarded:
        return Guard(view.master)
    answering = {a: facts for a in group.members if (facts := view.facts(a)) and not facts.loading}
    for address, facts in answering.items():
        if _follows(view, facts, master):
            if address not in view.guarded:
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
        lapsed = {Standing.SYNCED: Standing.BEHIND, Standing.SWITCHING: Standing.JOINING}
        return lapsed[was] if was in lapsed and seen.failing_for >= BEHIND_SECONDS else was
    if not _follows(view, facts, master):
        same_port = facts.following.rpartition(":")[2] == view.master.rpartition(":")[2]
        maybe_ours = facts.loading or (same_port and not facts.link_up)
        if was in _TOLD_TO_FOLLOW:
            return was
        return Standing.BEHIND if maybe_ours and (was or address in master.replicas) else None
    if was is None:  # not in sync before it is guarded, which comes next
        return Standing.BEHIND
    # A link that is cut counts as up for a minute, so only the offset tells.
    lead = view.seen[view.master]
    due = lead.earlier_offset if was and was.is_current else lead.recent_offset
    if facts.offset < due or facts.loading or facts.replid not in view.group.lineage:
        return Standing.BEHIND
    if facts.link_up and facts.replid == master.replid:
        return Standing.SYNCED
    blinked = was is Standing.SYNCED and 0 <= facts.link_down_for < BEHIND_SECONDS
    return was if blinked or was is Standing.SWITCHING else Standing.BEHIND
