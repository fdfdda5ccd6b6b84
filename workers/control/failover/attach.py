"""The only way in which a server is let sync from another, which overwrites its data.

Unless that data is shown to be elsewhere too, it is saved in a rescue file first. If that fails,
the server stays detached. It may take long, so it runs beside the steps of its group.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from msgspec.structs import replace

from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.errors import NotLeading, Refused
from workers.control.failover.guards import Guards
from workers.control.failover.rescue import rescue
from workers.control.failover.rules.steps import Follow, View
from workers.control.servers import replication
from workers.control.servers.connection import Server, Unreachable
from workers.control.servers.containment import (
    is_contained,
    is_contained_elsewhere,
    is_from_before_a_cut,
    is_in_stream,
)
from workers.control.servers.facts_reader import Depth
from workers.control.servers.fitness import incompatibility
from workers.control.servers.observation import Facts, read_facts
from workers.control.servers.sameness import hold_the_same
from workers.control.state import Standing, State
from workers.control.stores.base import SELF

log = logging.getLogger(__name__)

HandsOff = Callable[..., contextlib.AbstractAsyncContextManager[None]]
_STEP_SECONDS = 1.0
_PAUSE_SECONDS = 3.0  # renewed, so that it ends soon after this process does
_RETRY_SECONDS = (0.2, 30.0)  # a failed rescue has cost the server a fork


class Detached(Refused):
    """The cause lasts until an operator mends it."""


@dataclass
class _Attempt:
    master: str
    run_ids: tuple[str, str]  # the member's and the master's
    task: asyncio.Task[None] | None = None
    lapses_at: float = math.inf  # unless it is tried again by then
    problem: str = ""
    delay: float = _RETRY_SECONDS[0]
    saved: object = None  # what the member held when it was rescued


class Attacher:
    def __init__(self, cluster: Cluster, guards: Guards, hands_off: HandsOff) -> None:
        self._cluster = cluster
        self._guards = guards
        self._hands_off = hands_off
        self._attempts: dict[str, _Attempt] = {}  # by member
        self._compared: dict[str, tuple[object, bool]] = {}  # by member: in what state, and result

    def attaching(self, master: str) -> dict[str, str]:
        """Ends the attempts that have been overtaken. Returns the others, with their problems."""
        for member, attempt in list(self._attempts.items()):
            facts = self._cluster.monitor.observation(member).facts
            has_restarted = facts is not None and facts.run_id != attempt.run_ids[0]
            is_wanted = time.monotonic() < attempt.lapses_at and not has_restarted
            if not (is_wanted and _is_due(self._cluster.state, member, attempt)):
                if attempt.task:
                    attempt.task.cancel()
                del self._attempts[member]
        running = ((member, each) for member, each in self._attempts.items() if each.task)
        return {member: each.problem for member, each in running if each.master == master}

    def troubles(self) -> list[str]:
        return [attempt.problem for attempt in self._attempts.values() if attempt.problem]

    def begin(self, tasks: asyncio.TaskGroup, view: View, step: Follow) -> None:
        theirs = view.facts(step.member)
        assert theirs is not None
        fresh = _Attempt(view.master, (theirs.run_id, view.group.run_id))
        attempt = self._attempts.setdefault(step.member, fresh)
        attempt.task, attempt.lapses_at = tasks.create_task(self._try(step, attempt)), math.inf

    def compared(self, master: Facts, members: dict[str, Facts]) -> dict[str, bool]:
        known = ((a, facts, self._compared.get(a)) for a, facts in members.items())
        return {a: found[1] for a, f, found in known if found and found[0] == _pair(f, master)}

    async def compare(self, member: str, theirs: Facts, master: str, ours: Facts) -> None:
        """The result holds until the member changes, however the master goes on."""
        connect = self._cluster.servers.connect
        with connect(member) as one, connect(master) as other:
            is_same = await hold_the_same(one, other)
        self._compared[member] = (_pair(theirs, ours), is_same)

    async def _try(self, step: Follow, attempt: _Attempt) -> None:
        try:
            await self._attach(step, attempt)
            del self._attempts[step.member]
            return
        except Detached as error:
            problem = f"{step.member} stays detached from {attempt.master}: {error}"
            if problem != attempt.problem:
                attempt.problem = problem
                with contextlib.suppress(NotLeading):
                    await self._cluster.note(SELF, "trouble", problem)
            attempt.delay = min(2 * attempt.delay, _RETRY_SECONDS[1])
        except (ReplyError, Refused) as error:
            log.warning("%s cannot follow %s yet: %s", step.member, attempt.master, error)
        await asyncio.sleep(attempt.delay)
        attempt.task, attempt.lapses_at = None, time.monotonic() + _PAUSE_SECONDS

    async def _attach(self, step: Follow, attempt: _Attempt) -> None:
        cluster, member = self._cluster, step.member
        with cluster.servers.connect(member, _STEP_SECONDS) as server:
            async with contextlib.AsyncExitStack() as stack:
                theirs, ours = await self._look(member, attempt, Depth.QUICK)
                if step.repoint:
                    await self._require_able(server, theirs, ours, attempt.master)
                if not await self._is_safe(step, theirs, ours, attempt):
                    await self.compare(member, theirs, attempt.master, ours)
                if theirs.is_master:
                    await stack.enter_async_context(_writes_paused(server))
                    theirs, ours = await self._look(member, attempt, Depth.QUICK)
                if not await self._is_safe(step, theirs, ours, attempt):
                    await self._require_able(server, theirs, ours, attempt.master)
                    if not theirs.is_master:  # a replica with no link hands out no RDB
                        await cluster.store.update(lambda s: _told_to_follow(s, member, attempt))
                        await replication.detach(server)
                        await stack.enter_async_context(_writes_paused(server))
                    await self._rescue(member, attempt)
                    step = Follow(member, repoint=True, afresh=step.afresh)
                async with self._hands_off(attempt.master):
                    await self._let_in(server, step, theirs, ours, attempt)
        await cluster.monitor.refresh([member], _STEP_SECONDS)

    async def _look(self, member: str, attempt: _Attempt, depth: Depth) -> tuple[Facts, Facts]:
        monitor, pair = self._cluster.monitor, (member, attempt.master)
        is_fresh = await monitor.refresh(pair, _STEP_SECONDS, depth)
        theirs, ours = (monitor.observation(address).facts for address in pair)
        if not (is_fresh and theirs and ours) or theirs.loading:
            raise Refused("one of them does not answer")
        if (theirs.run_id, ours.run_id) != attempt.run_ids or not ours.is_master:
            raise Refused("one of them has restarted, or changed its role")
        return theirs, ours

    async def _require_able(self, server: Server, theirs: Facts, ours: Facts, master: str) -> None:
        """A sync that cannot succeed would empty the server, or crash it."""
        cause = incompatibility(theirs, ours, self._cluster.state.topology.layout)
        if theirs.cannot_save:
            cause = "cannot save (MISCONF); see its log"
        if not theirs.can_change_role:
            cause = "refuses REPLICAOF"
        if cause:
            await self._disconnect_clients(server, master)
            raise Detached(f"it {cause}")

    async def _is_safe(self, step: Follow, theirs: Facts, ours: Facts, attempt: _Attempt) -> bool:
        """Whether a sync would lose nothing."""
        member, user = step.member, self._guards.user(attempt.master)
        is_let_in = not step.repoint and user != "" and theirs.login == user
        if is_let_in or attempt.saved == _contents(theirs):
            return True
        slots = self._cluster.state.topology.slots_using(attempt.master)
        if is_in_stream(theirs, ours) and not is_from_before_a_cut(member, theirs, slots):
            return True
        if self.compared(ours, {member: theirs}).get(member):
            return True
        theirs, ours = await self._look(member, attempt, Depth.DEEP)
        if is_from_before_a_cut(member, theirs, slots):
            return self._is_in_another_group(theirs)
        return is_contained(theirs, ours) or self._is_in_another_group(theirs)

    def _is_in_another_group(self, theirs: Facts) -> bool:
        """A spare's data is in the group that it comes from."""
        cluster = self._cluster
        return any(
            is_contained_elsewhere(theirs, facts, cluster.state.topology.slots_using(master))
            for master in cluster.state.groups
            if (facts := cluster.trusted(master))
        )

    async def _rescue(self, member: str, attempt: _Attempt) -> None:
        cluster = self._cluster
        theirs, _ = await self._look(member, attempt, Depth.FULL)
        try:
            with cluster.servers.connect(member) as server:
                path = await rescue(server, theirs, cluster.settings)
        except Unreachable:
            raise
        except (ReplyError, Refused) as error:
            cause = f"it may hold writes that its master lacks, and saving them failed: {error}"
            raise Detached(cause) from None
        text = f"{member} may hold writes that {attempt.master} lacks; its data is saved in {path}"
        await cluster.note(SELF, "rescue", f"{text} on {cluster.store.name}")
        after, _ = await self._look(member, attempt, Depth.FULL)
        if after.changes > theirs.changes:
            raise Detached("something writes to it, and it refuses CLIENT PAUSE")
        attempt.saved = _contents(after)

    async def _let_in(
        self, server: Server, step: Follow, theirs: Facts, ours: Facts, attempt: _Attempt
    ) -> None:
        cluster, member, master = self._cluster, step.member, attempt.master
        user, password = self._guards.user(master), cluster.servers.password
        if not (cluster.doubt.may_act() and _is_due(cluster.state, member, attempt)):
            raise Refused("the group has changed")
        if (await server.info("server"))["run_id"] != theirs.run_id:
            raise Refused("it has restarted")
        if step.afresh:
            await cluster.store.update(lambda state: _told_to_follow(state, member, attempt))
            await replication.detach(server)
            await cluster.store.update(lambda state: _fit_again(state, member, attempt))
        if step.repoint:
            await replication.make_replica(server, master, user, password)
        elif user:
            await replication.log_in_as(server, user, password)
        else:
            await replication.unguard(server, password)
        unsaved = await replication.remember(server) if user or step.repoint else ""
        self._guards.note_login(member, theirs, ours, user, unsaved)
        self._compared.pop(member, None)
        if theirs.is_master and await self._disconnect_clients(server, master):
            await cluster.note(SELF, "fence", f"{member} is back, and follows {master}")

    async def _disconnect_clients(self, server: Server, master: str) -> bool:
        """Of a deposed master, or they would read on."""
        group = self._cluster.state.groups.get(master)
        if is_deposed := bool(group and group.members.get(server.address) is Standing.DEPOSED):
            await server.pipeline([("CLIENT", "KILL", "TYPE", "normal")], strict=False)
        return is_deposed


async def attach_empty(cluster: Cluster, server: Server, master: str) -> None:
    """For a master that has no group yet. Nothing is rescued, so the server must be empty."""
    async with _writes_paused(server):
        if read_facts(await server.info()).keys:
            raise Refused(
                f"{server.address} holds keys, which syncing would erase; empty it first."
                f" --force does not apply, since {master} has no slots yet"
            )
        await replication.make_replica(server, master, "", cluster.servers.password)
    await replication.remember(server)


async def attach_copy(cluster: Cluster, server: Server, source: str, user: str) -> bool:
    """For the target of a move. False, with nothing done, unless it is empty.

    The role is not saved, so a restart ends it.
    """
    async with _writes_paused(server):
        if read_facts(await server.info()).keys:
            return False
        await replication.follow(server, source, user, cluster.servers.password)
    return True


@contextlib.asynccontextmanager
async def _writes_paused(server: Server) -> AsyncIterator[None]:
    """So that a master takes no write between the look at its data and its demotion."""

    async def renew() -> None:
        with contextlib.suppress(ReplyError, Refused):
            while True:
                await asyncio.sleep(_PAUSE_SECONDS / 3)
                await replication.pause_writes(server, _PAUSE_SECONDS)

    await replication.pause_writes(server, _PAUSE_SECONDS)
    renewing = asyncio.create_task(renew())
    try:
        yield
    finally:
        renewing.cancel()
        with contextlib.suppress(ReplyError, Refused):
            await replication.unpause(server)


def _is_due(state: State, member: str, attempt: _Attempt) -> bool:
    group = state.groups.get(attempt.master)
    if group is None or group.promoting:
        return False
    return member in group.members and group.run_id == attempt.run_ids[1]


def _contents(facts: Facts) -> object:
    """The same for as long as a master takes no write."""
    return facts.run_id, facts.replid, facts.offset, facts.changes


def _pair(member: Facts, master: Facts) -> object:
    return member.run_id, member.replid, member.changes, master.run_id


def _told_to_follow(state: State, member: str, attempt: _Attempt) -> State:
    """Before it is detached, so that it cannot pass for a former master that is up to date."""
    if not _is_due(state, member, attempt):
        raise Refused("the group has changed")
    group = state.groups[attempt.master]
    members = group.members | {member: Standing.JOINING}
    return state.with_group(attempt.master, replace(group, members=members))


def _fit_again(state: State, member: str, attempt: _Attempt) -> State:
    """Once it is detached, the record of its being unfit ends."""
    if attempt.master not in state.groups:
        raise Refused("the group has changed")
    return state.with_member(attempt.master, member, Standing.JOINING)
