"""How the stored state changes when a group does, with the events that say so. Pure."""

from msgspec.structs import replace

from core.cluster.topology import Topology, by_slot, describe_slots
from workers.control.errors import Refused
from workers.control.failover.rules.steps import FailOver, View
from workers.control.servers.observation import Facts
from workers.control.state import Group, Standing, State
from workers.control.stores.base import SELF


def succeeded(state: State, old: str, new: str, facts: Facts, fate: Standing) -> State:
    """The state in which `new` is to be the master of `old`'s group. They may be the same."""
    if old not in state.groups:
        raise Refused(f"{old} is no longer a master")
    group = state.groups[old]
    becomes = {Standing.SYNCED: Standing.SWITCHING, Standing.BEHIND: Standing.JOINING}
    members = {a: becomes.get(was, was) for a, was in group.members.items()} | {old: fate}
    members.pop(new, None)
    unfit = {address: cause for address, cause in group.unfit.items() if address != new}
    chosen = Group(facts.run_id, (facts.replid,), members, promoting=True, unfit=unfit)
    return state.with_member(old, new, None).renaming(old, new).with_group(new, chosen)


def failed_over(state: State, view: View, step: FailOver) -> State:
    successor, last = view.facts(step.successor), view.last_good.facts
    assert successor is not None
    text = f"{step.successor} replaces master {view.master}, which {step.reason}"
    if successor.replid not in view.group.lineage:
        is_copy = _copied_from(state, view.master, successor)
        text += "; it has" + " restarted too, and has" * (not is_copy) + " the newest data"
        state = _with_warning(state, view.master, successor)
    elif last and (missing := last.offset - successor.offset) > 0:
        text += f"; it lacks at least {missing} bytes of the replication stream"
    state = succeeded(state, view.master, step.successor, successor, Standing.DEPOSED)
    return state.noting(SELF, "failover", text)


def recorded(state: State, view: View, group: Group) -> State:
    before, master = view.group, view.master
    if state.groups.get(master) != before:
        return state
    for address in group.members.keys() - before.members.keys():
        state = state.with_member(master, address, None)
        state = state.noting(SELF, "replica", f"found {address}, a replica of {master}")
    for address in group.unfit.keys() - before.unfit.keys():
        state = state.noting(SELF, "replica", f"{address} is unfit: it {group.unfit[address]}")
    for address, standing in before.members.items():
        if address not in group.members:
            state = state.noting(SELF, "replica", f"{address} has left {master}")
        elif standing is Standing.SYNCED and group.members[address] is Standing.BEHIND:
            state = state.noting(SELF, "replica", f"{address} has lost touch with {master}")
    if before.run_id not in ("", group.run_id):
        state = state.noting(SELF, "restart", f"master {master} restarted, and stays the master")
        state = _with_warning(state, master, view.facts(master))
    return state.with_group(master, group)


def _with_warning(state: State, master: str, facts: Facts | None) -> State:
    """For a group that goes on from a disk, which may lack keys that a source has deleted."""
    if state.job and any(master in way for way in state.topology.ways):
        text = (
            f"{master} restarted during the move, and lacks any keys that had not reached its disk"
        )
        return replace(state, job=replace(state.job, warning=text)).noting(SELF, "trouble", text)
    if facts is None or facts.mark is None or (stamp := facts.mark.stamp).cluster != state.cluster:
        return state
    if source := _copied_from(state, master, facts):
        text = (
            f"the group of {master} goes on from a copy of {source} that dates from before it took"
            " over slots by replication, so it may lack later writes, and hold keys of other slots"
        )
        return state.noting(SELF, "trouble", text)
    if (stamp.topology.pins, stamp.topology.former_pins) != (state.topology.pins, None):
        text = (
            f"{master} has restarted with its data from before a change of pins, so it may lack"
            " keys of that pin, or hold old copies of them"
        )
        state = state.noting(SELF, "trouble", text)
    then, now = _own_slots(stamp.topology, stamp.master), _own_slots(state.topology, master)
    had = set(stamp.topology.slots_using(stamp.master))
    for slots, effect in (
        (now - then, "arrived, so it may lack keys of them"),
        (
            had - set(state.topology.slots_using(master)),
            "left, so it may hold old copies of theirs",
        ),
    ):
        if slots:
            text = (
                f"{master} has restarted with its data from before {describe_slots(slots)} {effect}"
            )
            state = state.noting(SELF, "trouble", text)
    return state


def _copied_from(state: State, master: str, facts: Facts) -> str:
    """The other group's master whose mark it has, if any."""
    source = facts.mark.stamp.master if facts.mark else ""
    return source if source != master and source in state.groups else ""


def _own_slots(topology: Topology, master: str) -> set[int]:
    return {slot for slot, place in enumerate(by_slot(topology.ranges)) if place == (master, "")}
