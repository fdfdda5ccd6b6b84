"""Which transfers go by replication, in which order, and why the others do not."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from core.cluster.topology import COPYING_FORMAT
from core.cluster.transfers import Transfer, transfers
from core.protocol.resp import ReplyError, text
from workers.control.cluster.context import Cluster
from workers.control.cluster.identity import Inspected, inspect
from workers.control.errors import Refused
from workers.control.migration.by_replication.record import MOST_ATTEMPTS
from workers.control.migration.in_pieces import all_know_pieces
from workers.control.migration.preflight import data_bytes, free_bytes, moving_bytes
from workers.control.servers.facts_reader import permits
from workers.control.servers.fitness import incompatibility
from workers.control.state import By, Job

# A copy is wasteful if it exceeds what moves by both of these.
_WASTE_FACTOR = 16
_WASTE_BYTES = 256 * 2**20
_SOURCE_NEEDS = [("ACL", "SETUSER", "user"), ("ACL", "DELUSER", "user")]
_TARGET_NEEDS = [("REPLICAOF", "NO", "ONE"), ("CONFIG", "SET", "masteruser", ""), ("FLUSHALL",)]


class Way(NamedTuple):
    transfer: Transfer
    why_not: str  # it goes by replication; nothing if it does

    @property
    def by(self) -> str:
        return By.KEYS if self.why_not else By.REPLICATION


async def ways(cluster: Cluster, job: Job) -> AsyncIterator[Way]:
    """The job's remaining transfers, in their order. It changes nothing."""
    plan = transfers(cluster.state.topology.ranges, job.goal)
    reasons: dict[str, str] = {}  # by target
    copied: list[Transfer] = []
    for transfer in plan:
        if (target := transfer.target) not in reasons:
            largest = max((t for t in plan if t.target == target), key=lambda t: len(t.slots))
            why_not = _why_not_now(cluster, job, target) or await _why_not(cluster, job, largest)
            reasons[target] = why_not or f"{target} has slots by then"
            if not why_not:
                copied.append(largest)
                yield Way(largest, "")
        if transfer not in copied:
            yield Way(transfer, reasons[target])


def require_replication(chosen: list[Way]) -> None:
    """Each target must get its first slots that way."""
    served = {way.transfer.target for way in chosen if not way.why_not}
    for way in chosen:
        if way.transfer.target not in served:
            raise Refused(f"the slots cannot move by replication, since {way.why_not}")


def _why_not_now(cluster: Cluster, job: Job, target: str) -> str:
    """What needs no question to a server."""
    topology = cluster.state.topology
    if target in topology.masters:
        return f"{target} has slots"
    if job.by is By.KEYS:
        return "`--by` or `migrate_by` says keys"
    if job.rate and job.by is By.AUTO:
        return "a sync cannot keep to a rate"
    if job.failed_copies.get(target, 0) >= MOST_ATTEMPTS:
        return f"the sync of {target} has failed"
    if topology.mirror is not None:
        return "a mirror is set"
    if problem := cluster.store.why_not_format(COPYING_FORMAT):
        return f"{problem} that is older"
    return ""


async def _why_not(cluster: Cluster, job: Job, transfer: Transfer) -> str:
    if not await all_know_pieces(cluster):  # which came with the hiding of foreign keys
        return "a proxy runs an older release, or does not answer"
    source = await inspect(cluster, transfer.source)
    target = await inspect(cluster, transfer.target)
    if target.facts.keys or not target.facts.is_master:
        return f"{transfer.target} is not an empty master"
    whole, moving = data_bytes(source.info), await moving_bytes(cluster, transfer, source)
    if job.by is By.AUTO and whole > max(_WASTE_FACTOR * moving, moving + _WASTE_BYTES):
        return f"that would copy {whole / 2**20:.0f} MB to move {moving / 2**20:.0f} MB"
    for address, needs in ((transfer.source, _SOURCE_NEEDS), (transfer.target, _TARGET_NEEDS)):
        with cluster.servers.connect(address) as server:
            for command in needs:
                if not await permits(server, *command):
                    return f"{address} refuses {command[0]}"
    if cluster.settings.backend_tls and not await _replicates_by_tls(cluster, transfer.target):
        return f"{transfer.target} lacks `tls-replication yes`"
    modules = await _modules(cluster, transfer.source)
    for address in (transfer.target, *target.facts.replicas):
        try:
            follower = target if address == transfer.target else await inspect(cluster, address)
            cause = await _why_unable(cluster, address, follower, source, modules)
        except (ReplyError, Refused) as error:
            cause = f"cannot be checked ({error})"
        if cause:
            return f"{address} {cause}"
    return ""


async def _why_unable(
    cluster: Cluster, address: str, follower: Inspected, source: Inspected, modules: dict[str, int]
) -> str:
    """Why it could not hold all that the source has, worded to follow its name."""
    if cause := incompatibility(follower.facts, source.facts, cluster.state.topology.layout):
        return cause
    if follower.facts.cannot_save:
        return "cannot save"
    if follower.facts.dropped_commands:  # then further ones would go unnoticed
        return "has dropped commands of a master"
    if (whole := data_bytes(source.info)) > free_bytes(follower.info):
        return f"has no room for all {whole / 2**20:.1f} MB of the source"
    present = await _modules(cluster, address)
    for name, version in modules.items():
        if present.get(name, -1) < version:
            return f"lacks version {version} of the module {name}"
    return ""


async def _modules(cluster: Cluster, address: str) -> dict[str, int]:
    """By INFO, since MODULE is often denied."""
    with cluster.servers.connect(address) as server:
        lines = text(await server.call("INFO", "modules")).splitlines()
    records = (line.split(",") for line in lines if line.startswith("module:name="))
    return {name.partition("=")[2]: int(version.partition("=")[2]) for name, version, *_ in records}


async def _replicates_by_tls(cluster: Cluster, address: str) -> bool:
    with cluster.servers.connect(address) as server:
        return b"yes" in await server.call("CONFIG", "GET", "tls-replication")
