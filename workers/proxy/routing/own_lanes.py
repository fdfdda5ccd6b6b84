"""Lanes that a client has to itself while its large requests or replies are in flight.

Their number is bounded. Clients that find none left share one more, which still keeps them off
the links of everyone else.
"""

from collections import Counter

from workers.proxy.routing.router import Lane, Router, kind_of
from workers.proxy.runtime.loop import SECOND

MAX_LANES = 64
RESERVED_LANES = 16  # for requests that may end their link, so that they need not share one
_IDLE_SECONDS = 3


class OwnLanes:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._loop = router.dialer.loop
        self._lent: set[Lane] = set()
        self._idle: dict[Lane, int] = {}  # since when; the latest is last
        self._overflow: dict[int, Lane] = {}  # by kind
        self._sharers: Counter[Lane] = Counter()
        self._loop.every(1, self._close_unused)

    def take(self, protocol: int, selected: int, may_use_reserve: bool) -> Lane:
        kind = kind_of(protocol, selected)
        if len(self._lent) >= MAX_LANES - (0 if may_use_reserve else RESERVED_LANES):
            lane = self._overflow.get(kind) or self._reuse_or_open(protocol, selected)
            self._overflow[kind] = lane
            self._sharers[lane] += 1
        else:
            lane = self._reuse_or_open(protocol, selected)
            self._lent.add(lane)
        return lane

    def is_private(self, lane: Lane) -> bool:
        return lane in self._lent

    def give_back(self, lane: Lane) -> None:
        if lane in self._lent:
            self._lent.remove(lane)
        elif self._sharers[lane] > 1:
            self._sharers[lane] -= 1
            return
        else:
            del self._sharers[lane], self._overflow[lane.kind]
        self._idle[lane] = self._loop.now

    def _reuse_or_open(self, protocol: int, selected: int) -> Lane:
        kind = kind_of(protocol, selected)
        for lane in reversed(self._idle):
            if lane.kind == kind:
                del self._idle[lane]
                return lane
        if self._idle and len(self._lent) + len(self._idle) >= MAX_LANES:
            self._close(next(iter(self._idle)))
        return self._router.open_lane(protocol, selected)

    def _close_unused(self) -> None:
        stale = self._loop.now - _IDLE_SECONDS * SECOND
        for lane in [lane for lane, since in self._idle.items() if since < stale]:
            self._close(lane)

    def _close(self, lane: Lane) -> None:
        del self._idle[lane]
        self._router.close_lane(lane)
