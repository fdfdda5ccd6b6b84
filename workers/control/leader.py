"""The work of the active config server, for one term."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from core.messages.control import SILENCE_SECONDS
from core.settings.schema import ConfigServerSettings
from workers.control.cluster.context import Cluster
from workers.control.data.analysis import Analysis
from workers.control.data.backfill import Backfiller
from workers.control.errors import NotLeading
from workers.control.failover.supervisor import Supervisor
from workers.control.migration.hand_edit import publish_hand_edit
from workers.control.migration.job import Migration
from workers.control.proxies.links import Proxies
from workers.control.proxies.reports import TrafficLog
from workers.control.state import State
from workers.control.stores.base import Store

T = TypeVar("T")


class Leader:
    def __init__(self, settings: ConfigServerSettings, store: Store, proxies: Proxies) -> None:
        self.cluster = Cluster(settings, store, proxies)
        self.supervisor = Supervisor(self.cluster)
        self.migration = Migration(self.cluster)
        self.backfiller = Backfiller(self.cluster)
        self.last_analysis: Analysis | None = None
        self.traffic = TrafficLog(proxies)
        self._term = store.state.term
        self._operations: set[asyncio.Task[Any]] = set()

    async def run(self) -> None:
        """Return when the lead is lost. Everything that it started ends with it."""
        cluster, store = self.cluster, self.cluster.store
        store.on_change.append(self._on_change)
        store.require_certainty = cluster.doubt.require_none
        duties = [
            cluster.doubt.run(),
            self.supervisor.marker.run(),
            cluster.rollout.run(),
            self.supervisor.run(),
            self.migration.run(),
            self.backfiller.run(),
        ]
        tasks = [self._start(duty) for duty in duties]
        self.consider_settings(cluster.settings)
        try:
            while store.is_leading and store.state.term == self._term:
                done, _ = await asyncio.wait(tasks, timeout=0.05)
                for task in done:
                    task.result()
        except NotLeading:
            pass
        finally:
            store.on_change.remove(self._on_change)
            cluster.monitor.watch([])
            for operation in self._operations:
                operation.cancel()

    def troubles(self) -> list[str]:
        """All that waits for an operator."""
        supervisor = self.supervisor
        doubts = filter(None, [self.cluster.doubt.reason()])
        return [*doubts, *supervisor.troubles.values(), *supervisor.attacher.troubles()]

    async def carry_out(self, operation: Coroutine[Any, Any, T]) -> T:
        """It goes on if the caller leaves, and stops if the lead is lost."""
        task = self._start(operation)
        task.add_done_callback(lambda done: done.cancelled() or done.exception())  # if it has left
        await asyncio.wait([task])
        if task.cancelled():
            raise NotLeading("this config server has lost the lead; `history` tells how far it got")
        return task.result()

    def consider_settings(self, settings: ConfigServerSettings) -> None:
        self.cluster.settings = settings

        async def publish() -> None:
            proxies, names = self.cluster.proxies, set(self.cluster.state.proxies)
            await proxies.news.until(lambda: names <= proxies.links.keys(), SILENCE_SECONDS)
            await self.cluster.doubt.until_looked()
            await publish_hand_edit(self.cluster, settings)

        self._start(publish())

    def _start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._operations.add(task)
        task.add_done_callback(self._operations.discard)
        return task

    def _on_change(self, before: State, after: State) -> None:
        self.supervisor.guards.keep_only(set(after.servers()))
        self.cluster.rollout.publish()
        self.cluster.monitor.news.notify()
