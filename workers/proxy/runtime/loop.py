"""The event loop: sockets, timers and callbacks.

A turn reads whatever is ready, runs what that woke, and then writes once to each socket.
Sockets that carry bulk data take turns, so that a turn stays short however many there are.
"""

import heapq
import logging
import selectors
import socket
import time
from collections import deque
from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64

READ: Final = 1
WRITE: Final = 2
SECOND: Final = 1_000_000  # the loop counts in microseconds
BULK_BYTES: Final = 256 * 1024  # what the bulk sockets together may move in a turn

_BULK_BYTES_FOR_EACH_OTHER: Final = 32 * 1024  # so that they keep their share of a busy loop
_CROWD: Final = 6
_FULL_TURN: Final = 16
_NAP_SECONDS: Final = 0.0001

log: Final = logging.getLogger(__name__)


class Endpoint:
    """A socket in the loop."""

    def __init__(self, loop: "Loop", sock: socket.socket) -> None:
        sock.setblocking(False)
        self.loop = loop
        self.sock = sock
        self.events: i64 = 0
        self.flush_due = False
        self.closed = False
        self.is_bulk = False
        self.due_events: i64 = 0  # while it is in the line of bulk sockets

    def watch(self, events: i64) -> None:
        if events == self.events or self.closed:
            return
        selector = self.loop.selector
        if events == 0:
            selector.unregister(self.sock)
        elif self.events == 0:
            selector.register(self.sock, events, self)
        else:
            selector.modify(self.sock, events, self)
        self.events = events

    def flush_soon(self) -> None:
        if not self.flush_due:
            self.flush_due = True
            self.loop.to_flush.append(self)

    def on_ready(self, events: i64) -> None:
        raise NotImplementedError

    def on_turn(self, events: i64) -> i64:
        """After `Loop.line_up`. Returns how many bytes it moves."""
        raise NotImplementedError

    def flush(self) -> None:
        raise NotImplementedError

    def close(self, reason: str = "") -> None:
        self.watch(0)
        self.closed = True
        self.sock.close()


@final
class Watcher(Endpoint):
    """Calls back whenever a socket is ready."""

    def __init__(
        self, loop: "Loop", sock: socket.socket, events: i64, callback: Callable[[], object]
    ) -> None:
        super().__init__(loop, sock)
        self._callback = callback
        self.watch(events)

    def on_ready(self, events: i64) -> None:
        self.loop.guard(self._callback)


@final
class Timer:
    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback


@final
class Loop:
    def __init__(self) -> None:
        self.selector = selectors.DefaultSelector()
        self.now: i64 = time.monotonic_ns() // 1000  # as of this turn
        self.waiting_clients: i64 = 0  # for a server's prompt reply; not those that block
        self._last_turn: i64 = 0  # how many sockets were ready
        self.to_flush: list[Endpoint] = []
        self._bulk_line: deque[Endpoint] = deque()
        self._bulk_waiting: i64 = 0  # its length, which compiled code reads faster here
        self._callbacks: list[Callable[[], object]] = []
        self._timers: list[tuple[int, int, Timer]] = []
        self._timers_made = 0
        self._timers_cancelled = 0
        self._running = False

    def soon(self, callback: Callable[[], object]) -> None:
        self._callbacks.append(callback)

    def line_up(self, endpoint: Endpoint, events: i64) -> None:
        """Call `on_turn` for these events, after the bulk sockets that were ready earlier."""
        if endpoint.due_events == 0:
            self._bulk_line.append(endpoint)
            self._bulk_waiting += 1
        endpoint.due_events |= events

    def later(self, seconds: float, callback: Callable[[], object]) -> Timer:
        timer = Timer(callback)
        self._timers_made += 1
        due = time.monotonic_ns() // 1000 + int(seconds * SECOND)
        heapq.heappush(self._timers, (due, self._timers_made, timer))
        return timer

    def every(self, seconds: float, callback: Callable[[], object]) -> None:
        def repeat() -> None:
            self.every(seconds, callback)
            callback()

        self.later(seconds, repeat)

    def cancel(self, timer: Timer) -> None:
        if timer.callback is None:
            return
        timer.callback = None
        self._timers_cancelled += 1
        if self._timers_cancelled > 1024 + len(self._timers) // 2:
            self._timers[:] = [entry for entry in self._timers if entry[2].callback is not None]
            heapq.heapify(self._timers)
            self._timers_cancelled = 0

    def run(self) -> None:
        self._running = True
        while self._running:
            self._turn()

    def stop(self) -> None:
        self._running = False

    def disown(self) -> None:
        """In a forked child: close its copies of the sockets, leaving the parent's watched."""
        for key in list(self.selector.get_map().values()):
            key.data.sock.close()
        self.selector.close()

    def guard(self, callback: Callable[[], object]) -> None:
        """A bug in one callback must not take every connection with it."""
        try:
            callback()
        except Exception:
            log.exception("internal error")

    def _turn(self) -> None:
        patience = self._patience()
        # In a crowd each request waits in line anyway. Letting the next turn fill up for a moment
        # saves wake-ups and small writes, which cost more than the requests do.
        if patience > 0 and self.waiting_clients >= _CROWD and self._last_turn < _FULL_TURN:
            time.sleep(_NAP_SECONDS)
        ready = self.selector.select(patience)
        self._last_turn = len(ready)
        self.now = time.monotonic_ns() // 1000
        for key, events in ready:
            endpoint: Endpoint = key.data
            try:
                if not endpoint.closed:
                    endpoint.on_ready(events)
            except Exception:
                self._abandon(endpoint)
        if self._bulk_waiting:
            self._serve_bulk(self._last_turn - self._bulk_waiting)
        while self._timers and self._timers[0][0] <= self.now:
            timer = heapq.heappop(self._timers)[2]
            if timer.callback is not None:
                self.soon(timer.callback)
                timer.callback = None
        # Writing to a client makes room for its next requests, which then need writing too.
        for _ in range(2):
            self._run_callbacks()
            self._flush()

    def _serve_bulk(self, others: i64) -> None:
        allowance: i64 = BULK_BYTES + (others * _BULK_BYTES_FOR_EACH_OTHER if others > 0 else 0)
        while self._bulk_waiting and allowance > 0:
            endpoint = self._bulk_line.popleft()
            self._bulk_waiting -= 1
            events, endpoint.due_events = endpoint.due_events & endpoint.events, 0
            try:
                allowance -= endpoint.on_turn(events)
            except Exception:
                self._abandon(endpoint)
        self._last_turn = _FULL_TURN  # a nap would gather nothing

    def _patience(self) -> float:
        if self._callbacks or self.to_flush or self._bulk_waiting:
            return 0.0
        return (self._timers[0][0] - self.now) / SECOND if self._timers else 1.0

    def _run_callbacks(self) -> None:
        if self._callbacks:
            callbacks, self._callbacks = self._callbacks, []
            for callback in callbacks:
                self.guard(callback)

    def _flush(self) -> None:
        if not self.to_flush:
            return
        endpoints, self.to_flush = self.to_flush, []
        for endpoint in endpoints:
            endpoint.flush_due = False
            try:
                if not endpoint.closed:
                    endpoint.flush()
            except Exception:
                self._abandon(endpoint)

    def _abandon(self, endpoint: Endpoint) -> None:
        log.exception("internal error; closing the connection")
        endpoint.close("was dropped after an internal error")
