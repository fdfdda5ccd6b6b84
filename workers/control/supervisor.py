"""Observes each group, lets `decide` choose a step, and takes it. Groups never wait in turn."""

import asyncio
import dataclasses
import functools
import logging
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NoReturn

from msgspec.structs import replace

from core.resp import ReplyError
from core.topology import Ranges
from core.transfers import transfers, under_way
from core.zones import in_same_zone
from workers.control import replication
from workers.control.bell import Bell
from workers.control.cluster import Cluster
from workers.control.decide import (
    Admit,
    AskProxies,
    Crown,
    FailOver,
    Follow,
    Guard,
    Record,
    Step,
    Trouble,
    View,
    decide,
)
from workers.control.errors import Refused
from workers.control.observation import Facts, Observation
from workers.control.spares import Borrow, find_spare
from workers.control.state import Group, Standing, State
from workers.control.stores.base import SELF

log = logging.getLogger(__name__)

_ASK_SECONDS = 0.3
_SWITCH_SECONDS = 0.15  # for proxies to let go of a failed master, should it stir again
_LOOK_SECONDS = 0.05
_STEP_SECONDS = 1.0
_RETRY_SECONDS = 0.2


class Supervisor:
    def __init__(self, cluster: Cluster) -> None:
        self.troubles: dict[str, str] = {}  # by master
        self._cluster = cluster
        self._step_ended = Bell()  # so that the next follows at once
        self._busy: set[str] = set()  # servers of the groups that are in the middle of a step
        self._last_good: dict[str, Observation] = {}  # by master
        self._vouched: dict[str, tuple[float, str]] = {}  # by master: when last, and which proxy
        self._users: dict[str, str] = {}  # by the master's run_id
        self._guarded: dict[str, tuple[str, str]] = {}  # the server's run_id, and its master's

    async def run(self) -> NoReturn:
        cluster = self._cluster
        async with asyncio.TaskGroup() as steps:
            while True:
                views = {master: self.view(master) for master in cluster.state.groups}
                cluster.monitor.watch(address for view in views.values() for address in view.seen)
                self.troubles = {m: text for m, text in self.troubles.items() if m in views}
                self._last_good = {m: view.last_good for m, view in views.items()}
                for view in views.values():
                    if self._busy.isdisjoint(view.seen) and (step := self._next_step(view, views)):
                        self._busy.update(view.seen)
                        steps.create_task(self._take(view, step))
                await self._step_ended.wait(_LOOK_SECONDS)

    @asynccontextmanager
    async def hands_off(self, *servers: str) -> AsyncIterator[None]:
        """For an operator's change to the groups of these servers."""
        if not await self._step_ended.until(lambda: self._busy.isdisjoint(servers), 5):
            raise Refused("the group is being repaired; try again shortly")
        self._busy.update(servers)
        try:
            yield
        finally:
            self._busy.difference_update(servers)
            self._step_ended.ring()

    def view(self, master: str) -> View:
        cluster = self._cluster
        group, good = cluster.state.groups[master], cluster.monitor.observation(master)
        facts = good.facts
        if not (facts and facts.is_master and facts.run_id == group.run_id):
            good = self._last_good.get(master, Observation())
        # One that is on its way to another group must not be found here again.
        attached = (a for a in (facts.replicas if facts else ()) if not cluster.state.group_of(a))
        seen = {a: cluster.monitor.observation(a) for a in (master, *group.members, *attached)}
        guarded = (
            address
            for address, observed in seen.items()
            if observed.facts
            and self._guarded.get(address) == (observed.facts.run_id, group.run_id)
        )
        down_time = cluster.settings.redis_down_time
        return View(
            master=master,
            group=group,
            seen=seen,
            down_time=down_time,
            last_good=good,
            target_is_silent=any(
                cluster.monitor.observation(target).facts is None
                for target in _targets(cluster.state, master)
            ),
            sources=_sources(cluster.state, master) if down_time else frozenset(),
            neighbours=frozenset(in_same_zone(cluster.settings.zones, master, group.members)),
            guarded=frozenset(guarded),
        )

    def _next_step(self, view: View, views: dict[str, View]) -> Step | Borrow | None:
        step = decide(view)
        if isinstance(step, Trouble):
            return None if self.troubles.get(view.master) == step.text else step
        if view.facts(view.master):
            self.troubles.pop(view.master, None)
        if step is None and self._cluster.settings.share_replicas and not self._busy:
            return find_spare(view, views.values())
        return step

    async def _take(self, view: View, step: Step | Borrow) -> None:
        try:
            await self._perform(view, step)
        except (ReplyError, Refused) as error:
            log.warning("group of %s: %s failed: %s", view.master, type(step).__name__, error)
            await asyncio.sleep(_RETRY_SECONDS)
        finally:
            self._busy.difference_update(view.seen)
            self._step_ended.ring()

    async def _perform(self, view: View, step: Step | Borrow) -> None:
        cluster = self._cluster
        match step:
            case AskProxies() if objection := await self._objection(view.master):
                text = f"master {view.master} is silent, but {objection}"
                if self.troubles.get(view.master) != text:
                    await self._perform(view, Trouble(text))
                await asyncio.sleep(_RETRY_SECONDS)
            case AskProxies() | FailOver():
                await self._fail_over(view, proxies_agree=isinstance(step, AskProxies))
            case Crown():
                await cluster.rollout.votes(_SWITCH_SECONDS)
                with cluster.servers.connect(view.master, _STEP_SECONDS) as server:
                    await replication.make_master(server)
                await cluster.monitor.refresh([view.master], _STEP_SECONDS)
            case Record():
                await cluster.store.update(lambda state: _recorded(state, view, step.group))
            case Guard():
                await self._guard(view, step.server)
            case Admit():
                await self._admit(view)
            case Follow():
                await self._follow(view, step.member)
            case Borrow():
                text = f"{step.replica} leaves {step.donor} for {view.master}, which has no replica"
                await cluster.store.update(
                    lambda state: state.with_member(
                        view.master, step.replica, Standing.JOINING
                    ).noting(SELF, "replica", text)
                )
            case Trouble():
                self.troubles[view.master] = step.text
                await cluster.note(SELF, "trouble", step.text)

    async def _objection(self, master: str) -> str:
        """Why the proxies' word does not allow a failover."""
        cluster, question = self._cluster, [master, _ASK_SECONDS]
        answers = await cluster.proxies.ask_all("reaches", question, _ASK_SECONDS + 0.1)
        if witnesses := [name for name, reaches in answers.items() if reaches]:
            self._vouched[master] = (time.monotonic(), min(witnesses))
        vouched_at, witness = self._vouched.get(master, (-math.inf, ""))
        # They are asked again and again, so one slow answer must not be enough.
        if witnesses or time.monotonic() - vouched_at < cluster.settings.redis_down_time:
            return f"proxy {witness} vouches for it"
        # Then it may be this process that is cut off, and no proxy would hear of a new master.
        return "no proxy can be asked" if cluster.state.proxies and not answers else ""

    async def _fail_over(self, view: View, proxies_agree: bool) -> None:
        """Decide once more, with the replicas' last offsets."""
        await self._cluster.monitor.refresh(view.group.members, _SWITCH_SECONDS)
        if view.master not in self._cluster.state.groups:
            return
        view = dataclasses.replace(self.view(view.master), proxies_agree=proxies_agree)
        if not isinstance(step := decide(view), FailOver):
            return
        successor, last = view.facts(step.successor), view.last_good.facts
        assert successor is not None
        text = f"{step.successor} replaces master {view.master}, which {step.reason}"
        if last and (missing := last.offset - successor.offset) > 0:
            text += f"; it lacks at least {missing} bytes of the replication stream"
        await self._cluster.store.update(
            lambda state: succeeded(
                state, view.master, step.successor, successor, Standing.DEPOSED
            ).noting(SELF, "failover", text)
        )

    async def _guard(self, view: View, address: str) -> None:
        facts, run_id, password = (
            view.facts(address),
            view.group.run_id,
            self._cluster.servers.password,
        )
        assert facts is not None
        with self._cluster.servers.connect(address, _STEP_SECONDS) as server:
            if address != view.master and (user := self._users.get(run_id)):
                await replication.log_in_as(server, user, password)
            elif address != view.master:
                await replication.unguard(server, password)
            elif (await server.info("server"))["run_id"] == run_id:  # not one that just restarted
                self._users[run_id] = await replication.create_user(server, run_id, password)
            else:
                raise Refused("the master has restarted")
        self._guarded[address] = (facts.run_id, run_id)

    async def _admit(self, view: View) -> None:
        cluster, logins = self._cluster, dict(view.group.logins)
        with cluster.servers.connect(view.master, _STEP_SECONDS) as server:
            for source in logins.keys() - view.sources:
                if user := logins.pop(source):
                    await replication.dismiss_source(
                        server, user, _is_deposed(cluster.state, source)
                    )
            for source in view.sources - logins.keys():
                password = cluster.servers.password
                logins[source] = await replication.admit_source(server, source, password)
        await self._perform(view, Record(replace(view.group, logins=logins)))

    async def _follow(self, view: View, member: str) -> None:
        cluster, facts = self._cluster, view.facts(member)
        user = self._users.get(view.group.run_id, "")
        self._guarded.pop(member, None)  # a former master is about to lose its user
        with cluster.servers.connect(member, _STEP_SECONDS) as server:
            await replication.make_replica(server, view.master, user, cluster.servers.password)
            if facts and facts.is_master and view.group.members[member] is Standing.DEPOSED:
                await server.call("CLIENT", "KILL", "TYPE", "normal")  # or they read on
                await cluster.note(SELF, "fence", f"{member} is back, and follows {view.master}")
        await cluster.monitor.refresh([member], _STEP_SECONDS)


def succeeded(state: State, old: str, new: str, facts: Facts, fate: Standing) -> State:
    """The state in which `new` is to be the master of `old`'s group."""
    if old not in state.groups:
        raise Refused(f"{old} is no longer a master")
    group = state.groups[old]
    becomes = {Standing.SYNCED: Standing.SWITCHING, Standing.BEHIND: Standing.JOINING}
    members = {a: becomes.get(was, was) for a, was in group.members.items() if a != new}
    chosen = Group(facts.run_id, (facts.replid,), {**members, old: fate}, promoting=True)
    return state.with_member(old, new, None).renaming(old, new).with_group(new, chosen)


def _targets(state: State, source: str) -> set[str]:
    return {span.master for span in state.topology.ranges if span.source == source}


def _sources(state: State, target: str) -> frozenset[str]:
    ways = _ways(state.topology.ranges, state.job.goal) if state.job else []
    return frozenset(source for source, to in ways if to == target and state.groups[source].members)


@functools.lru_cache(1)
def _ways(ranges: Ranges, goal: Ranges) -> list[tuple[str, str]]:
    return [transfer[:2] for transfer in (*under_way(ranges), *transfers(ranges, goal))]


def _is_deposed(state: State, server: str) -> bool:
    return any(group.members.get(server) is Standing.DEPOSED for group in state.groups.values())


def _recorded(state: State, view: View, group: Group) -> State:
    before = view.group
    if state.groups.get(view.master) != before:
        return state
    for address in group.members.keys() - before.members.keys():
        state = state.with_member(view.master, address, None)
        state = state.noting(SELF, "replica", f"found {address}, a replica of {view.master}")
    for address, standing in before.members.items():
        if address not in group.members:
            state = state.noting(SELF, "replica", f"{address} has left {view.master}")
        elif standing is Standing.SYNCED and group.members[address] is Standing.BEHIND:
            state = state.noting(SELF, "replica", f"{address} has lost touch with {view.master}")
    if before.run_id not in ("", group.run_id):
        state = state.noting(
            SELF, "restart", f"master {view.master} restarted, and stays the master"
        )
    return state.with_group(view.master, group)
