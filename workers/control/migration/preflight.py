"""The checks before slots move. Each refusal names the cause."""

import math
import os
from collections import Counter

from core.cluster.key_move import KeyMove
from core.cluster.layout import Layout
from core.cluster.slots import RESERVED_PREFIX
from core.cluster.topology import describe_slots
from core.cluster.transfers import Transfer
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError, text
from workers.control.cluster.context import Cluster
from workers.control.cluster.identity import Inspected, inspect, known_as, require_databases
from workers.control.errors import Refused
from workers.control.migration.in_pieces import all_know_pieces, check_field_ttls
from workers.control.servers.keyscan import any_key, occupied
from workers.control.servers.libraries import (
    Libraries,
    delete_libraries,
    load_libraries,
    read_libraries,
)

# The DEL comes first because a script that has written may go on when memory is full.
_PLANT = """
redis.call('select', 0)
redis.call('del', ARGV[1])
redis.call('set', ARGV[1], 'probe', 'px', 10000)
"""


async def check_transfers(
    cluster: Cluster, transfers: list[Transfer], dry_run: bool = False
) -> None:
    """A dry run writes nothing, so it does not try to copy a key."""
    incoming: Counter[str] = Counter()
    names: dict[str, str] = {}
    for transfer in transfers:
        target = await inspect(cluster, transfer.target)
        if names.setdefault(target.facts.run_id, transfer.target) != transfer.target:
            raise Refused(f"{transfer.target} is {names[target.facts.run_id]} under another name")
        await _check_role(cluster, transfer, target)
        source = await inspect(cluster, transfer.source)
        check_databases(cluster.state.topology.layout, transfer, source, target)
        incoming[transfer.target] += await moving_bytes(cluster, transfer, source)
        check_memory(transfer.target, target.info, incoming[transfer.target])
        await check_vacant(cluster, transfer)
        await check_functions(cluster, transfer)
        await check_field_ttls(cluster, transfer)
        if not dry_run:
            await check_copying(cluster, transfer.source, transfer.target)


async def check_vacant(cluster: Cluster, transfer: Transfer) -> None:
    """A target's copy of a key wins, so it must start with none."""
    with cluster.connect(transfer.target) as target:
        key = await any_key(target, cluster.state.topology, transfer.slots)
    if key is not None:
        raise Refused(
            f"{transfer.target} already holds keys of {describe_slots(transfer.slots)},"
            f" such as {repr(key[:60])[1:]}; remove them first"
        )


def check_databases(
    layout: Layout, transfer: Transfer, source: Inspected, target: Inspected
) -> None:
    require_databases(transfer.target, target.databases, layout)
    if layout.has_client_databases and target.databases < source.databases:
        raise Refused(
            f"{transfer.target} has {target.databases} databases, and needs"
            f" `databases {source.databases}`, since clients may use that many on {transfer.source}"
        )


async def check_copying(cluster: Cluster, source: str, target: str) -> None:
    """Move a key for real: that tries the network, the password and the payload's version."""
    probe = RESERVED_PREFIX + b"probe:" + os.urandom(4).hex().encode()
    with cluster.servers.connect(source, 5) as giver, cluster.servers.connect(target) as taker:
        move = KeyMove(giver.call, taker.call, target, {}, cluster.servers.password, lambda _: None)
        await giver.call("EVAL", _PLANT, 0, probe)
        try:
            await move.move(0, [probe])
        except ReplyError as error:
            await giver.call(*in_database(0, "DEL", probe))
            await move.settle()
            if "payload version" in str(error):
                topology = cluster.state.topology
                if topology.in_pieces if topology.ways else await all_know_pieces(cluster):
                    return  # the keys go by their contents
                raise Refused(
                    f"{target} cannot read the payloads of {source}, whose RDB version is newer,"
                    " and a proxy or config server of an older release cannot copy keys otherwise"
                ) from None
            hint = "; with TLS it needs `tls-cluster yes`" * cluster.settings.backend_tls
            raise Refused(f"{source} {str(error).removeprefix('ERR ')}{hint}") from None
        if not await taker.call(*in_database(0, "DEL", probe)):
            raise Refused(f"for {source}, the address {target} leads to another server")


async def check_functions(cluster: Cluster, transfer: Transfer) -> Libraries:
    """Every master must have the same libraries. Returns those that the target lacks."""
    with cluster.connect(transfer.source) as source, cluster.connect(transfer.target) as target:
        ours, theirs = await read_libraries(source), await read_libraries(target)
    is_new = transfer.target not in cluster.state.topology.masters
    for name in theirs.keys() - ours.keys() if is_new else ():
        raise Refused(
            f"{transfer.target} has the library of functions {text(name)}, which the cluster lacks;"
            " FUNCTION DELETE it there, or load it through a proxy"
        )
    return dict(ours.items() - theirs.items())


async def copy_functions(cluster: Cluster, transfer: Transfer) -> None:
    """Libraries of functions do not move with keys."""
    lacking = await check_functions(cluster, transfer)
    with cluster.connect(transfer.target) as target:
        await load_libraries(target, lacking, is_guarded=True)


async def take_back_functions(cluster: Cluster, leaving: str) -> None:
    """Those that the cluster has too. They would be outdated should the server return."""
    master = cluster.state.topology.masters[0]
    with cluster.connect(master) as staying, cluster.connect(leaving) as server:
        same = (await read_libraries(staying)).items() & (await read_libraries(server)).items()
        await delete_libraries(server, (name for name, _ in same))


async def _check_role(cluster: Cluster, transfer: Transfer, target: Inspected) -> None:
    name = await known_as(cluster, transfer.target)
    if name != transfer.target:
        raise Refused(f"{transfer.target} is {name} under another name")
    if not target.facts.is_master:
        raise Refused(f"{name} is not a master: it is a replica of {target.facts.following}")
    if cluster.state.group_of(name) not in (None, name):
        raise Refused(f"{name} belongs to a group as a replica; `replica remove` frees it")


async def moving_bytes(cluster: Cluster, transfer: Transfer, source: Inspected) -> int:
    """An estimate."""
    topology = cluster.state.topology
    layout, owned = topology.layout, topology.slots_using(transfer.source)
    share = len(transfer.slots) / max(len(owned), len(transfer.slots))
    if not layout.has_client_databases:
        with cluster.servers.connect(transfer.source) as server:
            sizes = await occupied(server, layout, owned)
        share = sum(sizes.get(slot, 0) for slot in transfer.slots) / max(sum(sizes.values()), 1)
    return int(share * data_bytes(source.info))


def data_bytes(info: dict[str, str]) -> int:
    fixed = ("used_memory_startup", "mem_clients_normal", "mem_replication_backlog")
    return max(int(info["used_memory"]) - sum(int(info.get(name, 0)) for name in fixed), 0)


def free_bytes(info: dict[str, str]) -> float:
    limit = int(info.get("maxmemory", 0)) or int(info.get("total_system_memory", 0))
    return limit - int(info["used_memory"]) if limit else math.inf


def check_memory(address: str, info: dict[str, str], incoming: int) -> None:
    if incoming > (free := free_bytes(info)):
        raise Refused(
            f"{address} has too little memory: {max(free, 0) / 2**20:.1f} MB are free,"
            f" and about {incoming / 2**20:.1f} MB would move in"
        )
