"""Cuts a client's bytes into requests, without decoding them.

A frame that comes out is canonical RESP. That matters: a server would answer anything else by
closing a connection that other clients share. Scanning resumes where it stopped, so the cost is
linear however the bytes are split, and a limit is enforced as soon as a header breaks it.
"""

from collections import deque
from typing import Final, final

from librt.strings import read_u16_le
from librt.vecs import append, vec
from mypy_extensions import i64

from core.protocol.inline import split_inline
from core.protocol.resp import ProtocolError, pack

_CR: Final = 13
_CRLF: Final = 0x0A0D
_DOLLAR: Final = 36
_STAR: Final = 42
_MINUS: Final = 45
_ZERO: Final = 48
_NINE: Final = 57
_MAX_DIGITS: Final = 18
_INCOMPLETE: Final = -1
_MALFORMED: Final = -2
_BETWEEN_REQUESTS: Final = -1
_REDIS_MAX_ARGUMENTS: Final = 2**31 - 1
_REDIS_MAX_VALUE: Final = 512 * 2**20


@final
class Limits:
    def __init__(self, arguments: i64, value: i64, request: i64, inline: i64) -> None:
        self.arguments = arguments
        self.value = value
        self.request = request
        self.inline = inline


BEFORE_AUTH: Final = Limits(arguments=10, value=16384, request=256 * 1024, inline=16384)


@final
class RequestReader:
    """After `next()` returns True, `frame` is a request and the offsets point into it."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.frame = b""
        self.count: i64 = 0
        self.name_start: i64 = 0
        self.name_end: i64 = 0
        self.key_start: i64 = 0  # the first argument, if `count` is 2 or more
        self.key_end: i64 = 0
        self.repeat = False  # set it to get the same frame again
        self.backlog_size: i64 = 0
        self._backlog: deque[bytes] | None = None  # chunks not yet scanned
        self._buffer = b""
        self._start: i64 = 0  # of the current request in the buffer
        self._cursor: i64 = 0  # beyond the buffer while a long value arrives
        self._missing: i64 = _BETWEEN_REQUESTS  # arguments still to be found
        self._earlier: list[bytes] | None = None  # the current request's part in past buffers
        self._earlier_size: i64 = 0

    def feed(self, chunk: bytes) -> None:
        if not self._buffer and self._backlog is None:
            self._buffer = chunk
            return
        if self._backlog is None:
            self._backlog = deque()
        self._backlog.append(chunk)
        self.backlog_size += len(chunk)

    def next(self) -> bool:
        if self.repeat:
            self.repeat = False
            return True
        while self._start >= len(self._buffer) or not self._scan():
            self._set_aside()
            backlog = self._backlog
            if backlog is None:
                self.frame = b""
                return False
            chunk = backlog.popleft()
            self.backlog_size -= len(chunk)
            self._buffer += chunk
            if not backlog:
                self._backlog = None
        return True

    def begun_size(self) -> i64:
        """How much has been scanned of a request that is not yet whole."""
        return self._earlier_size

    def unread(self) -> bytes:
        """Everything that was fed and has not come out as a frame."""
        begun = [self.frame] if self.repeat else self._earlier or []
        return b"".join([*begun, self._buffer[self._start :], *(self._backlog or ())])

    def _set_aside(self) -> None:
        """Drop the scanned part of the buffer, keeping what belongs to the current request."""
        size: i64 = len(self._buffer)
        scanned = self._cursor if self._cursor < size else size
        if scanned > self._start:
            if self._earlier is None:
                self._earlier = []
            self._earlier.append(cut(self._buffer, self._start, scanned))
            self._earlier_size += scanned - self._start
        self._buffer = cut(self._buffer, scanned, size)
        self._cursor -= scanned
        self._start = 0

    def _scan(self) -> bool:
        buffer = self._buffer
        while self._missing == _BETWEEN_REQUESTS:
            if self._start == len(buffer):
                return False
            if buffer[self._start] == _STAR:
                if not self._scan_count(buffer):
                    return False
                continue
            words = self._scan_line(buffer)
            if words is None:
                return False
            if words:
                self._frame_words(words)
                return True
        return self._scan_arguments(buffer)

    def _scan_count(self, buffer: bytes) -> bool:
        at = self._start + 1
        negative = at < len(buffer) and buffer[at] == _MINUS
        count, line_end = _read_length(buffer, at + 1 if negative else at)
        if count == _INCOMPLETE:
            return False
        if count == _MALFORMED or (negative and count == 0):
            raise ProtocolError("invalid multibulk length")
        if negative or count == 0:  # Redis ignores these
            self._start = self._cursor = line_end + 2
            return True
        if count > self.limits.arguments:
            raise self._over_limit("multibulk", count > _REDIS_MAX_ARGUMENTS, "max_arguments")
        self.count = self._missing = count
        self._cursor = line_end
        return True

    def _scan_arguments(self, buffer: bytes) -> bool:
        """The cursor rests on the CRLF that ends the previous header or value."""
        size: i64 = len(buffer)
        at = self._cursor
        missing = self._missing
        to_frame = self._earlier_size - self._start
        while at + 2 <= size:
            if read_u16_le(buffer, at) != _CRLF:
                raise ProtocolError("invalid CRLF in request")
            if missing == 0:
                self._finish(buffer, at + 2)
                return True
            if at + 2 == size:
                break
            if buffer[at + 2] != _DOLLAR:
                found = buffer[at + 2 : at + 3].decode(errors="surrogateescape")
                raise ProtocolError(f"expected '$', got '{found}'")
            length, line_end = _read_length(buffer, at + 3)
            if length == _INCOMPLETE:
                break
            if length == _MALFORMED:
                raise ProtocolError("invalid bulk length")
            if length > self.limits.value:
                raise self._over_limit("bulk", length > _REDIS_MAX_VALUE, "max_value_size")
            at = line_end + 2 + length
            end = at + to_frame
            if end > self.limits.request:
                raise self._over_limit("bulk", False, "max_request_size")
            if missing == self.count:
                self.name_start = end - length
                self.name_end = end
            elif missing == self.count - 1:
                self.key_start = end - length
                self.key_end = end
            missing -= 1
        self._cursor = at
        self._missing = missing
        return False

    def _finish(self, buffer: bytes, end: i64) -> None:
        self.frame = cut(buffer, self._start, end)
        if self._earlier is not None:
            self._earlier.append(self.frame)
            self.frame = b"".join(self._earlier)
            self._earlier = None
            self._earlier_size = 0
        self._start = self._cursor = end
        self._missing = _BETWEEN_REQUESTS

    def _scan_line(self, buffer: bytes) -> list[bytes] | None:
        start = self._start
        newline = buffer.find(b"\n", start)
        if (newline if newline >= 0 else len(buffer)) - start > self.limits.inline:
            raise ProtocolError("too big inline request")
        if newline < 0:
            return None
        self._start = self._cursor = newline + 1
        return split_inline(buffer[start:newline].removesuffix(b"\r"))

    def _frame_words(self, words: list[bytes]) -> None:
        framed = RequestReader(self.limits)
        framed.feed(pack(*words))
        framed.next()
        self.frame, self.count = framed.frame, framed.count
        self.name_start, self.name_end = framed.name_start, framed.name_end
        self.key_start, self.key_end = framed.key_start, framed.key_end

    def _over_limit(self, kind: str, redis_refuses_too: bool, setting: str) -> ProtocolError:
        if redis_refuses_too:
            return ProtocolError(f"invalid {kind} length")
        if self.limits is BEFORE_AUTH:
            return ProtocolError(f"unauthenticated {kind} length")
        return ProtocolError(f"invalid {kind} length: over the proxy's {setting}")


def _read_length(buffer: bytes, start: i64) -> tuple[i64, i64]:
    """The number at `start` (or _INCOMPLETE, or _MALFORMED) and the place of its CRLF."""
    size: i64 = len(buffer)
    number: i64 = 0
    at = start
    while at < size:
        byte: i64 = buffer[at]
        if byte == _CR and at > start:
            if at + 1 == size:
                break
            return (number if read_u16_le(buffer, at) == _CRLF else _MALFORMED), at
        if byte < _ZERO or byte > _NINE:
            return _MALFORMED, at
        if at > start and (number == 0 or at - start == _MAX_DIGITS):
            return _MALFORMED, at
        number = number * 10 + byte - _ZERO
        at += 1
    return _INCOMPLETE, at


def cut(buffer: bytes, start: i64, end: i64) -> bytes:
    """A slice. Compiled code would copy even the whole buffer."""
    return buffer if end - start == len(buffer) else buffer[start:end]


def argument_bounds(frame: bytes) -> vec[i64]:
    """The start and the end of each word, in turn, of a frame that a RequestReader returned."""
    count, at = _read_length(frame, 1)
    bounds = vec[i64](capacity=2 * count)
    for _ in range(count):
        length, line_end = _read_length(frame, at + 3)
        at = line_end + 2 + length
        bounds = append(append(bounds, line_end + 2), at)
    return bounds


def first_key(frame: bytes) -> bytes:
    length, line_end = _read_length(frame, _read_length(frame, 1)[1] + 3)
    at = line_end + 2 + length
    if at + 2 == len(frame):
        return b""
    length, line_end = _read_length(frame, at + 3)
    return frame[line_end + 2 : line_end + 2 + length]


def arguments(frame: bytes) -> list[bytes]:
    count, at = _read_length(frame, 1)
    words: list[bytes] = []
    for _ in range(count):
        length, line_end = _read_length(frame, at + 3)
        at = line_end + 2 + length
        words.append(frame[line_end + 2 : at])
    return words
