"""The steps of a job that adds or removes a pin. Its keys move as those of a slot do.

A rollout gives the proxies the new pins, and names the former ones. Keys then move on touch and by
a sweep, and a second rollout drops the former pins. Keys go only to the pin's master or only from
it, so no two servers copy to each other.
"""

import logging
from collections import Counter
from collections.abc import Callable

from msgspec.structs import replace

from core.cluster.pins import Pins, changed_pin
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import PINNED_FORMAT
from core.cluster.transfers import Transfer
from core.messages.report import shown
from core.messages.topics import Topic
from workers.control.cluster.context import Cluster
from workers.control.cluster.identity import inspect, require_databases
from workers.control.cluster.progress import Progress
from workers.control.cluster.whole_transactions import holding_whole
from workers.control.errors import Refused
from workers.control.migration.in_pieces import all_know_pieces, check_field_ttls, moving_in_pieces
from workers.control.migration.preflight import (
    check_copying,
    check_databases,
    check_memory,
    data_bytes,
)
from workers.control.migration.sweep import Replan, Sweep
from workers.control.servers.keyscan import repinned_pages
from workers.control.state import Job, State

log = logging.getLogger(__name__)

_EVERY_SLOT = range(SLOT_COUNT)
_ASK_SECONDS = 1.5


def pin_transfers(state: State, pins: Pins) -> list[Transfer]:
    """The pairs of masters between which keys move if `pins` replace the present ones."""
    return [Transfer(*way, []) for way in state.topology.pin_ways(state.topology.pins, pins)]


async def check_repinning(cluster: Cluster, pins: Pins, dry_run: bool = False) -> None:
    """Changes nothing. A dry run does not try to copy a key."""
    topology = cluster.state.topology
    await cluster.rollout.require_proxies()
    await _require_all_know_pins(cluster)
    pin, gains = changed_pin(topology.pins, pins)
    masters = {master: await inspect(cluster, master) for master in topology.masters}
    for master, found in masters.items():
        require_databases(master, found.databases, topology.layout, (pin.database or 0) + 1)
    incoming: Counter[str] = Counter()
    for transfer in pin_transfers(cluster.state, pins):
        source, target, _ = transfer
        if source != target:
            share = await _count_moving(cluster, transfer, pins) / max(
                masters[source].facts.keys, 1
            )
            incoming[target] += int(share * data_bytes(masters[source].info))
            check_memory(target, masters[target].info, incoming[target])
        check_databases(topology.layout, transfer, masters[source], masters[target])
        await check_field_ttls(cluster, transfer, pins)
        await _require_no_doubles(cluster, transfer, pins)
        if not gains:
            await _require_no_old_copies(cluster, transfer, pins)
        if source != target and not dry_run:
            await check_copying(cluster, source, target)


async def check_way_back(cluster: Cluster, pins: Pins) -> None:
    """Two servers that copy to each other stall, so nothing moves meanwhile."""
    for transfer in pin_transfers(cluster.state, pins):
        await check_field_ttls(cluster, transfer, pins)
    async with cluster.moving_keys, cluster.rollout.holding(_EVERY_SLOT, log.debug):
        for source, target, _ in pin_transfers(cluster.state, pins):
            if source != target:
                await check_copying(cluster, source, target)


async def begin(cluster: Cluster, job: Job, progress: Progress) -> None:
    assert job.pins is not None
    async with holding_whole(cluster, _EVERY_SLOT, progress.say) as commit:
        await _require_all_know_pins(cluster)
        in_pieces = await all_know_pieces(cluster)
        pinning = _pinning(job, job.pins, cluster.state.topology.pins)
        await commit(lambda state: moving_in_pieces(pinning(state), in_pieces))
    progress.problem, progress.is_new = "", False
    progress.say("The pins are in force; moving keys...")


async def go_on(cluster: Cluster, job: Job, progress: Progress) -> None:
    """Move the rest of the keys; or, if the job was cancelled, turn the direction."""
    topology = cluster.state.topology
    assert topology.former_pins is not None
    ways = [Transfer(*way, []) for way in topology.ways]
    is_ahead = job.pins == topology.pins
    for way in ways:
        with Sweep(cluster, way, progress) as sweep:
            await (sweep.run() if is_ahead else sweep.drop_doubles())
    async with holding_whole(cluster, _EVERY_SLOT, log.debug) as commit:
        if cluster.state.topology.ranges != topology.ranges:
            raise Replan  # a new master may have keys that the sweep did not see
        for way in ways if topology.in_pieces or not is_ahead else ():
            with Sweep(cluster, way, progress) as sweep:
                await sweep.settle()
        turned = (topology.former_pins, topology.pins)
        await commit(_pinning(job, *((topology.pins, None) if is_ahead else turned)))
    progress.problem = ""


def _pinning(job: Job, pins: Pins, former: Pins | None) -> Callable[[State], State]:
    def change(state: State) -> State:
        if state.job is None or state.job.pins != job.pins:
            raise Replan
        return replace(state, topology=replace(state.topology, pins=pins, former_pins=former))

    return change


async def _require_all_know_pins(cluster: Cluster) -> None:
    if problem := cluster.store.why_not_format(PINNED_FORMAT):
        raise Refused(f"{problem} that does not know pins; upgrade it first")
    answers = await cluster.proxies.ask_all(Topic.KNOWS_PINS, None, _ASK_SECONDS)
    if old := [name for name in cluster.state.proxies if not answers.get(name)]:
        raise Refused(
            f"proxy {', '.join(old)} does not answer, or runs a release that does not know pins;"
            " upgrade it first, and let its old workers end"
        )


async def _count_moving(cluster: Cluster, transfer: Transfer, pins: Pins) -> int:
    topology = cluster.state.topology
    with cluster.connect(transfer.source) as server:
        found = repinned_pages(server, topology, topology.pins, pins, transfer.target)
        return sum([len(page.keys) async for page in found])


async def _require_no_doubles(cluster: Cluster, transfer: Transfer, pins: Pins) -> None:
    """A script may have put a key where it is to go. That copy would win over the clients'."""
    topology, (source, target, _) = cluster.state.topology, transfer
    with cluster.connect(source) as origin, cluster.connect(target) as server:
        async for page in repinned_pages(server, topology, pins, topology.pins, source):
            for key, slot in zip(page.keys, page.slots, strict=True):
                database = topology.layout.database(slot, page.database)
                if (await origin.pipeline([("SELECT", database), ("EXISTS", key)]))[1]:
                    raise Refused(
                        f'the key "{shown(key, 60)}" is in database {database} of {source}, and'
                        f" also where it would move to, in database {page.database} of {target};"
                        " delete one of the two on its server first"
                    )


async def _require_no_old_copies(cluster: Cluster, transfer: Transfer, pins: Pins) -> None:
    """A disk from before the pin was added has keys that clients may have deleted since."""
    topology, (source, target, _) = cluster.state.topology, transfer
    with cluster.connect(target) as server:
        async for page in repinned_pages(server, topology, pins, topology.pins, source):
            if page.keys:
                raise Refused(
                    f'the key "{shown(page.keys[0], 60)}" is in database {page.database} of'
                    f" {target}, where no client finds it, and would appear without the pin;"
                    " delete it there first. `check` lists such keys as misplaced-keys"
                )
