"""Fills a scratch key from another server: from a key there, or from a dump in its format."""

from collections.abc import Awaitable, Callable

from core.cluster.pieces import Changed, Facts, Piece, describe, read_pieces
from core.cluster.replica_wait import Caller
from core.cluster.scratch import OWNED, Lost, Scratch
from core.protocol.resp import ReplyError

Check = Callable[[], Awaitable[None]]  # runs before each piece, and raises to stop the copy

_DUMP = f"{OWNED} return {{redis.call('dump', scratch)}}"


async def fill(
    scratch: Scratch, source: Caller, database: int, key: bytes, check: Check | None = None
) -> Facts:
    """Returns the key's facts as of the end."""
    async for piece in read_pieces(source, database, key):
        if check:
            await check()
        await scratch.write(piece)
    (facts,) = await describe(source, database, [key])
    if not facts.exists:
        raise Changed(key)
    return facts


async def fill_whole(scratch: Scratch, dump: bytes) -> None:
    await scratch.write(Piece([(b"RESTORE", 0, dump, b"REPLACE")], len(dump)))


async def translate(
    dump: bytes, database: int, source: Caller, original: Scratch, target: Caller, copy: Scratch
) -> bytes:
    """The same value in the target's format. Each of the two servers lends a scratch key."""
    await fill_whole(original, dump)
    await fill(copy, source, database, original.name)
    found = await target("EVAL", _DUMP, 0, *copy.terms)
    if found == b"lost" or not found[0]:
        raise Lost(original.name)
    return bytes(found[0])


def is_version_clash(error: ReplyError) -> bool:
    return "payload version" in str(error) or "Bad data format" in str(error)
