"""Reads that need not go to the master: the hot-key cache answers them, or a replica does.

Either may only stand in if it is known to have every write that the client has made.
"""

from typing import final

from mypy_extensions import i64

from core.protocol.request_reader import first_key
from workers.proxy.clients.client import Client
from workers.proxy.clients.hooks import RequestHook
from workers.proxy.clients.pipeline import Pipeline
from workers.proxy.clients.split import Split
from workers.proxy.routing.cache import Cache
from workers.proxy.routing.router import Lane, Router
from workers.proxy.servers.request import ReplyHook, Request
from workers.proxy.servers.slot import Slot
from workers.proxy.shared.meter import NEVER


@final
class ReadOffload(RequestHook):
    def __init__(self, router: Router, client: Client) -> None:
        self._router = router
        self._pipeline = client.pipeline
        self._session = client.session

    def sends(self, request: Request, slot: Slot, lane: Lane) -> bool:
        if not self._suits(request):
            return False
        cache = self._router.cache
        if cache is not None and request.command.suits_cache:
            key = first_key(request.frame)
            if cache.covers(key, slot.master):
                self._read_cached(cache, request, key, slot, lane)
                return True
        backend = lane.reader(slot.number, self._newer_than(request))
        if backend is not lane.backends[slot.number]:
            request.reply_hook = ReplicaRead(self._router, self._pipeline, lane)
        lane.send(request, slot, backend)
        return True

    def sends_split(self, request: Request, split: Split, lane: Lane) -> bool:
        if not (self._router.replica_lag and self._suits(request)):
            return False
        request.reply_hook = ReplicaRead(self._router, self._pipeline, lane)
        split.send(request, lane, self._newer_than(request))
        return True

    def _suits(self, request: Request) -> bool:
        is_settled = self._pipeline.writes == 0 and self._session.watches is None
        return request.command.suits_replica and is_settled

    def _read_cached(
        self, cache: Cache, request: Request, key: bytes, slot: Slot, lane: Lane
    ) -> None:
        """The cache hears at once of a write to one key, and only later of one to several."""
        now = request.started_at
        newer_than = max(now - cache.max_age, self._pipeline.wrote_widely_at)
        if reply := cache.find(key, lane.kind, request.frame, newer_than):
            request.slot = slot
            slot.in_flight += 1
            request.finish(reply, False)
        else:
            request.reply_hook = cache.expect(key, lane.kind, request.frame, now)
            lane.send(request, slot, lane.backends[slot.number])

    def _newer_than(self, request: Request) -> i64:
        lag = self._router.replica_lag
        return max(self._pipeline.wrote_at, request.started_at - lag) if lag else NEVER


@final
class ReplicaRead(ReplyHook):
    """Whatever a replica fails to answer, the master is asked."""

    def __init__(self, router: Router, pipeline: Pipeline, lane: Lane) -> None:
        self._slots = router.slots
        self._pipeline = pipeline
        self._lane = lane
        self._is_retry = False
        pipeline.unordered_reads += 1

    def takes_over(self, request: Request) -> bool:
        slot, lane = request.slot, self._lane
        if self._is_retry or not request.failed or slot is None:
            self._pipeline.unordered_reads -= 1
            return False
        self._is_retry = True
        request.done = request.failed = request.follows_select = False
        request.reply_hook = self
        if request.command.is_split:
            Split(self._pipeline, request.command, request.frame, self._slots, lane).send(
                request, lane
            )
        else:
            lane.send(request, slot, lane.backends[slot.number])
        slot.release()
        return True
