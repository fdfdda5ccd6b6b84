"""What proxies' routes and servers' marks say about the stored state. Pure."""

import os
from typing import NamedTuple

from msgspec.structs import replace

from core.cluster.topology import Topology, assigned
from core.cluster.transfers import after_moves, before_moves
from workers.control.servers.mark import Stamp
from workers.control.state import Group, Job, Standing, State


class Witness(NamedTuple):
    name: str
    topology: Topology
    stamp: Stamp | None = None  # a server has one, and a proxy has not
    may_name_servers: bool = True  # the config server would give them backend_password


def newest(witnesses: list[Witness]) -> Witness | None:
    """A server knows more than a proxy with the same routes."""
    return max(witnesses, key=lambda w: (w.topology.version, w.stamp is not None), default=None)


def objector(state: State, witnesses: list[Witness]) -> Witness | None:
    """The newest one with routes that the stored ones would undo."""
    return newest([each for each in witnesses if state.would_undo(each.topology)])


def highest_term(witnesses: list[Witness]) -> int:
    return max((each.stamp.term for each in witnesses if each.stamp), default=0)


def is_behind(state: State, witnesses: list[Witness]) -> bool:
    is_lower = any(each.topology.version > state.topology.version for each in witnesses)
    return is_lower or highest_term(witnesses) > state.term


def caught_up(state: State, witnesses: list[Witness]) -> State:
    """For witnesses with the same routes: take their number, and what they know of the groups."""
    if objector(state, witnesses):
        return state
    marked = newest([each for each in witnesses if each.stamp])
    stamp, groups, version = marked and marked.stamp, state.groups, state.topology.version
    if stamp and stamp.topology.version > version:
        groups, version = groups | stamp.groups, stamp.topology.version
    state = replace(state, groups=groups, cluster=state.cluster or (stamp.cluster if stamp else ""))
    proxy = newest(witnesses)
    if proxy and proxy.topology.version > version:
        version = proxy.topology.version
        state = _with_replicas(state, proxy.topology) if proxy.may_name_servers else state
    if version > state.topology.version:
        return state.renumbered(version)
    return replace(state, cluster=state.cluster or os.urandom(8).hex())


def _with_replicas(state: State, topology: Topology) -> State:
    """What a proxy's routes say of the groups."""
    for master in topology.masters:
        group = state.groups[master]
        run_id = topology.run_ids.get(master, group.run_id)
        state = state.with_group(master, replace(group, run_id=run_id))
        for replica in topology.replicas.get(master, ()):
            state = state.with_member(master, replica, Standing.SYNCED)
    return state


def adopting(state: State, witness: Witness) -> State:
    """Of a migration, only the pair of servers that was under way is known, and is finished."""
    topology, ranges = witness.topology, witness.topology.ranges
    job = Job(before_moves(ranges), after_moves(ranges))
    copy = witness.stamp.dropping if witness.stamp else None
    if copy and copy.source in topology.masters:  # else it may be in other use by now
        job = Job(assigned(ranges, copy.slots, copy.source), ranges, copy=copy)
    if topology.former_pins is not None:
        job = replace(job, origin_pins=topology.former_pins, pins=topology.pins)
    fresh = {master: Group(logins=topology.logins.get(master, {})) for master in topology.masters}
    adopted = replace(
        state,
        topology=topology,
        groups=witness.stamp.groups if witness.stamp else fresh,
        job=job if topology.ways or job.copy or job.pins is not None else None,
        backfill=None,
    )
    if not witness.stamp:
        adopted = _with_replicas(adopted, topology)
    if (
        state.topology.version >= topology.version
    ):  # then its masters' marks may pass for the newest
        for address in state.topology.masters:
            if (master := adopted.group_of(address)) and master != address:
                group = adopted.groups[master]
                unfit = group.unfit | {address: "was a master by routes that were given up"}
                adopted = adopted.with_group(master, replace(group, unfit=unfit))
    return adopted.renumbered(max(state.topology.version, topology.version))
