"""Switches all proxies from one mirror mode to another, in one rollout of every slot."""

from msgspec.structs import replace

from core.resp import parse_keyspace
from core.slots import SLOT_COUNT
from core.topology import Mirror
from workers.control.cluster import Cluster
from workers.control.errors import Refused
from workers.control.rollout import Say
from workers.control.state import State

MODES = ("forward", "old-first", "new-first", "read-only")


def mirror_for(address: str, mode: str, present: Mirror | None) -> Mirror:
    if present is not None and present.address != address:
        raise Refused(f"the mirror is set to {present.address}; say `mirror off` first")
    if mode == "read-only":  # reads stay where they are
        return Mirror(address, answers=present is not None and present.answers, read_only=True)
    return Mirror(address, answers=mode != "new-first", writes_both=mode != "forward")


async def switch(cluster: Cluster, wanted: Mirror | None, who: str, say: Say) -> None:
    present = cluster.state.topology.mirror
    either = wanted or present
    if either is None or wanted == present:
        return
    if wanted is not None and (present is None or (wanted.answers and not present.answers)):
        await _check(cluster, wanted.address)

    def switched(state: State) -> State:
        if state.topology.mirror != present:
            raise Refused("someone else has just changed the mirror")
        same_way = wanted is not None and present is not None and wanted.answers == present.answers
        return replace(
            state,
            topology=replace(state.topology, mirror=wanted),
            backfill=state.backfill if same_way else None,
        ).noting(who, "mirror", f"{either.address} {wanted.mode if wanted else 'off'}")

    holding = cluster.rollout.holding(range(SLOT_COUNT), say, switching_to=either.address)
    async with cluster.moving_keys, holding as commit:
        await commit(switched)


async def _check(cluster: Cluster, address: str) -> None:
    with cluster.strangers().connect(address) as server:
        info = await server.info()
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
    refusals = await cluster.proxies.ask_all("tries mirror", address, 3)
    for name, refusal in refusals.items():
        if refusal:
            raise Refused(f"proxy {name} cannot use it: {refusal}")
