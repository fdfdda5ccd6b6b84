"""The cut: with the moving slots held, the target leaves the source and is given them.

All that it needs to serve is done before the one commit. If anything fails earlier, no route has
changed, and the copy is merely stale.
"""

import asyncio
import time
from functools import partial
from typing import Self

from msgspec.structs import replace

from core.cluster.hidden import HIDDEN, SCRATCH_FIELD
from core.cluster.journal import JOURNAL
from core.cluster.key_move import FENCE_PREFIX
from core.cluster.replica_wait import await_offset, await_replicas
from core.cluster.topology import COPYING_FORMAT, assigned, describe_slots
from core.protocol.resp import ReplyError, parse_keyspace
from workers.control.cluster.context import Cluster
from workers.control.cluster.progress import Progress
from workers.control.cluster.rollout import Commit
from workers.control.cluster.whole_transactions import holding_whole
from workers.control.errors import Refused
from workers.control.migration import foreign_keys
from workers.control.migration.by_replication.record import (
    Failed,
    Hopeless,
    changing,
    is_wanted,
    job_of,
    warning,
)
from workers.control.migration.sweep import Replan
from workers.control.servers import mark, replication
from workers.control.servers.connection import Server
from workers.control.state import Copy, Group, Phase, Point, Standing, State
from workers.control.stores.base import SELF

_STEP_SECONDS = 1.0  # for each wait while requests are held
_CLOSE_SECONDS = 0.25  # a copy that lags by more is not worth holding them for

# With the source's journal, its moves and transactions would be recovered twice.
_DISINHERIT = f"""
local hidden, databases = '{HIDDEN.decode()}', tonumber(ARGV[1])
redis.call('select', 0)
redis.call('unlink', '{JOURNAL.decode()}', unpack(ARGV, 2 + databases))
for at = 2, 1 + databases do
  redis.call('select', ARGV[at])
  for _, field in ipairs(redis.call('hkeys', hidden)) do
    local scratch = string.match(field, '^{SCRATCH_FIELD.decode()}(.*)')
    if scratch then redis.call('unlink', scratch) end
  end
  redis.call('unlink', hidden)
end
"""


class Cut:
    def __init__(
        self, cluster: Cluster, copy: Copy, replicas: list[str], progress: Progress
    ) -> None:
        self._cluster = cluster
        self._copy = copy
        self._progress = progress
        self._source, self._target, *self._replicas = (
            cluster.servers.connect(address, 2 * _STEP_SECONDS)
            for address in (copy.source, copy.target, *replicas)
        )
        self._source.run_id, self._target.run_id = copy.source_run_id, copy.target_run_id

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in (self._source, self._target, *self._replicas):
            server.close()

    async def attempt(self) -> bool:
        """False if the copy lags, with nothing changed."""
        cluster, copy = self._cluster, self._copy
        await mark.advance(self._source)  # also a write, which shows that the stream has begun
        found = await mark.read_mark(self._source)
        point = found.point if found else Point((await self._source.info())["master_replid"])
        if not await self._catch_up([self._target, *self._replicas], _CLOSE_SECONDS):
            return False
        async with cluster.moving_keys:
            self._require_wanted(cluster.state)
            if job_of(cluster.state, copy).paused:
                raise Replan
            async with holding_whole(
                cluster, copy.slots, self._progress.say, copy.source
            ) as commit:
                if not cluster.proxies.all_read(COPYING_FORMAT):
                    raise Hopeless("a proxy of an older release has joined")
                if not await self._catch_up([self._target], _STEP_SECONDS):
                    return False
                try:
                    await self._hand_over(commit, point)
                except (ReplyError, Refused) as error:
                    raise Failed(str(error).removeprefix("ERR ")) from None
        return True

    async def _catch_up(self, followers: list[Server], seconds: float) -> bool:
        deadline, goal = time.monotonic() + seconds, await self._source.info("replication")
        if goal["role"] != "master":
            raise Refused(f"{self._source.address} is being replaced")
        for follower in followers:
            look = partial(follower.info, "replication")
            if not await await_offset(look, goal, deadline, partial(asyncio.sleep, 0.001)):
                return False
        return True

    async def _hand_over(self, commit: Commit, source_at_cut: Point) -> None:
        cluster, copy, target = self._cluster, self._copy, self._target
        await replication.detach(target)
        await replication.log_in_as(target, "", cluster.servers.password)
        info = await target.info()
        if int(info.get("unexpected_error_replies", 0)):
            raise Refused(f"{copy.target} has dropped commands of {copy.source}")
        await self._confirm()  # they link anew, and `min-replicas-to-write` may need them
        databases = {0, *parse_keyspace(info)}
        fences = (FENCE_PREFIX + address.encode() for address in cluster.state.servers())
        await target.call("EVAL", _DISINHERIT, 0, len(databases), *databases, *fences)
        await foreign_keys.note_copy(self._source, target, cluster.state.topology.layout)
        history = info["master_replid"]
        state = cluster.state.with_group(copy.target, self._group(cluster.state, history))
        is_marked = await mark.write_stamp(target, mark.stamp_for(state, copy.target, history))
        if not is_marked or (marked := await mark.read_mark(target)) is None:
            raise Refused(f"{copy.target} cannot be marked")
        await self._confirm()
        names = [replica.address for replica in self._replicas]
        # The supervisor must not find them as they were a moment ago.
        looks = asyncio.ensure_future(cluster.monitor.refresh([copy.target, *names], _STEP_SECONDS))
        await cluster.rollout.introduce(copy.target)
        await looks

        def handed_over(state: State) -> State:
            self._require_wanted(state)
            group = replace(
                self._group(state, history), synced_marks=dict.fromkeys(names, marked.order)
            )
            points = {"source_at_cut": source_at_cut, "target_at_cut": marked.point}
            state = changing(state, copy, lambda c: replace(c, phase=Phase.DROPPING, **points))
            state = state.with_ranges(assigned(state.topology.ranges, copy.slots, copy.target))
            text = f"{copy.target} has taken over {describe_slots(copy.slots)} by replication"
            for replica in sorted(group.members.keys() - set(names)):
                state = warning(state, f"{replica} was not in sync when {copy.target} took over")
            return state.with_group(copy.target, group).noting(SELF, "migrate", text)

        await commit(handed_over)

    async def _confirm(self) -> None:
        callers = {replica.address: replica.call for replica in self._replicas}
        await await_replicas(
            self._target.call, self._copy.target, callers, _STEP_SECONDS, advance_mark=False
        )

    def _group(self, state: State, history: str) -> Group:
        """Without the source's history, so that no copy from before the cut can take over."""
        group, confirmed = state.groups[self._copy.target], {r.address for r in self._replicas}
        if group.run_id != self._copy.target_run_id:
            raise Refused(f"{self._copy.target} was replaced")
        lapsed = {a: Standing.BEHIND for a, was in group.members.items() if was.is_current}
        synced = dict.fromkeys(confirmed & group.members.keys(), Standing.SYNCED)
        return replace(group, lineage=(history,), members=group.members | lapsed | synced)

    def _require_wanted(self, state: State) -> None:
        if not is_wanted(job_of(state, self._copy), self._copy):
            raise Replan
