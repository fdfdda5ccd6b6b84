"""Switches all proxies from one mirror mode to another, in one rollout of every slot."""

import asyncio
import contextlib

from msgspec.structs import replace

from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import Mirror
from core.messages.topics import Topic
from core.protocol.resp import ReplyError, parse_keyspace
from workers.control.cluster.context import Cluster
from workers.control.cluster.rollout import Say
from workers.control.cluster.whole_transactions import await_whole
from workers.control.data.mirror_guard import needs_force, quick_count, why_not_swap
from workers.control.data.second_side import (
    after_switch,
    is_one_sided,
    other_answers,
    recorded,
    swaps,
)
from workers.control.errors import Refused
from workers.control.state import Backfill, SecondSide, State

MODES = ("forward", "old-first", "new-first", "read-only")


def mirror_for(address: str, mode: str, present: Mirror | None) -> Mirror:
    if present is not None and present.address != address:
        raise Refused(f"the mirror is set to {present.address}; say `mirror off` first")
    if mode == "read-only":  # reads stay where they are
        return Mirror(address, answers=other_answers(present), read_only=True)
    return Mirror(address, answers=mode != "new-first", writes_both=mode != "forward")


async def switch(cluster: Cluster, wanted: Mirror | None, force: bool, who: str, say: Say) -> None:
    present = cluster.state.topology.mirror
    either = wanted or present
    if either is None or wanted == present:
        return
    address, is_swap = either.address, swaps(present, wanted)
    if wanted is not None and (present is None or (wanted.answers and not present.answers)):
        await _check(cluster, address)

    def require_free(state: State) -> None:
        if state.topology.mirror != present:
            raise Refused("someone else has just changed the mirror")
        if state.backfill is not None and is_swap:
            raise Refused(
                "a backfill is under way, so the side that would answer still lacks keys;"
                " wait for it, or say `backfill cancel`"
            )

    async def objection() -> str:
        require_free(cluster.state)
        cause = await why_not_swap(cluster, address) if is_swap else ""
        if cause and not force:
            raise needs_force(cause)
        return cause

    def switched(state: State) -> State:
        require_free(state)
        job = state.backfill if wanted else None
        if job is not None and is_one_sided(present):  # what it has copied may be out of date
            job = Backfill(job.rate)
        record = after_switch(state, address, wanted, overruled=bool(overruled))
        text = f"{address} {wanted.mode if wanted else 'off'}"
        return replace(
            state,
            topology=replace(state.topology, mirror=wanted),
            backfill=job,
            second_side=SecondSide(address) if are_empty else record,
        ).noting(who, "mirror", f"forced: {text}" if overruled else text)

    overruled, are_empty = await objection(), False
    if wanted and wanted.answers and not (present and present.answers):
        # Proxies finish transactions only on the side that answers. A master that is down must not
        # bar the way back.
        with contextlib.suppress(ReplyError):
            await await_whole(cluster)
    holding = cluster.rollout.holding(range(SLOT_COUNT), say, switching_to=address)
    async with cluster.moving_keys, holding as commit:
        # An empty side has nothing to hide, but only the hold keeps it empty.
        if recorded(cluster.state, address).behind and not overruled:
            overruled = await objection()
        if is_one_sided(present) and not is_one_sided(wanted):
            are_empty = await _are_empty(cluster, either)
        await commit(switched)


async def _are_empty(cluster: Cluster, mirror: Mirror) -> bool:
    topology = replace(cluster.state.topology, mirror=mirror)
    sides = (topology.first_side(), topology.second_side())
    counts = await asyncio.gather(*(quick_count(cluster, side, mirror.address) for side in sides))
    return counts == [0, 0]


async def _check(cluster: Cluster, address: str) -> None:
    try:
        with cluster.mirror_servers().connect(address) as server:
            info = await server.info()
    except ReplyError as error:
        problem = str(error).removeprefix("NOAUTH ")
        raise Refused(problem.replace("backend_password", "mirror_password")) from None
    if "redisproxy_version" in info:  # one of this cluster would send requests round for ever
        raise Refused(f"{address} is a proxy; name a Redis server")
    if info["run_id"] in (probe.info.get("run_id") for probe in cluster.monitor.probes.values()):
        raise Refused(f"{address} is a server of this cluster")
    if info["role"] != "master" or info.get("cluster_enabled") == "1":
        raise Refused(f"{address} is not a plain master")
    if int(info["redis_version"].partition(".")[0]) < 6:
        raise Refused(f"{address} is Redis {info['redis_version']}; the mirror needs 6 or newer")
    others = parse_keyspace(info).keys() - {0}
    if others and not cluster.state.topology.layout.has_client_databases:
        raise Refused(
            f"{address} has keys in database {min(others)}, and the layout db-per-slot has one"
            " database only; use `flat`"
        )
    refusals = await cluster.proxies.ask_all(Topic.TRIES_MIRROR, address, 3)
    for name, refusal in refusals.items():
        if refusal:
            raise Refused(f"proxy {name} cannot use it: {refusal}")
