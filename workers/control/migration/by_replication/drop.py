"""After the cut, each side drops the keys that the other serves, while that one still has them."""

import asyncio
import contextlib
import time
from collections import Counter

from core.cluster.replica_wait import await_replicas
from core.cluster.slots import SLOT_COUNT
from workers.control.cluster.context import Cluster
from workers.control.cluster.progress import Progress, slot_line
from workers.control.errors import Refused
from workers.control.migration import foreign_keys
from workers.control.migration.by_replication import borrowed
from workers.control.migration.by_replication.record import job_of, require_trusted, transfer_of
from workers.control.migration.by_replication.saving import save_once
from workers.control.migration.sweep import Replan
from workers.control.servers.connection import Server
from workers.control.servers.mark import read_mark
from workers.control.state import Copy, Point, State

_BATCH_SECONDS = 10.0
_LOOK_SECONDS = 0.02
_SHARE = 0.2  # of the time, while clients are at work. About half of that is the server's
_LONGEST_WORK_SECONDS = 0.05  # a batch that took longer has waited for something


async def drop_foreign_keys(cluster: Cluster, copy: Copy, progress: Progress) -> None:
    """All of it is done again after any failover or restart, which may bring keys back."""
    topology = cluster.state.topology
    await borrowed.remove_user(cluster, copy)
    await borrowed.restore_settings(cluster, copy)
    run_ids = {side: require_trusted(cluster, side).run_id for side in (copy.source, copy.target)}
    with (
        cluster.connect(copy.source, _BATCH_SECONDS) as source,
        cluster.connect(copy.target, _BATCH_SECONDS) as target,
    ):
        # Each key of the copy is dropped on one side.
        progress.begin(transfer_of(copy), require_trusted(cluster, copy.target).keys)
        others = set(range(SLOT_COUNT)).difference(topology.slots_using(copy.target))
        moved = set(copy.slots).difference(topology.slots_using(copy.source))
        # The source last, since until then it has a second copy of the keys that have moved.
        await _Side(cluster, copy, target, source, copy.source_at_cut, progress).drop(others)
        counts = await _Side(cluster, copy, source, target, copy.target_at_cut, progress).drop(
            moved
        )
        for server in (source, target):
            await foreign_keys.forget_copy(server, topology.layout)
            await _await_replicas(cluster, server)
    await borrowed.restore_settings(cluster, copy)

    def ended(state: State) -> State:
        state = borrowed.ended(state, copy)
        if any(state.groups[side].run_id != run_id for side, run_id in run_ids.items()):
            raise Replan
        return state

    await cluster.store.update(ended)
    for slot in copy.slots:
        progress.say(slot_line(slot, counts[slot]))
    progress.problem = ""
    progress.say(
        f"Dropped the keys left on both sides, {time.time() - copy.began:.2f} s after the start"
    )


class _Side:
    """`keeper` is the other side, whose data must have reached `point`."""

    def __init__(
        self,
        cluster: Cluster,
        copy: Copy,
        server: Server,
        keeper: Server,
        point: Point,
        progress: Progress,
    ) -> None:
        self._cluster = cluster
        self._copy = copy
        self._server = server
        self._keeper = keeper
        self._point = point
        self._progress = progress
        self._dropped = 0
        self._batch_at = time.monotonic()
        self._vouched = {point.history}  # histories of the keeper that need no further look

    async def drop(self, slots: set[int]) -> Counter[int]:
        if not slots:
            return Counter()
        topology = self._cluster.state.topology
        counts = await foreign_keys.drop(self._server, topology, slots, self._before_batch)
        await self._heed_operator(self._count(counts.total()))
        return counts

    async def _before_batch(self, dropped: int) -> None:
        await self._heed_operator(self._count(dropped))
        await self._require_kept()
        self._cluster.doubt.require_none()
        self._progress.problem = ""

    def _count(self, dropped: int) -> int:
        more, self._dropped = dropped - self._dropped, dropped
        self._progress.advance(more, more * (self._server.address == self._copy.source))
        return more

    async def _heed_operator(self, last_batch: int) -> None:
        work = min(time.monotonic() - self._batch_at, _LONGEST_WORK_SECONDS)
        links = self._cluster.proxies.links.values()
        has_clients = any(pulse.traffic for link in links for pulse in link.pulses)
        while True:
            job = job_of(self._cluster.state, self._copy)
            seconds = max(last_batch / job.rate if job.rate else 0, has_clients * work / _SHARE)
            left = self._batch_at + seconds - time.monotonic()
            if not job.paused and left <= 0:
                self._batch_at = time.monotonic()
                return
            await asyncio.sleep(_LOOK_SECONDS if job.paused else min(left, _LOOK_SECONDS))

    async def _require_kept(self) -> None:
        """The keeper is asked each time, since a probe may be older than many batches."""
        cluster, keeper, address = self._cluster, self._keeper, self._server.address
        facts = require_trusted(cluster, address)
        require_trusted(cluster, keeper.address)
        info = await keeper.info("replication")
        if info["role"] != "master":
            raise Refused(f"{keeper.address} is being replaced")
        if info["master_replid"] in self._vouched:
            return
        mark = await read_mark(keeper)
        if not (mark and mark.has_reached(self._point)):
            why = f"{keeper.address} has lost data since the move by replication"
            await save_once(cluster, self._copy, address, facts, why, self._progress)
        self._vouched.add(info["master_replid"])


async def _await_replicas(cluster: Cluster, master: Server) -> None:
    with contextlib.ExitStack() as stack:
        replicas = {
            address: stack.enter_context(cluster.servers.connect(address)).call
            for address in cluster.state.topology.replicas.get(master.address, ())
        }
        await await_replicas(master.call, master.address, replicas)
