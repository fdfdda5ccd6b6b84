"""A client's requests in the order it sent them, and the bounds on what they may cost.

A shared link is never paused for one slow client, so a reply must be taken whatever its size.
Three bounds follow. The window keeps few requests in flight until their replies prove small.
Unread replies stop new requests. What arrives even so goes to a spool file.

A client with large replies gets links that can be paused; see large_traffic.py. There a long reply
is passed on as it arrives.
"""

import logging
from typing import Final, final

from mypy_extensions import i64

from core.commands.command import Command
from workers.proxy.runtime.connection import Connection
from workers.proxy.runtime.spool import Extent, Spool
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.request import ANY_DATABASE, Owner, Request, WriteListener
from workers.proxy.servers.slot import Slot
from workers.proxy.shared.meter import NEVER, Meter

MAX_WINDOW: Final = 1024
LARGE: Final = 128 * 1024  # a request or a reply of this size would hold up others on its link
_STREAM_BYTES: Final = 2**20  # a shorter reply is kept until it is whole, or becomes an error
_MAX_READS: Final = 64  # small replies may be followed by huge ones, which others would wait behind
_FIRST_WINDOW: Final = 4
_WINDOW_AFTER_IDLE: Final = 32
_WINDOW_GROWTH: Final = 3  # for each small reply: fourfold in a round trip
_WINDOW_BYTES: Final = 8 * 2**20
_PAUSE_BYTES: Final = 16 * 2**20
_SPOOL_BYTES: Final = 64 * 2**20

log: Final = logging.getLogger(__name__)


@final
class Pipeline(Owner):
    def __init__(
        self,
        connection: Connection,
        output_limit: i64,
        meter: Meter,
        listeners: list[WriteListener],
    ) -> None:
        self.unanswered: i64 = 0
        self.wrote_to: i64 = 0  # the `Router.bit` of each master, for WAIT
        self.writes: i64 = 0  # unanswered
        self.wrote_at: i64 = 0  # when the last was answered
        self.wrote_widely_at: i64 = 0  # and the last that may have changed several keys
        self.unordered_reads: i64 = 0  # unanswered, on links that later requests could overtake
        self._listeners = listeners
        self.discarding = False  # the client can no longer receive
        self.muted: i64 = 0  # how many of the next replies are left out; see CLIENT REPLY
        self.had_large_replies: list[tuple[Command, bytes]] | None = None  # for LargeClient
        self.may_stream = False
        self.is_cut_off = False  # a reply broke off after its beginning was sent
        self._streamed: i64 = 0  # how much of the first request's reply has been sent
        self._late_pushes: list[bytes] | None = None  # they wait for the end of that reply
        self._connection = connection
        self._meter = meter
        self._output_limit = output_limit
        self._first: Request | None = None
        self._last: Request | None = None
        self._last_delivered = ""
        self._length: i64 = 0
        self._reads: i64 = 0
        self._window: i64 = _FIRST_WINDOW
        self._request_bytes: i64 = 0
        self._reply_bytes: i64 = 0
        self._spool: Spool | None = None
        self._settled: Future[None] | None = None

    def is_empty(self) -> bool:
        return self._first is None

    def ends_with(self, command: Command) -> bool:
        return self._last is not None and self._last.command is command

    @property
    def last_command(self) -> str:
        return self._last_delivered if self._last is None else self._last.command.name

    def assume_last_command(self, name: str) -> None:
        self._last_delivered = name

    def is_muted_for_good(self) -> bool:
        return self.muted > NEVER // 2

    def has_room(self) -> bool:
        return (
            self._length < self._window
            and self._reads < _MAX_READS
            and self._request_bytes < _PAUSE_BYTES
            and self._reply_bytes + self._connection.unsent < _PAUSE_BYTES
        )

    def add(self, command: Command, frame: bytes) -> Request:
        """Take the next place in the order of replies."""
        request = Request(self, command, frame, ANY_DATABASE)
        request.started_at = self._connection.loop.now
        last = self._last
        if last is None:
            self._first = request
        else:
            last.next_of_client = request
        self._last = request
        self._length += 1
        if command.is_read:
            self._reads += 1
        elif command.may_write:
            self.writes += 1
        self.unanswered += 1
        self._request_bytes += len(frame)
        return request

    def earlier_answered(self) -> Future[None]:
        """Done when only the newest request is unanswered."""
        settled: Future[None] = Future()
        if self.unanswered <= 1:
            settled.resolve(None)
        else:
            self._settled = settled
        return settled

    def rest(self) -> None:
        """The client has nothing under way. Its past says little about its next replies."""
        self._spool = None
        if self._window > _WINDOW_AFTER_IDLE:
            self._window = _WINDOW_AFTER_IDLE

    def on_piece(self, request: Request, piece: bytes) -> None:
        if self._count(request, piece):
            request.add_piece(piece)
        else:
            self._set_aside(request, piece)
        if self.may_stream and request is self._first:
            self._connection.flush_soon()

    def keep_reply(self, request: Request) -> None:
        """Count the last part of a reply, which may be that of a split request's part."""
        if not self._count(request, request.reply):
            self._set_aside(request, request.reply)
            request.reply = b""

    def uncount(self, request: Request) -> None:
        """For a reply that was counted, and will not be delivered as it is."""
        self._reply_bytes -= request.size

    def append_pieces(self, request: Request, part: Request) -> None:
        for piece in part.pieces or ():
            request.add_piece(piece)
        request.size += part.size
        self._reply_bytes += part.size

    def on_reply(self, request: Request) -> None:
        reply_hook = request.reply_hook
        if reply_hook is not None:
            request.reply_hook = None
            if reply_hook.takes_over(request):
                return
        if request.command.may_write:
            self.writes -= 1
            self.note_write(request)
        self.keep_reply(request)
        self._measure(request)
        if request.size * self._window > _WINDOW_BYTES:
            self._window = _WINDOW_BYTES // request.size or 1
        elif self._window + _WINDOW_GROWTH <= MAX_WINDOW:
            self._window += _WINDOW_GROWTH
        if request.size >= LARGE:
            self._end_large_reply(request)
        self.unanswered -= 1
        if self._settled is not None and self.unanswered == 1:
            settled, self._settled = self._settled, None
            settled.resolve(None)
        if request is self._first:
            if self._connection.closed:
                self.deliver()
            else:
                self._connection.flush_soon()

    def deliver(self) -> None:
        """Hand the connection every reply whose turn has come."""
        connection = self._connection
        while (request := self._first) is not None and request.done:
            if self.muted:
                self.muted -= 1
            elif not self.discarding:
                if request.pieces is not None:
                    self._write_pieces(request.pieces)
                connection.write(request.reply)
            self._first, request.next_of_client = request.next_of_client, None
            self._length -= 1
            if request.command.is_read:
                self._reads -= 1
            self._request_bytes -= len(request.frame)
            self._reply_bytes -= request.size
        if self._first is None and self._last is not None:
            self._last_delivered = self._last.command.name
            self._last = None
        elif self.may_stream and request is not None:
            self._stream(request)

    def push(self, message: bytes) -> None:
        """Send something that answers no request, after the replies that are ready."""
        self.deliver()
        if self._streamed == 0:
            self._connection.write(message)
        elif self._late_pushes is None:
            self._late_pushes = [message]
        else:
            self._late_pushes.append(message)

    def may_wait_for_client(self) -> bool:
        """Whether no one else depends on what is in flight.

        The mirror and the cache hear of a write by its reply. A script excuses a silent server.
        """
        request = self._first
        while request is not None:
            if request.command.runs_script and not request.done:
                return False
            request = request.next_of_client
        return self.writes == 0 and self._late_pushes is None

    def note_write(self, request: Request) -> None:
        self.wrote_at = self._connection.loop.now
        if not (request.command.has_one_key and request.frame):
            self.wrote_widely_at = self.wrote_at
        for listener in self._listeners:
            listener(request)

    def measure_other_slots(self, request: Request, slots: list[Slot]) -> None:
        """For an answered request with several keys. `_measure` has counted its first slot."""
        self._meter.stamp += 1
        stamp = self._meter.stamp
        slots[0].stamp = stamp
        slots[0].meter.stamp = stamp
        for slot in slots:
            if slot.stamp == stamp:
                continue
            slot.stamp = stamp
            if slot.meter.stamp == stamp:
                slot.further_requests += 1
                continue
            slot.meter.stamp = stamp
            slot.meter.record_joined(request.command)
            slot.joined_requests += 1
            slot.joined_microseconds += self._connection.loop.now - request.started_at
            if request.failed:
                slot.joined_failures += 1

    def _write_pieces(self, pieces: list[bytes | Extent]) -> None:
        for piece in pieces:
            if isinstance(piece, Extent):
                self._connection.write_extent(piece)
            else:
                self._connection.write(piece)

    def _stream(self, request: Request) -> None:
        """Only a plain read's reply, which nothing in the proxy will look at or replace."""
        pieces = request.pieces
        if pieces is None or request.size < _STREAM_BYTES or self.muted:
            return
        if request.command.is_read and request.slot is not None and request.reply_hook is None:
            if not self.discarding:
                self._write_pieces(pieces)
            request.pieces = None
            self._reply_bytes -= request.size - self._streamed
            self._streamed = request.size

    def _end_large_reply(self, request: Request) -> None:
        self._connection.is_bulk = True
        if self.had_large_replies is None:
            self.had_large_replies = []
        self.had_large_replies.append((request.command, request.frame))
        if self._streamed == 0 or request is not self._first:
            return
        request.size -= self._streamed
        self._streamed = 0
        if request.failed and not self.discarding:
            cause = request.reply.decode(errors="replace").strip("-\r\n")
            log.warning("closing a client whose long reply broke off: %s", cause)
            self.discarding = self.is_cut_off = True
        if self._late_pushes is not None:
            request.add_piece(request.reply)
            request.reply, self._late_pushes = b"".join(self._late_pushes), None

    def _measure(self, request: Request) -> None:
        meter, slot = self._meter, request.slot
        elapsed = self._connection.loop.now - request.started_at
        if elapsed >= meter.slow_after and meter.on_slow is not None:
            meter.on_slow(self._connection, request.command, request.frame, elapsed)
        if slot is None:
            meter.ungrouped.record(request.command, elapsed, request.failed)
            if request.failed:
                meter.record_error(request.reply)
            return
        slot.meter.record(request.command, elapsed, request.failed)
        slot.requests += 1
        slot.microseconds += elapsed
        if request.failed:
            slot.failures += 1
            meter.record_error(request.reply)
        slot.release()
        meter.until_sample -= 1
        if meter.until_sample == 0:
            meter.sample(request.command, request.frame)

    def _count(self, request: Request, data: bytes) -> bool:
        """Count bytes of a reply against the client. True if they may stay in memory."""
        size: i64 = len(data)
        request.size += size
        self._reply_bytes += size
        unread = self._reply_bytes + self._connection.unsent
        return unread <= _SPOOL_BYTES and unread <= self._output_limit

    def _set_aside(self, request: Request, data: bytes) -> None:
        if self.discarding or not data:
            return
        try:
            if self._reply_bytes + self._connection.unsent > self._output_limit:
                raise OSError("its unread replies passed client_output_limit")
            if self._spool is None or self._spool.is_full():
                self._spool = Spool()
            request.add_piece(self._spool.write(data))
        except OSError as error:
            log.warning("closing a client whose replies cannot be kept: %s", error)
            self.discarding = True
            self._spool = None
            self._connection.close()
