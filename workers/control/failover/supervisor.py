"""Observes each group, lets `decide` choose a step, and takes it. Groups never wait in turn."""

import asyncio
import dataclasses
import functools
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NoReturn

from msgspec.structs import replace

from core.cluster.replica_wait import await_replicas
from core.cluster.topology import Ranges
from core.cluster.transfers import transfers, under_way
from core.cluster.zones import in_same_zone
from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.condition import Condition
from workers.control.errors import Refused
from workers.control.failover.attach import Attacher
from workers.control.failover.guards import Guards
from workers.control.failover.marker import Marker
from workers.control.failover.rules.decide import decide
from workers.control.failover.rules.spares import Borrow, find_spare
from workers.control.failover.rules.steps import (
    Admit,
    AskProxies,
    Compare,
    FailOver,
    Follow,
    Guard,
    MakeMaster,
    NeedsOperator,
    Record,
    Step,
    Trust,
    View,
)
from workers.control.failover.rules.transitions import failed_over, recorded
from workers.control.failover.second_opinion import SecondOpinion
from workers.control.servers import replication
from workers.control.servers.facts_reader import Depth
from workers.control.servers.mark import Mark, read_mark
from workers.control.servers.observation import Observation
from workers.control.state import Group, Phase, Standing, State
from workers.control.stores.base import SELF

log = logging.getLogger(__name__)

_SWITCH_SECONDS = 0.15  # for proxies to let go of a failed master, should it stir again
_LOOK_SECONDS = 0.05
_STEP_SECONDS = 1.0
_STREAM_SECONDS = 0.1
_RETRY_SECONDS = 0.2


class Supervisor:
    def __init__(self, cluster: Cluster) -> None:
        self.troubles: dict[str, str] = {}  # by master
        self._cluster = cluster
        self._step_ended = Condition()  # so that the next follows at once
        self._busy: set[str] = set()  # servers of the groups that are in the middle of a step
        self._last_good: dict[str, Observation] = {}  # by master
        self._second_opinion = SecondOpinion(cluster)
        self.guards = Guards(cluster)
        self.marker = Marker(cluster)
        self.attacher = Attacher(cluster, self.guards, self.hands_off)

    async def run(self) -> NoReturn:
        cluster = self._cluster
        async with asyncio.TaskGroup() as steps:
            while True:
                views = {master: self.view(master) for master in cluster.state.groups}
                cluster.monitor.watch(address for view in views.values() for address in view.seen)
                views = {m: view for m, view in views.items() if not self._is_a_copy(view)}
                self.troubles = {m: text for m, text in self.troubles.items() if m in views}
                self._last_good = {m: view.last_good for m, view in views.items()}
                for view in views.values() if cluster.doubt.may_act() else ():
                    if self._busy.isdisjoint(view.seen):
                        self._begin_steps(steps, view, views)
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
            self._step_ended.notify()

    def view(self, master: str) -> View:
        cluster = self._cluster
        group, good = cluster.state.groups[master], cluster.monitor.observation(master)
        facts = good.facts
        if not (facts and facts.is_master and facts.run_id == group.run_id):
            good = self._last_good.get(master, Observation())
        # One that is on its way to another group must not be found here again.
        attached = (a for a in (facts.replicas if facts else ()) if not cluster.state.group_of(a))
        seen = {a: cluster.monitor.observation(a) for a in (master, *group.members, *attached)}
        down_time = cluster.settings.redis_down_time
        view = View(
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
            guarded=self.guards.guarded(master, seen),
            attaching=self.attacher.attaching(master),
            layout=cluster.state.topology.layout,
            cluster=cluster.state.cluster,
        )
        if facts is None or facts.run_id == group.run_id:
            return view
        return dataclasses.replace(view, compared=self.attacher.compared(facts, view.answering()))

    def _is_a_copy(self, view: View) -> bool:
        """While a master follows the source of a move, its group is left to the migration."""
        copy, facts = self._cluster.state.copy, view.facts(view.master)
        if copy is None or copy.target != view.master:
            return False
        if copy.phase is Phase.SYNCING:
            return view.group.run_id == copy.target_run_id  # unless an operator has replaced it
        return facts is not None and not facts.is_master and facts.login == copy.user

    def _begin_steps(self, tasks: asyncio.TaskGroup, view: View, views: dict[str, View]) -> None:
        while isinstance(step := self._next_step(view, views), Follow):
            self.attacher.begin(tasks, view, step)
            view = dataclasses.replace(view, attaching={step.member: "", **view.attaching})
        if step:
            self._busy.update(view.seen)
            tasks.create_task(self._take(view, step))

    def _next_step(self, view: View, views: dict[str, View]) -> Step | Borrow | None:
        step = decide(view)
        if isinstance(step, NeedsOperator):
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
            self._step_ended.notify()

    async def _perform(self, view: View, step: Step | Borrow) -> None:
        cluster = self._cluster
        match step:
            case AskProxies() if objection := await self._second_opinion.objection(view):
                text = f"master {view.master} is silent, but {objection}"
                if self.troubles.get(view.master) != text:
                    await self._perform(view, NeedsOperator(text))
                await asyncio.sleep(_RETRY_SECONDS)
            case AskProxies() | FailOver() | Trust():
                await self._choose_master(view, step)
            case Compare():
                theirs, ours = view.facts(step.member), view.facts(view.master)
                assert theirs is not None and ours is not None
                await self.attacher.compare(step.member, theirs, view.master, ours)
            case MakeMaster():
                await cluster.rollout.votes(_SWITCH_SECONDS)
                with cluster.servers.connect(view.master, _STEP_SECONDS) as server:
                    await replication.make_master(server)
                await cluster.monitor.refresh([view.master], _STEP_SECONDS)
            case Record():
                await self._record(view, step.group)
            case Guard() if facts := view.facts(view.master):
                await self.guards.guard_master(view.master, facts)
            case Admit():
                await self._admit(view)
            case Borrow():
                text = f"{step.replica} leaves {step.donor} for {view.master}, which has no replica"
                await cluster.store.update(
                    lambda state: state.with_member(
                        view.master, step.replica, Standing.JOINING
                    ).noting(SELF, "replica", text)
                )
            case NeedsOperator():
                self.troubles[view.master] = step.text
                await cluster.note(SELF, "trouble", step.text)

    async def _choose_master(self, view: View, step: AskProxies | FailOver | Trust) -> None:
        """Decide once more, with every copy's last offset and mark."""
        cluster, master = self._cluster, view.master
        facts = view.facts(master)
        if not isinstance(step, Trust) or step.group.run_id != view.group.run_id:
            # A live replica is known well enough; a copy that has restarted is not.
            seconds = _STEP_SECONDS if facts else _SWITCH_SECONDS
            asked = [*view.group.members, *[master] * bool(facts)]
            await cluster.monitor.refresh(asked, seconds, Depth.DEEP)
        if master not in cluster.state.groups or not cluster.doubt.may_act():
            return
        view = dataclasses.replace(self.view(master), proxies_agree=isinstance(step, AskProxies))
        match decide(view):
            case FailOver() as choice:
                await cluster.store.update(lambda state: failed_over(state, view, choice))
            case Trust(group) if isinstance(step, Trust):
                with cluster.servers.connect(master, _STEP_SECONDS) as server:
                    trusting = cluster.state.with_group(master, group)
                    await self.marker.stamp(server, trusting, group.lineage[0])
                await cluster.store.update(lambda state: recorded(state, view, group))

    async def _record(self, view: View, group: Group) -> None:
        was = view.group.members
        for address, standing in group.members.items():
            if standing is Standing.SYNCED and was[address] is not standing:
                try:
                    mark = await self._mark_through_stream(view.master, address)
                except ReplyError:
                    group = replace(group, members=group.members | {address: was[address]})
                    await asyncio.sleep(_LOOK_SECONDS)
                    continue
                marks = group.synced_marks | ({address: mark.order} if mark else {})
                group = replace(group, synced_marks=marks)
        await self._cluster.store.update(lambda state: recorded(state, view, group))

    async def _mark_through_stream(self, master: str, replica: str) -> Mark | None:
        """A master may begin to send writes a second after a replica has loaded its first sync."""
        connect = self._cluster.servers.connect
        with connect(master, _STEP_SECONDS) as origin, connect(replica, _STEP_SECONDS) as server:
            await await_replicas(origin.call, master, {replica: server.call}, _STREAM_SECONDS)
            return await read_mark(server)

    async def _admit(self, view: View) -> None:
        cluster, logins = self._cluster, dict(view.group.logins)
        with cluster.servers.connect(view.master, _STEP_SECONDS) as server:
            for source in logins.keys() - view.sources:
                if user := logins.pop(source):
                    await replication.dismiss_source(
                        server, user, _is_deposed(cluster.state, source)
                    )
            for source in view.sources:
                password = cluster.servers.password
                logins[source] = await replication.admit_source(server, source, password)
        await self._record(view, replace(view.group, logins=logins))
        await cluster.monitor.refresh([view.master], _STEP_SECONDS, Depth.FULL)


def _targets(state: State, source: str) -> set[str]:
    return {to for origin, to in state.topology.ways if origin == source != to}


def _sources(state: State, target: str) -> frozenset[str]:
    ways = _ways(state.topology.ranges, state.job.goal) if state.job else []
    if state.job and state.job.pins is not None:
        topology = state.topology
        ways = [*topology.ways, *topology.pin_ways(topology.pins, state.job.pins)]
    return frozenset(s for s, to in ways if s != to == target and state.groups[s].members)


@functools.lru_cache(1)
def _ways(ranges: Ranges, goal: Ranges) -> list[tuple[str, str]]:
    return [transfer[:2] for transfer in (*under_way(ranges), *transfers(ranges, goal))]


def _is_deposed(state: State, server: str) -> bool:
    return any(group.members.get(server) is Standing.DEPOSED for group in state.groups.values())
