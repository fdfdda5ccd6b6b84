"""Keeps the replicas of a master that is in good order: who follows it, and how closely. Pure."""

from msgspec.structs import replace

from workers.control.failover.rules.steps import Follow, Guard, Record, Step, View
from workers.control.servers.fitness import unfitness
from workers.control.servers.observation import BEHIND_SECONDS, Facts, Observation
from workers.control.servers.replication import is_copy_user
from workers.control.state import Standing

_TOLD_TO_FOLLOW = (Standing.JOINING, Standing.DEPOSED, Standing.SWITCHING)
_LAPSED = {Standing.SYNCED: Standing.BEHIND, Standing.SWITCHING: Standing.JOINING}


def keep_replicas(view: View, master: Facts) -> Step | None:
    group = view.group
    if view.down_time and group.members and view.master not in view.guarded:
        return Guard()
    for address, facts in view.answering().items():
        if address not in view.attaching and (step := _telling(view, address, facts, master)):
            return step
    members = {
        address: standing
        for address in [*group.members, *_newcomers(view, master)]
        if (standing := _standing(view, address, master))
    }
    unfit = {a: reason for a in members if (reason := _unfitness(view, a, master))}
    members |= {a: _LAPSED[members[a]] for a in unfit if members[a].is_current}
    marks = {a: mark for a, mark in group.synced_marks.items() if members.get(a) is Standing.SYNCED}
    kept = replace(group, members=members, unfit=unfit, synced_marks=marks)
    return Record(kept) if kept != group else None


def _telling(view: View, address: str, facts: Facts, master: Facts) -> Follow | None:
    if address in view.group.unfit and not unfitness(facts, master, view.layout):
        return Follow(address, repoint=True, afresh=True)
    if view.down_time and _has_lost_its_way(view, address, facts, master):
        return Follow(address, repoint=True)
    if not _follows(view, facts, master):
        is_ours = view.group.members[address] in _TOLD_TO_FOLLOW or _strayed(view, facts)
        return Follow(address, repoint=True) if is_ours else None
    if address in view.guarded:
        return None
    # Then its link leads to the process that had the master's name before.
    is_misled = facts.link_up and facts.replid != master.replid
    return Follow(address, repoint=is_misled, afresh=is_misled)


def _follows(view: View, facts: Facts, master: Facts) -> bool:
    """A replica may know its master by another name, so a shared history counts too."""
    if facts.is_master or facts.following in view.group.members:
        return False
    return facts.following == view.master or facts.replid == master.replid


def _strayed(view: View, facts: Facts) -> bool:
    """It restarted with settings from before a failover."""
    return bool(view.down_time) and (facts.is_master or facts.following in view.group.members)


def _has_lost_its_way(view: View, address: str, facts: Facts, master: Facts) -> bool:
    """It looks for its master at an address that the master's name no longer has."""
    if facts.following == view.master or address in master.replicas or facts.link_up:
        return False
    return _has_masters_port(view, facts) and not 0 <= facts.link_down_for < BEHIND_SECONDS


def _has_masters_port(view: View, facts: Facts) -> bool:
    return facts.following.rpartition(":")[2] == view.master.rpartition(":")[2]


def _newcomers(view: View, master: Facts) -> list[str]:
    known = {facts.run_id for address in view.group.members if (facts := view.facts(address))}
    attached = ((address, view.facts(address)) for address in master.replicas)
    return [
        address
        for address, facts in attached
        if facts and facts.run_id not in known and not is_copy_user(facts.login)
    ]


def _unfitness(view: View, address: str, master: Facts) -> str:
    """It stays on record until the replica syncs afresh: what it has dropped is still missing."""
    facts = view.facts(address)
    found = unfitness(facts, master, view.layout) if facts else ""
    return found or view.group.unfit.get(address, "")


def _standing(view: View, address: str, master: Facts) -> Standing | None:
    """None for a server that is not in the group any more."""
    was = view.group.members.get(address)
    seen = view.seen.get(address, Observation())
    facts = seen.facts
    if facts is None or view.attaching.get(address):
        is_late = facts is not None or seen.failing_for >= BEHIND_SECONDS
        return _LAPSED[was] if was in _LAPSED and is_late else was
    if not _follows(view, facts, master):
        if was in _TOLD_TO_FOLLOW:
            return was
        maybe_ours = facts.loading or address in view.attaching
        maybe_ours |= _has_masters_port(view, facts) and not facts.link_up
        return Standing.BEHIND if maybe_ours and (was or address in master.replicas) else None
    if was is None or not (was.is_current or address in view.guarded):
        return Standing.BEHIND  # not in sync before it is guarded
    # A link that is cut counts as up for a minute, so only the offset tells.
    lead = view.seen[view.master]
    due = lead.earlier_offset if was.is_current else lead.recent_offset
    if facts.offset < due or facts.loading or facts.replid not in view.group.lineage:
        return Standing.BEHIND
    if facts.link_up and facts.replid == master.replid:
        return Standing.SYNCED
    blinked = was is Standing.SYNCED and 0 <= facts.link_down_for < BEHIND_SECONDS
    return was if blinked or was is Standing.SWITCHING else Standing.BEHIND
