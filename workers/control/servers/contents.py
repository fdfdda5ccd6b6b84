"""What a value holds, in a form that does not depend on its server or on how it was read."""

from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from core.cluster.pieces import Piece
from core.protocol.resp import parse_map


class _Stream(NamedTuple):
    entries: dict[bytes, list[bytes]]
    last_id: bytes
    groups: dict[bytes, tuple[bytes, dict[bytes, bytes]]]  # the last id, and who has each pending


async def assemble(kind: bytes, pieces: AsyncIterator[Piece]) -> object:
    """The contents, as one command would have given them."""
    if kind == b"stream":
        return await _assemble_stream(pieces)
    words: list[Any] = []
    async for piece in pieces:
        for name, *rest in piece.steps:
            if name == b"ZADD":
                rest[::2], rest[1::2] = rest[1::2], rest[::2]
            if name != b"HPEXPIREAT":
                words += rest
    return b"".join(words) if kind == b"string" else words


def essence(kind: bytes, data: Any) -> object:
    """What is the same however a server stores it."""
    if kind == b"string" and data.startswith(b"HYLL"):
        return data[:8] + data[16:]  # between them is a count that reading it caches
    if kind == b"set":
        return set(data)
    if kind == b"hash":
        return parse_map(data)
    if kind == b"zset":
        return list(zip(data[::2], map(float, data[1::2]), strict=True))
    if kind != b"stream" or isinstance(data, _Stream):
        return data
    stream = parse_map(data)
    groups = {
        group[b"name"]: (group[b"last-delivered-id"], dict(each[:2] for each in group[b"pending"]))
        for group in map(parse_map, stream[b"groups"])
    }
    return _Stream(dict(stream[b"entries"]), stream[b"last-generated-id"], groups)


async def _assemble_stream(pieces: AsyncIterator[Piece]) -> _Stream:
    stream = _Stream({}, b"0-0", {})
    async for piece in pieces:
        step: Any
        for step in piece.steps:
            match step:
                case (b"XADD", entry_id, *words):
                    stream.entries[entry_id] = words
                case (b"XDEL", entry_id):
                    del stream.entries[entry_id]
                case (b"XTRIM", *_):
                    stream.entries.clear()
                case (b"XGROUP", b"CREATE", group, last_id, *_):
                    stream.groups[group] = (last_id, {})
                case (b"XGROUP", b"DESTROY", group):
                    del stream.groups[group]
                case (b"XCLAIM", group, owner, _, entry_id, *_):
                    stream.groups[group][1][entry_id] = owner
                case (b"XSETID", last_id):
                    stream = stream._replace(last_id=last_id)
    return stream
