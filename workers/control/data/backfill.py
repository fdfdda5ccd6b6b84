"""Copies every key from the side that answers to the other. Its place is stored, so it resumes."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NoReturn

from msgspec.structs import replace

from core.cluster.pieces import Changed, Indivisible, shown_key
from core.cluster.topology import Topology
from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.cluster.pace import Pace
from workers.control.cluster.progress import Progress
from workers.control.data.big_keys import BigCopy, drop_leftovers
from workers.control.data.mirror_guard import check_backfill
from workers.control.data.second_side import after_backfill
from workers.control.data.sides import Key, Side, settled
from workers.control.errors import Refused
from workers.control.state import Backfill, State
from workers.control.stores.base import SELF

log = logging.getLogger(__name__)

_SAVE_SECONDS = 1.0


class _Replaced(Exception):
    """The stored job is not this run's any more."""


class Backfiller:
    def __init__(self, cluster: Cluster) -> None:
        self.progress = Progress()
        self._cluster = cluster

    async def start(self, rate: int, force: bool, who: str) -> Progress:
        """A job that is under way goes on at the new rate."""
        if not force:
            await check_backfill(self._cluster)

        def started(state: State) -> State:
            if state.topology.mirror is None:
                raise Refused("there is no mirror; begin with `mirror ADDR old-first`")
            if state.backfill is None:
                self.progress = Progress()
            job = replace(state.backfill or Backfill(), rate=rate)
            return replace(state, backfill=job).noting(who, "backfill", "started")

        await self._cluster.store.update(started)
        return self.progress

    async def cancel(self, who: str) -> None:
        if self._cluster.state.backfill is None:
            raise Refused("no backfill is under way")
        await self._cluster.store.update(
            lambda state: replace(state, backfill=None).noting(who, "backfill", "cancelled")
        )

    async def run(self) -> NoReturn:
        while True:
            try:
                if (job := self._cluster.state.backfill) is not None:
                    await self._copy(job, settled(self._cluster))
                    self.progress.end("done")
            except _Replaced:
                pass
            except (Refused, ReplyError) as error:
                self.progress.stall(str(error).removeprefix("ERR "))
                await asyncio.sleep(0.5)
            await asyncio.sleep(0.05)

    async def _copy(self, job: Backfill, topology: Topology) -> None:
        cluster, progress = self._cluster, self.progress
        with (
            Side.of(cluster, topology.first_side()) as first,
            Side.of(cluster, topology.second_side()) as second,
        ):
            progress.scanned = progress.moved = job.copied
            progress.to_scan = await first.size()
            await second.load_libraries(await first.libraries(first.topology.masters[0]))
            for master in first.topology.masters:
                job = await self._copy_master(job, topology, first, second, master)
            await drop_leftovers(second)
        text = f"done: {job.copied} keys"
        await self._store(job, topology, None, text)

    async def _copy_master(
        self, job: Backfill, topology: Topology, first: Side, second: Side, master: str
    ) -> Backfill:
        run_id = (await first.server(master).info("server"))["run_id"]
        if run_id in job.finished:
            return job
        start = (job.database, job.cursor.encode()) if job.run_id == run_id else (0, b"0")
        pace, saved_at = Pace(job.rate), time.monotonic()
        async for keys, page in first.pages(master, start):
            async for portion in pace.portions([key for key in keys if second.can_hold(key)]):
                async with self._cluster.moving_keys:  # the sides cannot swap under a batch
                    self._require_same(job, topology)
                    big = await first.copy_to(second, portion)
                for key in big:
                    await self._copy_big(job, topology, first, second, key)
                self.progress.advance(len(portion), len(portion))
            if time.monotonic() - saved_at > _SAVE_SECONDS:
                place = {"database": page.database + page.is_last, "cursor": page.cursor.decode()}
                job = await self._advance(job, topology, run_id=run_id, **place)
                saved_at = time.monotonic()
        if (await first.server(master).info("server"))["run_id"] != run_id:
            raise Refused(f"{master} has restarted")
        return await self._advance(job, topology, finished=(*job.finished, run_id))

    async def _copy_big(
        self, job: Backfill, topology: Topology, first: Side, second: Side, key: Key
    ) -> None:
        """While its slot is held, no proxy writes the key and no second write is on its way.

        So the copy replaces the second side's key under a hold, if the first side's has not changed
        since the first piece. If it has, all of the next try is under a hold.
        """
        cluster = self._cluster

        async def check() -> None:
            self._require_same(job, topology)

        @asynccontextmanager
        async def holding() -> AsyncIterator[None]:
            async with cluster.moving_keys, cluster.rollout.holding([first.slot(key)], log.debug):
                await check()
                yield

        copy = BigCopy(first, second, key, check)
        await cluster.rollout.require_proxies()  # rather fail now than after the last piece
        try:
            await copy.copy_in_pieces(holding)
        except (Changed, Indivisible):
            async with holding():
                began, warning = time.monotonic(), await copy.copy()
            held = f"held slot {first.slot(key)} for {time.monotonic() - began:.1f} s"
            text = f"{held}: {warning or f'the key {shown_key(key.name)} was being written'}"
            self.progress.say(text)
            await cluster.note(SELF, "backfill", text)

    def _require_same(self, job: Backfill, topology: Topology) -> None:
        if self._cluster.state.backfill != job:
            raise _Replaced
        settled(self._cluster, since=topology)

    async def _advance(self, job: Backfill, topology: Topology, **changes: object) -> Backfill:
        advanced = replace(job, copied=self.progress.moved, **changes)
        await self._store(job, topology, advanced, "")
        return advanced

    async def _store(
        self, job: Backfill, topology: Topology, successor: Backfill | None, event: str
    ) -> None:
        def stored(state: State) -> State:
            if state.backfill != job or state.topology.mirror != topology.mirror:
                raise _Replaced
            state = replace(state if successor else after_backfill(state), backfill=successor)
            return state.noting(SELF, "backfill", event) if event else state

        await self._cluster.store.update(stored)
