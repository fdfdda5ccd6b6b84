"""A stream socket whose writes gather during a turn and leave together at its end."""

import socket
import ssl
from collections import deque
from typing import Final, final

from mypy_extensions import i64

from workers.proxy.runtime.loop import BULK_BYTES, READ, WRITE, Endpoint, Loop
from workers.proxy.runtime.spool import Extent

_READ_SIZE: Final = 256 * 1024
_JOIN_LIMIT: Final = 1024 * 1024  # copying more than this costs more than another system call
_TURN_LIMIT: Final = 4 * 1024 * 1024  # so that a fast reader does not keep the loop to itself
_WOULD_BLOCK: Final = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_CHUNK_OVERHEAD: Final = 64


@final
class ByteCounts:
    def __init__(self) -> None:
        self.received: i64 = 0
        self.sent: i64 = 0


_NETWORK_BYTES: Final[dict[type, ByteCounts]] = {}


def network_bytes(kind: type) -> ByteCounts:
    """Of all this process's TCP connections of one class, closed ones included."""
    return _NETWORK_BYTES.setdefault(kind, ByteCounts())


class Connection(Endpoint):
    def __init__(self, loop: Loop, sock: socket.socket) -> None:
        super().__init__(loop, sock)
        self.reading = True
        self.unsent: i64 = 0  # bytes that the socket has not taken, with their overhead
        self.progress_at: i64 = loop.now  # when the peer last sent, or made room
        self._is_tls = isinstance(sock, ssl.SSLSocket)
        self._bytes = ByteCounts() if sock.family == socket.AF_UNIX else network_bytes(type(self))
        self._batch: list[bytes] = []
        self.batch_size: i64 = 0
        self._outbox: deque[bytes | memoryview | Extent] | None = None
        self.watch(READ)

    def on_data(self, data: bytes) -> None:
        raise NotImplementedError

    def on_input_end(self, reason: str) -> None:
        self.close(reason)

    def on_output_end(self, reason: str) -> None:
        self.close(reason)

    def on_ready(self, events: i64) -> None:
        self.progress_at = self.loop.now
        if self.is_bulk:
            self.loop.line_up(self, events)
        else:
            self.on_turn(events)

    def on_turn(self, events: i64) -> i64:
        moved: i64 = 0
        if events & WRITE:
            self.flush_soon()
            moved = self.unsent if self.unsent < BULK_BYTES else BULK_BYTES
        if events & READ:
            moved += self.receive()
        return moved

    def receive(self) -> i64:
        """Returns how many bytes came."""
        try:
            data = self.sock.recv(_READ_SIZE)
        except _WOULD_BLOCK:
            return 0
        except OSError as error:
            self.on_input_end(f"lost the connection ({error.strerror})")
            return 0
        if data:
            self._bytes.received += len(data)
            self.on_data(data)
        else:
            self.on_input_end("closed the connection")
        return len(data)

    def set_reading(self, reading: bool) -> None:
        self.reading = reading
        self._watch_what_is_needed()

    def write(self, data: bytes) -> None:
        """Add to what the next flush sends. The caller sees to it that one comes."""
        size: i64 = len(data)
        if self.batch_size + size > _JOIN_LIMIT:
            self._seal_batch()
        self._batch.append(data)
        self.batch_size += size

    def write_extent(self, extent: Extent) -> None:
        self._seal_batch()
        self._queue(extent, extent.size)

    def flush(self) -> None:
        try:
            if self._outbox is None and not (self.is_bulk and self.batch_size > BULK_BYTES):
                self._send_batch()
            else:
                self._seal_batch()
                self._send_outbox(BULK_BYTES if self.is_bulk else _TURN_LIMIT)
        except OSError as error:
            self.discard_output()
            self.on_output_end(f"lost the connection ({error.strerror or error})")
        self._watch_what_is_needed()

    def take_output(self) -> bytes:
        """All that has not been sent, and now will not be."""
        self._seal_batch()
        parts: list[bytes] = []
        for chunk in self._outbox or ():
            if not isinstance(chunk, Extent):
                parts.append(bytes(chunk))
            while isinstance(chunk, Extent) and chunk.size:
                parts.append(chunk.read_some())
        self.discard_output()
        return b"".join(parts)

    def discard_output(self) -> None:
        self._batch.clear()
        self.batch_size = self.unsent = 0
        self._outbox = None

    def close(self, reason: str = "") -> None:
        self.discard_output()
        super().close(reason)

    def _watch_what_is_needed(self) -> None:
        self.watch((READ if self.reading else 0) | (0 if self._outbox is None else WRITE))

    def _take_batch(self) -> bytes:
        data = b"".join(self._batch)
        self._batch.clear()
        self.batch_size = 0
        return data

    def _seal_batch(self) -> None:
        if self._batch:
            data = self._take_batch()
            self._queue(data, len(data))

    def _queue(self, chunk: bytes | memoryview | Extent, size: i64) -> None:
        if self._outbox is None:
            self._outbox = deque()
        self._outbox.append(chunk)
        self.unsent += size + _CHUNK_OVERHEAD

    def _send(self, data: bytes | memoryview) -> i64:
        sent: i64 = 0
        try:
            sent = self.sock.send(data)
            while self._is_tls and sent < len(data):  # it takes one record at a time
                sent += self.sock.send(memoryview(data)[sent:])
        except _WOULD_BLOCK:
            pass
        self._bytes.sent += sent
        return sent

    def _send_batch(self) -> None:
        if self._batch:
            data = self._take_batch()
            sent = self._send(data)
            if sent < len(data):
                self._queue(memoryview(data)[sent:], len(data) - sent)

    def _send_outbox(self, limit: i64) -> None:
        outbox, allowance = self._outbox, limit
        while outbox and allowance > 0:
            chunk = outbox.popleft()
            if isinstance(chunk, Extent):
                data: bytes | memoryview = chunk.read_some()
                if chunk.size:
                    outbox.appendleft(chunk)
                    self.unsent += _CHUNK_OVERHEAD
            else:
                data = chunk
            # Not by the allowance: TLS must be offered again what it could not send.
            sent = self._send(data if len(data) <= limit else memoryview(data)[:limit])
            self.unsent -= sent
            allowance -= sent
            if sent < len(data):
                outbox.appendleft(memoryview(data)[sent:])
                return
            self.unsent -= _CHUNK_OVERHEAD
        if not outbox:
            self._outbox = None
