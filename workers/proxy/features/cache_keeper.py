"""Keeps the cache true: by the masters' client tracking, and by this worker's own writes."""

import logging

from core.messages.control import Routes
from core.protocol.request_reader import first_key
from core.protocol.resp import PROBE, ReplyError, checked
from workers.proxy.context import WorkerContext
from workers.proxy.routing.cache import Cache
from workers.proxy.routing.route_updates import RouteUpdates
from workers.proxy.routing.tracking import start_tracking, without_overlaps
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Task, any_of, sleep
from workers.proxy.servers.link import Link
from workers.proxy.servers.request import Request

log = logging.getLogger(__name__)

_CHECK_SECONDS = 1.0


class CacheKeeper:
    def __init__(self, worker: WorkerContext, updates: RouteUpdates) -> None:
        settings = worker.settings
        prefixes = without_overlaps(prefix.encode() for prefix in settings.cache_prefixes)
        self._cache = Cache(prefixes, settings.cache_size, int(settings.cache_time * SECOND))
        self._worker = worker
        self._tracking: set[str] = set()
        worker.router.cache = self._cache
        worker.router.listen_for_writes(self._on_write, True)
        updates.on_routes.append(self._follow)
        worker.loop.every(_CHECK_SECONDS, self._count)

    def _follow(self, routes: Routes) -> None:
        self._cache.clear()
        for master in set(routes.topology.first_side().masters) - self._tracking:
            self._tracking.add(master)
            Task(self._worker.loop, self._keep_tracking(master))

    async def _keep_tracking(self, master: str) -> None:
        worker = self._worker
        while master in worker.router.topology.masters:
            try:
                await self._track(await worker.dialer.open_link(master, 3, 0))
            except ReplyError as error:
                log.debug("no cache for %s: %s", master, error)
            await sleep(worker.loop, _CHECK_SECONDS / 5)
        self._tracking.remove(master)

    async def _track(self, link: Link) -> None:
        cache, worker = self._cache, self._worker
        answer = start_tracking(link, self._on_change, self._on_loss, cache.prefixes)
        try:
            while link.address in worker.router.topology.masters:
                checked(await link.within(_CHECK_SECONDS, answer))
                cache.tracked.add(link.address)
                await any_of(worker.loop, [link.ended], _CHECK_SECONDS)
                answer = link.ask(PROBE)
        finally:
            link.close("was given up")
            self._on_loss(link.address)

    def _on_loss(self, master: str) -> None:
        if master in self._cache.tracked:
            self._cache.tracked.remove(master)
            self._cache.clear()

    def _on_change(self, keys: list[bytes] | None) -> None:
        if keys is None:
            self._cache.clear()
        for key in keys or ():
            self._cache.invalidate(key)

    def _on_write(self, request: Request) -> None:
        """The server's word may come after the reply, and a client must read its own writes."""
        if request.command.has_one_key and request.frame:
            self._cache.invalidate(first_key(request.frame))

    def _count(self) -> None:
        cache = self._cache
        self._worker.process.events.update(cache_hits=cache.hits, cache_misses=cache.misses)
        cache.hits = cache.misses = 0
