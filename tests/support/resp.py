"""RESP2 and RESP3, written for clarity and sharing nothing with the proxy's framing."""

import io

OK = b"+OK\r\n"
PONG = b"+PONG\r\n"
NIL = b"$-1\r\n"

_BLOBS = (b"$", b"=", b"!")
_ITEMS_PER_COUNT = {b"*": 1, b"~": 1, b">": 1, b"%": 2}
_LINES = (b"+", b"-", b":", b",", b"(", b"#", b"_")


def to_bytes(word):
    return word if isinstance(word, bytes) else str(word).encode()


def bulk(word):
    word = to_bytes(word)
    return b"$%d\r\n%b\r\n" % (len(word), word)


def integer(number):
    return b":%d\r\n" % number


def encode(*words):
    """An array of bulk strings: a request, or a reply such as MGET's."""
    return b"*%d\r\n%b" % (len(words), b"".join(map(bulk, words)))


def is_error(reply):
    return reply.startswith(b"-")


def read_line(stream):
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise EOFError(f"the connection was closed after {line[:80]!r}")
    assert line.endswith(b"\r\n"), f"not RESP: {line[:80]!r}"
    return line


def read_frame(stream):
    """The bytes of the next whole value."""
    line = read_line(stream)
    kind = line[:1]
    if kind in _ITEMS_PER_COUNT:
        count = int(line[1:]) * _ITEMS_PER_COUNT[kind]
        return line + b"".join([read_frame(stream) for _ in range(count)])
    if kind in _BLOBS and (size := int(line[1:])) >= 0:
        body = stream.read(size + 2)
        if len(body) < size + 2:
            raise EOFError(f"the connection was closed {len(body)} bytes into {line!r}")
        assert body.endswith(b"\r\n"), f"not RESP: {line!r} ends in {body[-20:]!r}"
        return line + body
    assert kind in _LINES or kind in _BLOBS, f"not RESP: {line[:80]!r}"
    return line


def split(frame):
    """An aggregate's first line, and the frames of its items."""
    stream = io.BytesIO(frame)
    line = read_line(stream)
    count = int(line[1:]) * _ITEMS_PER_COUNT[line[:1]]
    return line, [read_frame(stream) for _ in range(count)]


def decode(frame):
    """A reply as a Python value. An error fails the test."""
    line, _, body = frame.partition(b"\r\n")
    kind, text = line[:1], line[1:]
    assert kind not in b"-!", f"the reply is an error: {frame!r}"
    if line in (b"_", b"$-1", b"*-1"):
        return None
    if kind in _ITEMS_PER_COUNT:
        items = [decode(item) for item in split(frame)[1]]
        return as_dict(items) if kind == b"%" else items
    match kind:
        case b"$":
            return body[:-2]
        case b"=":
            return body[len(b"txt:") : -2]
        case b":" | b"(":
            return int(text)
        case b",":
            return float(text)
        case b"#":
            return text == b"t"
    return text


def as_dict(pairs):
    """A decoded map of either version: RESP2 sends names and values in turns."""
    return pairs if isinstance(pairs, dict) else dict(zip(pairs[::2], pairs[1::2], strict=True))
