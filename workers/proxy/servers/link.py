"""One connection to a server. Replies are matched to requests by their order alone.

So whenever that order is in doubt the link closes, and every request on it gets an error.
"""

import socket
import struct
import sys
from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64

from core.cluster.slots import SLOT_COUNT
from core.commands.command import Command
from core.protocol.reply_reader import ReplyReader
from core.protocol.resp import OK, ProtocolError, pack
from workers.proxy.runtime.connection import Connection
from workers.proxy.runtime.loop import SECOND, Loop
from workers.proxy.runtime.tasks import Future, any_of
from workers.proxy.servers.faults import (
    fault_reply,
    in_doubt_reply,
    no_answer_within,
    refusal_reply,
)
from workers.proxy.servers.request import ANY_DATABASE, INTERNAL, Question, Request

_SELECTS: Final = [pack("SELECT", database) for database in range(SLOT_COUNT)]
_GATHER_BYTES: Final = 32 * 1024
_NEAR_MICROSECONDS: Final = 150
_MIN_RTT_OFFSET: Final = 148  # in the kernel's struct tcp_info
_RESET_ON_CLOSE: Final = struct.pack("ii", 1, 0)
_LAST_WORDS: Final = b"-ERR Protocol error"  # a server hangs up after them


@final
class Link(Connection):
    def __init__(self, loop: Loop, sock: socket.socket, address: str) -> None:
        super().__init__(loop, sock)
        self.address = address
        self.usable = True  # False once it takes no new requests
        self.ended: Future[str] = Future()
        # Told of a write that ran in the given database, because its SELECT was refused.
        self.on_stray: Callable[[Request, int], None] | None = None
        self.on_push: Callable[[bytes], None] | None = None  # takes RESP3's unasked messages
        self._pieces: list[bytes] | None = None
        self._reader = ReplyReader()
        self._first: Request | None = None
        self._last: Request | None = None
        self._database: i64 = 0  # after everything sent
        self._confirmed_database: i64 = 0  # after everything answered
        self._select_error = b""
        self._sharing: i64 = 0
        self._gathers = False
        self._last_written: Request | None = None  # while it is unanswered

    def is_waiting(self) -> bool:
        return self._first is not None

    def is_quiet(self) -> bool:
        """Whether it stands between two messages, in both directions."""
        return self._first is None and not self._reader.has_unread()

    def send(self, request: Request) -> None:
        database = request.database
        if database != self._database and database != ANY_DATABASE:
            self.write(_SELECTS[database] if database < SLOT_COUNT else pack("SELECT", database))
            self._database = database
            request.follows_select = True
        self.write(request.frame)
        last = self._last
        if last is None:
            self._first = request
            self.progress_at = self.loop.now
        else:
            last.next_on_link = request
        self._last = request
        self.flush_soon()

    def ask(self, frame: bytes, command: Command = INTERNAL) -> Future[bytes]:
        question = Question()
        request = Request(question, command, frame, ANY_DATABASE)
        if self.closed:
            request.fail(fault_reply(self.address, self.ended.result()))
        else:
            self.send(request)
        return question.answer

    async def within(self, seconds: float, answer: Future[bytes]) -> bytes:
        """The reply to something asked here. If it is late, the link closes and it is a fault."""
        if not await any_of(self.loop, [answer], seconds):
            self.time_out(seconds)
        return answer.result()

    def is_stalled_for(self, seconds: float) -> bool:
        """A server that is making progress is not stalled, however long its reply takes."""
        is_expected = self.reading and self.is_waiting()
        return is_expected and self.progress_at < self.loop.now - int(seconds * SECOND)

    def set_paused(self, paused: bool) -> None:
        """While it is paused, replies wait on the server. One that is ending is always read."""
        reading = not (paused and self.usable)
        if reading != self.reading:
            self.progress_at = self.loop.now
            self.set_reading(reading)

    def time_out(self, seconds: float) -> None:
        self.close(no_answer_within(seconds))

    def assume_database(self, database: i64) -> None:
        """Record a SELECT that was sent through `ask` and succeeded."""
        self._database = self._confirmed_database = database

    def gather_if_near(self) -> None:
        """From now on, while the server works on one write, let requests gather for the next.

        It would not get to them sooner, so they lose a round trip at most; and fewer, larger writes
        cost both sides far less. Where a round trip is long, that is no bargain.
        """
        report = self.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _MIN_RTT_OFFSET + 4)
        round_trip = report[_MIN_RTT_OFFSET:]  # empty if the kernel does not measure it
        self._gathers = (
            bool(round_trip) and int.from_bytes(round_trip, sys.byteorder) < _NEAR_MICROSECONDS
        )

    def flush(self) -> None:
        if self._last_written is None or self.batch_size >= _GATHER_BYTES or self.unsent:
            self._last_written = self._last if self._gathers else None
            super().flush()

    def retire(self) -> None:
        """Take no more requests, and close when those in flight are answered."""
        self.usable = False
        if self._first is None:
            self.close("was given up")

    def on_data(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            if self.on_push is None:
                self._deliver_replies()
            else:
                self._deliver_among_pushes(self.on_push)
        except ProtocolError as problem:
            self.close(f"does not speak RESP: {problem}")
        if self._first is None and not self.closed:
            if self._reader.has_unread() and self.on_push is None:
                self.close("sent a reply that nobody asked for")
            elif not self.usable:
                self.retire()
            elif self._reader.is_error and self._reader.reply.startswith(_LAST_WORDS):
                self.close("closed the connection")

    def on_output_end(self, reason: str) -> None:
        """A server that refuses a request says why, and hangs up before it has all of it."""
        self.usable = False
        self.receive()
        self.close(reason)

    def close(self, reason: str = "") -> None:
        if self.closed:
            return
        request = self._first
        if request is not None:  # what the kernel has not sent must not run after its error
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        super().close(reason)
        self.usable = False
        self._first = self._last = self._last_written = None
        self.ended.resolve(reason)
        lost = fault_reply(self.address, reason)
        in_doubt = in_doubt_reply(self.address, reason)
        while request is not None:
            following, request.next_on_link = request.next_on_link, None
            request.fail(in_doubt if request.command.is_write else lost)
            request = following

    def _deliver_replies(self) -> None:
        reader = self._reader
        while (request := self._first) is not None:
            if request.follows_select and not self._read_select(request):
                return
            if request.shares_reply:
                self._sharing, request.shares_reply = request.shares_reply, 0
                reader.unwrap = True
            if not reader.next():
                piece = reader.take_piece()
                if piece and request.database in (self._confirmed_database, ANY_DATABASE):
                    request.owner.on_piece(request, piece)
                return
            if reader.unwrap:  # an error came in place of the array, and stands for all of it
                reader.unwrap = False
                for _ in range(self._sharing):
                    self._pop().fail(reader.reply)
            elif request.database in (self._confirmed_database, ANY_DATABASE):
                self._pop().finish(reader.reply, reader.is_error)
            else:
                self._disown(self._pop(), reader.reply)

    def _deliver_among_pushes(self, on_push: Callable[[bytes], None]) -> None:
        reader = self._reader
        while not self.closed and reader.next():
            reply = (
                reader.reply if self._pieces is None else b"".join([*self._pieces, reader.reply])
            )
            self._pieces = None
            if reader.is_push:
                on_push(reply)
            elif self._first is None:
                self.close("sent a reply that nobody asked for")
            else:
                self._pop().finish(reply, reader.is_error)
        if piece := reader.take_piece():
            if self._pieces is None:
                self._pieces = []
            self._pieces.append(piece)

    def _pop(self) -> Request:
        request = self._first
        assert request is not None
        self._first, request.next_on_link = request.next_on_link, None
        if self._first is None:
            self._last = None
        if request is self._last_written:
            self._last_written = None
            if self._first is not None:
                self.flush_soon()
        return request

    def _read_select(self, request: Request) -> bool:
        reader = self._reader
        if reader.skip_ok():
            self._confirmed_database = request.database
        elif not reader.next():
            return False
        elif reader.reply == OK:
            self._confirmed_database = request.database
        else:
            self._select_error = reader.reply
            self.usable = False
        request.follows_select = False
        return True

    def _disown(self, request: Request, reply: bytes) -> None:
        """Its SELECT was refused, so its reply comes from another database and means nothing."""
        ran = not reply.startswith(b"-BUSY ")
        if ran and request.command.is_write and self.on_stray is not None:
            self.on_stray(request, self._confirmed_database)
        request.fail(refusal_reply(self.address, "SELECT", self._select_error))
