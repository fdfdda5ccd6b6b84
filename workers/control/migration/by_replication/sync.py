"""The first phase: the target follows the source, until it and its replicas have caught up."""

import asyncio
import time

from core.protocol.resp import parse_info_record
from workers.control.cluster.context import Cluster
from workers.control.cluster.progress import Progress
from workers.control.errors import Refused
from workers.control.failover.attach import attach_copy
from workers.control.migration.by_replication import borrowed
from workers.control.migration.by_replication.record import (
    Failed,
    Hopeless,
    is_wanted,
    job_of,
    require_trusted,
)
from workers.control.migration.preflight import free_bytes
from workers.control.migration.sweep import Replan
from workers.control.servers import replication
from workers.control.servers.facts_reader import Depth
from workers.control.servers.observation import BEHIND_SECONDS, Facts
from workers.control.state import Copy

_LOOK_SECONDS = 0.03
_STEP_SECONDS = 1.0
_IDLE_SECONDS = 5.0  # in which a replica tries five times to reach its master
_MOST_SYNCS = 3  # for each replica; a server begins a failed one again by itself
_AOF_WORK = ("aof_rewrite_in_progress", "aof_rewrite_scheduled")


class Sync:
    def __init__(self, cluster: Cluster, copy: Copy, progress: Progress) -> None:
        self._cluster = cluster
        self._copy = copy
        self._progress = progress
        self._active_at: dict[str, float] = {}  # by replica, when it last had or sought a link
        self._syncs_before = dict(zip((copy.source, copy.target), copy.syncs_before, strict=True))

    async def until_loaded(self) -> list[str]:
        """Returns the replicas of the target that have the copy too. Raises Failed."""
        cluster, copy = self._cluster, self._copy
        await self._look(Depth.FULL)
        if self._target().is_master:
            await self._attach()
        while True:
            await self._look(Depth.QUICK)
            replicas = self._replicas()
            if self._target().is_master or self._target().login != copy.user:
                raise Failed(f"{copy.target} has left {copy.source}")
            self._progress.problem = ""
            if not self._has_loaded(copy.target, copy.source):
                self._active_at = {a: at for a, at in self._active_at.items() if a == copy.target}
            elif all(self._has_loaded(replica, copy.target) for replica in replicas):
                break
            await asyncio.sleep(_LOOK_SECONDS)
        await self._look(Depth.FULL)
        if free_bytes(cluster.monitor.probes[copy.target].info) <= 0:  # as a master it would evict
            raise Hopeless(f"{copy.target} has no room for the whole copy")
        return replicas

    def _require_wanted(self) -> None:
        self._cluster.doubt.require_none()
        job = job_of(self._cluster.state, self._copy)
        if job.paused or not is_wanted(job, self._copy):
            raise Replan

    async def _look(self, depth: Depth) -> None:
        cluster, copy = self._cluster, self._copy
        self._require_wanted()
        members = cluster.state.groups[copy.target].members
        await cluster.monitor.refresh([copy.source, copy.target, *members], _STEP_SECONDS, depth)
        self._require_wanted()
        if require_trusted(cluster, copy.source).run_id != copy.source_run_id:
            raise Failed("its source has restarted or was replaced")

    def _target(self) -> Facts:
        cluster, copy = self._cluster, self._copy
        seen, down_time = cluster.monitor.observation(copy.target), cluster.settings.redis_down_time
        is_replaced = cluster.state.groups[copy.target].run_id != copy.target_run_id
        if is_replaced or (seen.facts and seen.facts.run_id != copy.target_run_id):
            raise Failed(f"{copy.target} has restarted or was replaced")
        if seen.facts is None:
            if 0 < down_time <= seen.failing_for:  # so that a replica may take its place
                raise Failed(f"{copy.target} is down")
            raise Refused(f"{copy.target} does not answer")
        return seen.facts

    def _replicas(self) -> list[str]:
        """Those that were in sync when the move began, and have not been lost since."""
        cluster = self._cluster
        members = cluster.state.groups[self._copy.target].members
        seen = {a: cluster.monitor.observation(a) for a, s in members.items() if s.is_current}
        return [
            address
            for address, one in seen.items()
            if (not one.facts.is_master if one.facts else one.failing_for < BEHIND_SECONDS)
        ]

    async def _attach(self) -> None:
        cluster, copy = self._cluster, self._copy
        await cluster.rollout.votes(_STEP_SECONDS)  # subscribers leave the target first
        with cluster.connect(copy.source) as source, cluster.connect(copy.target) as target:
            if not await replication.create_user(source, copy.user, cluster.servers.password):
                raise Hopeless(f"{copy.source} refuses ACL SETUSER")
            await borrowed.change_settings(source, copy)
            await borrowed.change_settings(target, copy)
            if not await attach_copy(cluster, target, copy.source, copy.user):
                raise Failed(f"{copy.target} has left {copy.source}")

    def _has_loaded(self, replica: str, master: str) -> bool:
        """With its AOF, which is of no use after a sync until it has been written anew."""
        monitor, now = self._cluster.monitor, time.monotonic()
        facts, ours = monitor.observation(replica).facts, monitor.observation(master).facts
        if facts is None or ours is None:
            return False
        info, origin = monitor.probes[replica].info, monitor.probes[master].info
        if facts.dropped_commands:
            raise Hopeless(f"{replica} drops commands of {master}; see its log")
        followers = 1 + len(self._cluster.state.groups[master].members)
        if int(origin["sync_full"]) - self._syncs_before[master] > _MOST_SYNCS * followers:
            raise Hopeless(
                f"the sync from {master} keeps breaking off; see its log, and its"
                " `client-output-buffer-limit replica`"
            )
        is_linked = facts.link_up and facts.replid == ours.replid
        is_receiving = facts.loading or info.get("master_sync_in_progress") == "1"
        if is_linked or is_receiving or _is_sending(origin):
            self._active_at[replica] = now
        elif now - self._active_at.setdefault(replica, now) > _IDLE_SECONDS:
            raise Hopeless(f"{replica} cannot sync from {master}; see its log")
        if not is_linked or facts.loading:
            return False
        if facts.logs_writes and info.get("aof_last_bgrewrite_status") == "err":
            raise Hopeless(f"{replica} cannot write its AOF; see its log")
        return "1" not in map(info.get, _AOF_WORK)


def _is_sending(master: dict[str, str]) -> bool:
    """Whether it prepares or sends a snapshot for some replica."""
    names = (f"slave{number}" for number in range(int(master["connected_slaves"])))
    return any(
        parse_info_record(master[name])["state"] != "online" for name in names if name in master
    )
