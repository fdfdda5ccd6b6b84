"""Moves a transfer's keys, batch by batch: those of its slots, or of a pin that is changing."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from typing import Self

from core.cluster.key_move import BATCH_KEYS, FENCE_PREFIX, KeyMove
from core.cluster.leaving import clear_abandoned, clear_unfinished
from core.cluster.piece_move import PieceMove
from core.cluster.replica_wait import Caller, await_replicas
from core.cluster.transfers import Transfer
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.cluster.pace import Pace
from workers.control.cluster.progress import Progress, slot_line
from workers.control.errors import Refused
from workers.control.servers.connection import Server
from workers.control.servers.keyscan import Page, occupied, pages, read_ahead, repinned_pages
from workers.control.state import Group
from workers.control.stores.base import SELF

_BATCH_SECONDS = 10.0
_ABANDON_SECONDS = 1.0
_TIDY_SECONDS = 10.0
_MOVERS = 2  # so that the source has a batch to work on while the other is being prepared


class Replan(Exception):
    """The routes or the job have changed under the sweep."""


class _Paused(Exception):
    pass


async def lift_obsolete_fences(cluster: Cluster) -> None:
    """Those against a target that was deposed. No mover lifts them, and they count as keys."""
    state = cluster.state
    fences = [FENCE_PREFIX + a.encode() for a in state.servers() if a not in state.groups]
    for master in state.groups if fences else ():
        with suppress(ReplyError, Refused), cluster.connect(master, 1) as server:
            await server.call(*in_database(0, "UNLINK", *fences))


class Sweep:
    def __init__(self, cluster: Cluster, transfer: Transfer, progress: Progress) -> None:
        self._cluster = cluster
        self._transfer = transfer
        self._progress = progress
        self._layout = cluster.state.topology.layout
        self._job = cluster.state.job
        self._topology = cluster.state.topology
        self._source, *self._movers = (
            cluster.connect(transfer.source, _BATCH_SECONDS) for _ in range(1 + _MOVERS)
        )
        self._target = cluster.connect(transfer.target, _BATCH_SECONDS)
        self._replicas: dict[str, Server] = {}
        self._pace = Pace(0)
        self._tidied_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in (self._source, *self._movers, self._target, *self._replicas.values()):
            server.close()

    async def run(self) -> None:
        """One pass is enough: no key of these slots is created on the source any more."""
        transfer, progress = self._transfer, self._progress
        run_id = await self._trusted_run_id(self._source)
        await self._trusted_run_id(self._target)
        evicted = await self._evictions()
        scanned = transfer.slots or self._topology.slots_using(transfer.source)
        sizes = await occupied(self._source, self._layout, scanned)
        progress.begin(transfer, sum(sizes.values()))
        moved: Counter[int] = Counter()
        unreported = deque(transfer.slots)
        scanning = read_ahead(self._pages(self._source, is_back=False))
        async with aclosing(scanning):
            async for page in scanning:
                await self._move(page)
                if self._layout.has_client_databases:
                    moved.update(page.slots)
                elif page.is_last:
                    while unreported and unreported[0] <= page.database:
                        slot = unreported.popleft()
                        progress.say(slot_line(slot, sizes.get(slot, 0)))
        await self._close_source(run_id)
        for slot in unreported:
            progress.say(slot_line(slot, moved[slot]))
        if (evicted := await self._evictions() - evicted) > 0:
            await self._warn(
                f"{transfer.target} ran out of memory during the move, and evicted {evicted} keys"
            )

    async def drop_doubles(self) -> None:
        """Before the direction turns: leave each key on one side only, so that none is outdated."""
        if self._transfer.source == self._transfer.target:  # there a key moves in one step
            return
        async for page in self._pages(self._target, is_back=True):
            for database, keys in self._by_destination(page).items():
                async with self._cluster.moving_keys:
                    self._require_same_plan()
                    # Without copying them again, which a full target would refuse.
                    await self._key_move(self._source).drop_originals(database, keys)

    async def settle(self) -> None:
        """So that no copy can still arrive, and nothing half done is left.

        Either the slots are held, or no key is left that could leave the source.
        """
        await self._key_move(self._source).settle()
        if self._topology.in_pieces and self._transfer.source != self._transfer.target:
            await clear_unfinished(self._source.call, self._target.call)

    async def _warn(self, text: str) -> None:
        await self._cluster.note(SELF, "trouble", text)
        self._progress.say(f"Migrate warning: {text}")

    def _pages(self, server: Server, is_back: bool) -> AsyncIterator[Page]:
        topology, (source, target, slots) = self._topology, self._transfer
        if (former := topology.former_pins) is None:
            return pages(server, topology, slots)
        if is_back:
            return repinned_pages(server, topology, topology.pins, former, source)
        return repinned_pages(server, topology, former, topology.pins, target)

    def _by_destination(self, page: Page) -> dict[int, list[bytes]]:
        """The keys by their database at the other end."""
        if self._topology.former_pins is None:
            return {page.database: page.keys}
        found: dict[int, list[bytes]] = {}
        for key, slot in zip(page.keys, page.slots, strict=True):
            found.setdefault(self._layout.database(slot, page.database), []).append(key)
        return found

    async def _move(self, page: Page) -> None:
        self._progress.advance(page.scanned - len(page.keys), 0)
        await self._heed_operator()  # also for a page without keys, so that a pause stops the scan
        for to, keys in self._by_destination(page).items():
            async for batch in self._pace.portions(keys):
                await self._heed_operator()
                for key in await self._move_batch(page.database, batch, to):
                    await self._move_big(key, (page.database, to))
                self._progress.advance(len(batch), len(batch))

    async def _move_batch(self, database: int, keys: Sequence[bytes], to: int) -> list[bytes]:
        """Returns the big keys, which have not moved."""
        async with self._cluster.moving_keys:
            self._require_same_plan()
            moves = [*map(self._key_move, self._movers[: 1 + len(keys) // BATCH_KEYS])]
            shares = (m.move(database, keys[at :: len(moves)], to) for at, m in enumerate(moves))
            # None may go on after the lock is released.
            outcomes = await asyncio.gather(*shares, return_exceptions=True)
        self._be_patient(0)
        big: list[bytes] = []
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome
            big += outcome.big
        return big

    async def _move_big(self, key: bytes, databases: tuple[int, int]) -> None:
        move = PieceMove(key, databases, self._permit, asyncio.sleep)
        while True:
            try:
                await move.run()
                break
            except Exception as error:  # also for a pause, which may last
                self._target.timeout = _ABANDON_SECONDS
                await move.abandon()
                if not isinstance(error, _Paused):
                    raise
            finally:
                self._be_patient(0)
            await self._heed_operator()
        if move.warning:
            await self._warn(move.warning)

    @asynccontextmanager
    async def _permit(self) -> AsyncIterator[KeyMove]:
        async with self._cluster.moving_keys:
            self._require_same_plan()
            if (job := self._cluster.state.job) and job.paused:
                raise _Paused
            yield self._key_move(self._movers[0])

    def _be_patient(self, seconds: float) -> None:
        for server in (self._source, *self._movers, self._target):
            server.timeout = _BATCH_SECONDS + seconds

    async def _heed_operator(self) -> None:
        await self._tidy()
        self._require_same_plan()
        while (job := self._cluster.state.job) and job.paused:
            await asyncio.sleep(0.02)
            await self._tidy()
            self._require_same_plan()
        self._pace.rate = job.rate if job else 0

    async def _tidy(self) -> None:
        """The half key of a proxy that has died would take up memory until the sweep came to it."""
        if self._topology.in_pieces and time.monotonic() - self._tidied_at > _TIDY_SECONDS:
            with suppress(ReplyError):
                await clear_abandoned(self._target.call)
            self._tidied_at = time.monotonic()

    def _require_same_plan(self) -> None:
        self._cluster.doubt.require_none()
        state = self._cluster.state
        if not (state.job and self._job and state.job.goal == self._job.goal):
            raise Replan
        if state.job.pins != self._job.pins or state.topology.ranges != self._topology.ranges:
            raise Replan

    def _key_move(self, mover: Server) -> KeyMove:
        cluster, (source, target, _) = self._cluster, self._transfer
        for server in (source, target):
            facts, group = cluster.monitor.observation(server).facts, self._group(server)
            if group.promoting or (facts and facts.run_id != group.run_id):
                raise Refused(f"{server} has restarted or is being replaced")

        def on_long(seconds: float) -> None:
            cluster.monitor.excuse([source, target], seconds)
            self._be_patient(max(seconds, mover.timeout - _BATCH_SECONDS))

        replicas = self._replicas_of(target)
        password, user = cluster.servers.password, cluster.state.topology.login(source, target)
        return KeyMove(
            mover.call,
            self._target.call,
            target,
            replicas,
            password,
            on_long,
            user,
            source == target,
            self._topology.in_pieces,
        )

    def _replicas_of(self, master: str) -> dict[str, Caller]:
        names = self._cluster.state.topology.replicas.get(master, ())
        for name in set(names) - self._replicas.keys():
            self._replicas[name] = self._cluster.servers.connect(name)
        return {name: self._replicas[name].call for name in names}

    def _group(self, master: str) -> Group:
        if master not in self._cluster.state.groups:
            raise Replan  # a failover has renamed it
        return self._cluster.state.groups[master]

    async def _evictions(self) -> int:
        return int((await self._target.info("stats"))["evicted_keys"])

    async def _trusted_run_id(self, server: Server) -> str:
        info, group = await server.info(), self._group(server.address)
        if info["role"] != "master" or info["run_id"] != group.run_id:
            raise Refused(f"{server.address} has restarted or is being replaced")
        return info["run_id"]

    async def _close_source(self, run_id: str) -> None:
        if self._topology.former_pins is None:
            await self.settle()
        else:  # the pin's other masters may still have keys on their way
            await self._key_move(self._source).settle()
        source = self._transfer.source
        await await_replicas(self._source.call, source, self._replicas_of(source))
        if await self._trusted_run_id(self._source) != run_id:
            raise Replan  # a cursor does not outlive its server
