"""Publishes the `groups` of the settings file when its `groups_ver` has changed."""

import logging
from functools import partial

from msgspec.structs import replace

from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import describe_slots
from core.cluster.transfers import Transfer, after_moves, before_moves, transfers, under_way
from core.protocol.resp import ReplyError
from core.settings.schema import ConfigServerSettings
from workers.control.cluster.context import Cluster
from workers.control.cluster.identity import inspect, require_databases
from workers.control.cluster.unsteered import require_steered
from workers.control.cluster.whole_transactions import holding_whole
from workers.control.errors import Refused
from workers.control.migration.preflight import check_transfers
from workers.control.servers.keyscan import any_key
from workers.control.state import Job, State

log = logging.getLogger(__name__)

_WHO = "settings file"


async def publish_hand_edit(cluster: Cluster, settings: ConfigServerSettings) -> None:
    if settings.groups_ver in cluster.state.groups_vers or not settings.groups:
        return
    try:
        await _publish(cluster, settings)
    except (Refused, ReplyError) as error:
        await cluster.note(_WHO, "trouble", f"groups_ver {settings.groups_ver} is refused: {error}")


async def _publish(cluster: Cluster, settings: ConfigServerSettings) -> None:
    topology = cluster.state.topology
    if cluster.state.job is not None:
        raise Refused("a migration is under way; send SIGHUP again when it is over")
    if settings.pins not in ((), topology.pins):
        raise Refused("its `pins` are not the cluster's; only `pin add` and `pin remove` move keys")
    if not settings.layout.has_client_databases and any(
        p.database is not None for p in topology.pins
    ):
        raise Refused("a pin names a database, which needs the layout `flat`")
    start = before_moves(settings.groups)
    switches = transfers(topology.ranges, start)
    if settings.layout != topology.layout:
        switches += [
            Transfer(master, master, list(range(SLOT_COUNT))) for master in topology.masters
        ]
    await _check_switches(cluster, switches, settings)
    moves = under_way(settings.groups)
    await check_transfers(cluster, moves)
    touched = (end for change in (*switches, *moves) for end in (change.source, change.target))
    await require_steered(cluster, touched, "move the slots with `migrate --force`")

    def published(state: State) -> State:
        if state.job is not None or state.topology.ranges != topology.ranges:
            raise Refused("the routes changed meanwhile")
        return replace(
            state,
            topology=replace(state.topology, layout=settings.layout, ranges=start),
            groups_vers=(*state.groups_vers[-15:], settings.groups_ver),
            job=Job(start, after_moves(settings.groups), settings.migrate_rate) if moves else None,
        ).noting(_WHO, "groups", f"published groups_ver {settings.groups_ver}")

    held = {slot for switch in switches for slot in switch.slots}
    holding = partial(holding_whole, cluster) if held else cluster.rollout.holding
    async with holding(held, log.info) as commit:
        await _check_switches(cluster, switches, settings)  # a key may have been written since
        await commit(published)


async def _check_switches(
    cluster: Cluster, switches: list[Transfer], settings: ConfigServerSettings
) -> None:
    """Slots may change masters without a migration only if that leaves no key behind."""
    for old, new, slots in switches:
        successor = await inspect(cluster, new)
        require_databases(new, successor.databases, settings.layout)
        if not successor.facts.is_master:
            raise Refused(f"{new} is a replica; `promote` makes it a master")
        with cluster.connect(old) as server:
            if old != new and (await server.info("server"))["run_id"] == successor.facts.run_id:
                if set(slots) != set(cluster.state.topology.slots_using(old)):
                    raise Refused(f"{new} is {old} under another name")
                continue
            if await any_key(server, cluster.state.topology, slots) is None:
                continue
        if old == new:
            raise Refused(f"the layout cannot change: it would strand the keys on {old}")
        raise Refused(
            f"it would strand the keys of {describe_slots(slots)} on {old};"
            f' add `migrate: "{old}"` to move them, and start from `export`'
        )
