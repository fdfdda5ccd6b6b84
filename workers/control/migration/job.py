"""Runs the stored job: one transfer at a time, until the routes equal its goal.

Each round looks only at the stored state, so a job goes on after any restart or takeover.
"""

import contextlib
import logging
from collections.abc import Callable
from typing import NoReturn

from msgspec.structs import replace

from core.cluster.pins import Pins
from core.cluster.topology import Ranges, Topology, assigned, by_slot, describe_slots
from core.cluster.transfers import Transfer, transfers, under_way
from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.cluster.progress import Progress
from workers.control.cluster.whole_transactions import holding_whole
from workers.control.condition import Condition
from workers.control.errors import Refused
from workers.control.failover.guards import release_replicas
from workers.control.migration import repinning
from workers.control.migration.by_replication import steps as by_replication
from workers.control.migration.by_replication.choice import require_replication, ways
from workers.control.migration.in_pieces import all_know_pieces, check_field_ttls, moving_in_pieces
from workers.control.migration.preflight import (
    check_copying,
    check_transfers,
    check_vacant,
    copy_functions,
    take_back_functions,
)
from workers.control.migration.sweep import Replan, Sweep, lift_obsolete_fences
from workers.control.state import By, Job, State
from workers.control.stores.base import SELF

log = logging.getLogger(__name__)

_READY_SECONDS = 3.0  # for the supervisor to get to a new target
_RETRY_SECONDS = 0.5


class Migration:
    def __init__(self, cluster: Cluster) -> None:
        self._progress = Progress()
        self._cluster = cluster
        self._wake = Condition()

    @property
    def progress(self) -> Progress:
        """Of the present job, else of the last one."""
        if self._progress.outcome and self._cluster.state.job:  # it came from a hand edit
            self._progress = Progress()
        return self._progress

    async def submit(self, goal: Ranges, rate: int, by: By, who: str, what: str) -> Progress:
        cluster = self._cluster
        topology = self.require_idle().topology
        await cluster.rollout.require_proxies()
        await check_transfers(cluster, transfers(topology.ranges, goal))
        job = Job(topology.ranges, goal, rate, by=by)
        if by is By.REPLICATION:
            require_replication([way async for way in ways(cluster, job)])
        return await self._store(job, topology, who, what)

    async def submit_pins(self, pins: Pins, rate: int, who: str, what: str) -> Progress:
        """They may differ from the present ones in one pin."""
        topology = self.require_idle().topology
        await repinning.check_repinning(self._cluster, pins)
        job = Job(topology.ranges, topology.ranges, rate, pins=pins, origin_pins=topology.pins)
        return await self._store(job, topology, who, what)

    async def _store(self, job: Job, checked: Topology, who: str, what: str) -> Progress:
        def with_job(state: State) -> State:
            if not self.require_idle().topology.routes_like(checked):
                raise Refused("the routes changed meanwhile; try again")
            self._progress = Progress(is_new=True)
            return replace(state, job=job).noting(who, "migrate", what)

        await self._cluster.store.update(with_job)
        self._wake.notify()
        return self.progress

    def require_idle(self) -> State:
        state = self._cluster.state
        if state.job is not None:
            raise Refused("a migration is under way; see `migrate status`")
        return state

    def require_job(self) -> Job:
        job = self._cluster.state.job
        if job is None:
            raise Refused("no migration is under way")
        return job

    async def adjust(self, change: Callable[[Job], Job], who: str, what: str) -> None:
        await self._cluster.store.update(
            lambda state: replace(state, job=change(self.require_job())).noting(
                who, "migrate", what
            )
        )
        self.progress.problem = ""
        self._wake.notify()
        async with self._cluster.moving_keys:  # so that a pause has begun when it is confirmed
            pass

    async def cancel(self, who: str) -> Progress:
        cluster, progress = self._cluster, self.progress
        checked: set[tuple[str, str]] = set()

        def unchecked(job: Job) -> list[Transfer]:
            ways_back = transfers(cluster.state.topology.ranges, job.origin)
            return [back for back in ways_back if back[:2] not in checked]

        def cancelled(job: Job) -> Job:
            if unchecked(job):  # the job has begun another pair meanwhile
                raise Replan
            return replace(job, goal=job.origin, pins=job.origin_pins, cancelled=True, paused=False)

        if (origin_pins := self.require_job().origin_pins) is not None:
            await repinning.check_way_back(cluster, origin_pins)
        while True:
            for back in unchecked(self.require_job()):
                await self._check_way_back(back)
                checked.add(back[:2])
            with contextlib.suppress(Replan):
                await self.adjust(cancelled, who, "cancel")
                return progress

    async def run(self) -> NoReturn:
        while True:
            job = self._cluster.state.job
            if job is None or job.paused:
                await self._wake.wait(_RETRY_SECONDS)
                continue
            await self._cluster.doubt.until_looked()
            try:
                await self._take_step(job)
            except Replan:
                pass
            except (Refused, ReplyError) as error:
                await self._stall(str(error).removeprefix("ERR "))

    async def _check_way_back(self, back: Transfer) -> None:
        """Two servers that copy to each other stall, so the way there is closed meanwhile."""
        cluster = self._cluster
        await check_field_ttls(cluster, back)
        places = enumerate(by_slot(cluster.state.topology.ranges))
        oncoming = [slot for slot, place in places if place == (back.source, back.target)]
        async with cluster.moving_keys, cluster.rollout.holding(oncoming, log.debug):
            await check_copying(cluster, back.source, back.target)

    async def _take_step(self, job: Job) -> None:
        self._cluster.doubt.require_none()
        if self._cluster.state.job != job:
            raise Replan
        topology = self._cluster.state.topology
        ranges = topology.ranges
        if job.copy is not None:
            await by_replication.go_on(self._cluster, job.copy, self.progress)
        elif topology.former_pins is not None:
            await repinning.go_on(self._cluster, job, self.progress)
        elif job.pins is not None and job.pins != topology.pins:
            if not self.progress.is_new:  # else it has just been checked
                await repinning.check_repinning(self._cluster, job.pins)
            await self._until_ready(repinning.pin_transfers(self._cluster.state, job.pins))
            await repinning.begin(self._cluster, job, self.progress)
        elif moving := under_way(ranges):
            transfer = moving[0]
            with Sweep(self._cluster, transfer, self.progress) as sweep:
                if by_slot(job.goal)[transfer.slots[0]][0] == transfer.source:
                    await self._turn_around(transfer, sweep)
                else:
                    await sweep.run()
                    await self._close(transfer)
        elif (way := await anext(ways(self._cluster, job), None)) is None:
            await self._finish(job)
        elif way.why_not:
            log.info("not by replication: %s", way.why_not)
            await self._open(way.transfer, job.goal)
        else:
            await self._until_ready([way.transfer])
            await by_replication.begin(self._cluster, job, way.transfer, self.progress)

    async def _open(self, transfer: Transfer, goal: Ranges) -> None:
        def opened(state: State) -> State:
            if state.job is None or state.job.goal != goal:  # its way back has not been checked
                raise Replan
            return _routing(transfer.slots, transfer.target, transfer.source)(state)

        cluster = self._cluster
        await check_vacant(cluster, transfer)
        await self._until_ready([transfer])
        async with holding_whole(cluster, transfer.slots, self.progress.say) as commit:
            await copy_functions(cluster, transfer)  # no FUNCTION LOAD runs while slots are held
            in_pieces = await all_know_pieces(cluster)
            await commit(lambda state: moving_in_pieces(opened(state), in_pieces))
        self.progress.problem = ""
        self.progress.is_new = False
        self.progress.say("Setslot Success! Migrate...")
        log.info("moving %s from %s to %s", describe_slots(transfer.slots), *transfer[:2])

    async def _turn_around(self, transfer: Transfer, sweep: Sweep) -> None:
        cluster = self._cluster
        await sweep.drop_doubles()
        async with holding_whole(cluster, transfer.slots, self.progress.say) as commit:
            await sweep.settle()
            await commit(_routing(transfer.slots, transfer.source, transfer.target))
        self.progress.say("Setslot Success! Migrate back...")

    async def _close(self, transfer: Transfer) -> None:
        async with holding_whole(
            self._cluster, transfer.slots, log.debug, transfer.source
        ) as commit:
            await commit(_routing(transfer.slots, transfer.target, ""))
        self.progress.problem = ""

    async def _finish(self, job: Job) -> None:
        cluster, progress = self._cluster, self.progress
        outcome = "cancelled" if job.cancelled else "done"

        def finished(state: State) -> State:
            if state.job != job:
                raise Replan
            return replace(state, job=None).noting(SELF, "migrate", f"the migration is {outcome}")

        await lift_obsolete_fences(cluster)
        await self._release_groups()
        await cluster.store.update(finished)
        if job.warning:
            progress.say(f"Migrate warning: {job.warning}")
        progress.say("Migrate Over, Cancelled" if job.cancelled else "Migrate Over, Success")
        progress.end(outcome)

    async def _stall(self, problem: str) -> None:
        cluster, progress = self._cluster, self.progress
        job = cluster.state.job
        topology = cluster.state.topology
        if (
            progress.is_new
            and job
            and job.copy is None
            and topology.ranges == job.origin
            and topology.former_pins is None
        ):
            text = f"the migration did not start: {problem}"
            await cluster.store.update(lambda s: replace(s, job=None).noting(SELF, "migrate", text))
            progress.problem = problem
            progress.end("failed")
            return
        if problem != progress.problem:
            log.warning("the migration waits: %s", problem)
        progress.stall(problem)
        await self._wake.wait(_RETRY_SECONDS)

    async def _release_groups(self) -> None:
        """Groups that leave the cluster must be able to sync without the config server."""
        cluster = self._cluster
        for master in cluster.state.groups:
            if master in cluster.state.topology.masters:
                continue
            with contextlib.suppress(ReplyError, Refused):
                await take_back_functions(cluster, master)
            await release_replicas(cluster, master)

    async def _until_ready(self, planned: list[Transfer]) -> None:
        between = [transfer for transfer in planned if transfer.source != transfer.target]
        news = self._cluster.monitor.news
        await news.until(lambda: all(map(self._is_ready, between)), _READY_SECONDS)

    def _is_ready(self, transfer: Transfer) -> bool:
        """Movers wait only for replicas that the routes list, and use only a login listed there."""
        groups, observe = self._cluster.state.groups, self._cluster.monitor.observation
        source, target = groups.get(transfer.source), groups.get(transfer.target)
        facts = observe(transfer.target).facts
        if not (source and target and facts and target.run_id):
            return False
        can_fail_over = source.members and self._cluster.settings.redis_down_time
        in_sync = sum(s.is_current or a in target.unfit for a, s in target.members.items())
        has_login = transfer.source in target.logins or not can_fail_over
        return has_login and in_sync >= len(facts.replicas)


def _routing(slots: list[int], master: str, source: str) -> Callable[[State], State]:
    def change(state: State) -> State:
        if master not in state.groups or (source and source not in state.groups):
            raise Replan  # a failover has renamed it
        return state.with_ranges(assigned(state.topology.ranges, slots, master, source))

    return change
