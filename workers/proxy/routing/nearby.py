"""Reads that need not go to the master: the hot-key cache answers them, or a replica does.

Either may only stand in if it is known to have every write that the client has made.
"""

from typing import final

from mypy_extensions import i64

from workers.proxy.clients.pipeline import Pipeline
from workers.proxy.clients.request import Errand, Request
from workers.proxy.clients.split import Split
from workers.proxy.meter import NEVER
from workers.proxy.routing.cache import Cache
from workers.proxy.routing.router import Lane, Router
from workers.proxy.routing.slot import Slot


def read_cached(
    cache: Cache, request: Request, key: bytes, slot: Slot, lane: Lane, distrust: i64
) -> None:
    """Entries from before `distrust` do not count."""
    now = request.started_at
    if reply := cache.find(key, lane, request.frame, max(now - cache.max_age, distrust)):
        request.slot = slot
        slot.in_flight += 1
        request.finish(reply, False)
    else:
        request.errand = cache.expect(key, lane, request.frame, now)
        lane.send(request, slot, lane.backends[slot.number])


def read_one(router: Router, pipeline: Pipeline, request: Request, slot: Slot, lane: Lane) -> None:
    backend = lane.reader(slot.number, _newer_than(router, pipeline, request))
    if backend is not lane.backends[slot.number]:
        request.errand = ReplicaRead(router, pipeline, lane)
    lane.send(request, slot, backend)


def read_split(
    router: Router, pipeline: Pipeline, request: Request, split: Split, lane: Lane
) -> None:
    if router.replica_lag:
        request.errand = ReplicaRead(router, pipeline, lane)
    split.send(request, lane, _newer_than(router, pipeline, request))


def _newer_than(router: Router, pipeline: Pipeline, request: Request) -> i64:
    if router.replica_lag == 0:
        return NEVER
    return max(pipeline.wrote_at, request.started_at - router.replica_lag)


@final
class ReplicaRead(Errand):
    """Whatever a replica fails to answer, the master is asked."""

    def __init__(self, router: Router, pipeline: Pipeline, lane: Lane) -> None:
        self._slots = router.slots
        self._pipeline = pipeline
        self._lane = lane
        self._is_retry = False
        pipeline.replica_reads += 1

    def takes_over(self, request: Request) -> bool:
        slot, lane = request.slot, self._lane
        if self._is_retry or not request.failed or slot is None:
            self._pipeline.replica_reads -= 1
            return False
        self._is_retry = True
        request.done = request.failed = request.follows_select = False
        request.errand = self
        if request.command.is_split:
            Split(self._pipeline, request.command, request.frame, self._slots).send(request, lane)
        else:
            lane.send(request, slot, lane.backends[slot.number])
        slot.release()
        return True
