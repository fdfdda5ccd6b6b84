"""Keeps clients with large requests or replies off the shared links, and paces their servers.

Such a client has a lane of its own while it has requests in flight. It changes lanes only when all
of them are answered, so they run in order. While it leaves replies unread the lane is paused, and
they wait on the servers, unless someone else depends on their arrival.
"""

from typing import Final, final

from mypy_extensions import i64

from core.commands.command import Command
from workers.proxy.clients.pipeline import LARGE, Pipeline
from workers.proxy.clients.session import Session
from workers.proxy.routing.own_lanes import OwnLanes
from workers.proxy.routing.router import Lane, Router, kind_of
from workers.proxy.runtime.connection import Connection
from workers.proxy.runtime.loop import SECOND
from workers.proxy.servers.slot import MAX_IN_FLIGHT

# No limit of a server can be set under 1 MiB. One that is passed ends the link.
RISKY_REQUEST: Final = 1_000_000

# A client stays apart until this time or this many requests have passed with nothing large.
_STAY: Final = 2 * SECOND
_STAY_REQUESTS: Final = 32
_PAUSE_BYTES: Final = 512 * 1024
_LONGEST_PAUSE: Final = 60 * SECOND  # the replies take the server's memory meanwhile
_MAX_KNOWN: Final = 1024
_MAX_KNOWN_SIZE: Final = 512
_KNOWN_FOR: Final = 60 * SECOND


@final
class LargeTraffic:
    """What all clients of a worker have in common."""

    def __init__(self, router: Router) -> None:
        self.router = router
        self.lanes = OwnLanes(router)
        self.holders: set[LargeClient] = set()  # of a lane
        self.must_drain = False  # something waits for requests in flight, or may soon
        self._loop = router.dialer.loop
        self._known: dict[bytes, int] = {}  # when a request last had a large reply; oldest first
        self._longest_known: i64 = 0
        self._loop.every(0.1, self._check)
        router.next_routes.callbacks.append(self._follow_routes)

    def is_large(self, frame: bytes) -> bool:
        """Whether the request is, or its reply is expected to be. It runs for every request."""
        size: i64 = len(frame)
        return size >= LARGE or (size <= self._longest_known and frame in self._known)

    def remember(self, command: Command, frame: bytes) -> None:
        """The whole request, since another command on a large key may have a small reply."""
        if len(frame) > _MAX_KNOWN_SIZE or not (command.is_read or command.runs_script):
            return
        if self._known.pop(frame, None) is None and len(self._known) >= _MAX_KNOWN:
            del self._known[next(iter(self._known))]
        self._known[frame] = self._loop.now
        if len(frame) > self._longest_known:
            self._longest_known = len(frame)

    def _follow_routes(self) -> None:
        self.router.next_routes.callbacks.append(self._follow_routes)
        self._review_holders()

    def _check(self) -> None:
        if self.holders or self.must_drain:
            self._review_holders()
        while self._known:
            oldest = next(iter(self._known))
            if self._known[oldest] > self._loop.now - _KNOWN_FOR:
                return
            del self._known[oldest]
        self._longest_known = 0

    def _review_holders(self) -> None:
        self.must_drain = self.router.orders_writes
        for slot in self.router.slots:
            if slot.held_since or slot.in_flight >= MAX_IN_FLIGHT // 2:
                self.must_drain = True
        for holder in list(self.holders):
            holder.review_soon()


@final
class LargeClient:
    def __init__(
        self, traffic: LargeTraffic, connection: Connection, pipeline: Pipeline, session: Session
    ) -> None:
        self._traffic = traffic
        self._connection = connection
        self._pipeline = pipeline
        self._session = session
        self._own: Lane | None = None
        self._is_private = False  # no other client has that lane
        self._stays_until: i64 = 0
        self._requests_left: i64 = 0
        self._has_risky_request = False
        self._is_paused = False

    def lane(self) -> Lane:
        own, session = self._own, self._session
        if own is not None and own.kind == kind_of(session.protocol, session.database):
            return own
        return self._traffic.router.lane(session.protocol, session.database)

    def has_ended(self) -> bool:
        return self._own is None and not self._stays() and self._connection.unsent == 0

    def prepare_for(self, frame: bytes) -> bool:
        """Choose a request's lane. False if it must wait until the earlier ones are answered.

        A risky request goes alone, so that it is the only one to fail if the server hangs up.
        """
        self._note_replies()
        if self._traffic.is_large(frame):
            self._prolong_stay()
        is_risky, session = len(frame) + self._queued_size() >= RISKY_REQUEST, self._session
        if self._pipeline.unanswered == 0:
            self._give_back()
            if self._stays():
                self._hold(self._traffic.lanes.take(session.protocol, session.database, is_risky))
        elif is_risky or self._has_risky_request or not self._is_on_right_lane():
            return False
        self._has_risky_request = is_risky
        self._requests_left -= 1
        return True

    def review(self, may_pause: bool) -> None:
        """After anything has happened to the client."""
        self._note_replies()
        own, connection = self._own, self._connection
        if own is None:
            return
        if self._pipeline.unanswered == 0 or self._is_blocked_elsewhere(own):
            self._give_back()
            return
        is_behind = (
            connection.unsent >= _PAUSE_BYTES
            and connection.progress_at > connection.loop.now - _LONGEST_PAUSE
        )
        is_allowed = may_pause and self._is_private and not self._traffic.must_drain
        self._pause(own, is_behind and is_allowed and self._pipeline.may_wait_for_client())

    def review_soon(self) -> None:
        if self._connection.closed:
            self.review(may_pause=False)
        else:
            self._connection.flush_soon()

    def _stays(self) -> bool:
        is_recent = self._requests_left > 0 and self._connection.loop.now < self._stays_until
        return is_recent or self._queued_size() >= RISKY_REQUEST

    def _queued_size(self) -> int:
        """What EXEC would send, at most. While writes are mirrored, it takes the client's lane."""
        transaction = self._session.transaction
        return 0 if transaction is None else transaction.size

    def _prolong_stay(self) -> None:
        self._stays_until = self._connection.loop.now + _STAY
        self._requests_left = _STAY_REQUESTS

    def _note_replies(self) -> None:
        answered, self._pipeline.had_large_replies = self._pipeline.had_large_replies, None
        if answered is not None:
            self._prolong_stay()
            for command, frame in answered:
                self._traffic.remember(command, frame)

    def _is_on_right_lane(self) -> bool:
        return self._own is self.lane() if self._stays() else self._own is None

    def _is_blocked_elsewhere(self, own: Lane) -> bool:
        """A blocking command has a private link, and may take for ever."""
        if not self._session.is_blocked or self._traffic.router.orders_writes:
            return False
        return all(backend.is_idle() for backend in own.own.values())

    def _hold(self, lane: Lane) -> None:
        self._own = lane
        self._is_private = self._pipeline.may_stream = self._traffic.lanes.is_private(lane)
        self._traffic.holders.add(self)

    def _give_back(self) -> None:
        own, self._own = self._own, None
        if own is not None:
            self._pause(own, False)
            self._pipeline.may_stream = False
            self._traffic.holders.remove(self)
            self._traffic.lanes.give_back(own)

    def _pause(self, own: Lane, paused: bool) -> None:
        if paused != self._is_paused:
            self._is_paused = paused
            for backend in own.own.values():
                backend.set_paused(paused)
