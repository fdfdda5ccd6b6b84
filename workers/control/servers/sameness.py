"""Whether two servers hold the same, key by key. For copies whose marks are equal."""

import asyncio
from collections.abc import AsyncIterator
from typing import NoReturn

from core.cluster.slots import is_reserved
from core.protocol.resp import ReplyError, parse_keyspace
from workers.control.errors import Refused
from workers.control.servers.connection import Server
from workers.control.servers.contents import essence
from workers.control.servers.values import Depth, Location, Value, read_some

_SECONDS = 2.0  # a group may be waiting for the answer
_MOST_KEYS = 50_000  # more could not be compared in that time
_CLOCK_MILLISECONDS = 2000  # the two are read at different moments, and by their own clocks

# The next keys of the databases in ARGV[2...], from the cursor ARGV[1] in the first of them.
_SCAN = """
local cursor, done, found = ARGV[1], 0, {}
while done + 1 < #ARGV and #found < 500 do
  local database = tonumber(ARGV[done + 2])
  redis.call('select', database)
  local page = redis.call('scan', cursor, 'count', 500)
  for _, key in ipairs(page[2]) do found[#found + 1] = {database, key} end
  cursor = page[1]
  if cursor == '0' then done = done + 1 end
end
return {cursor, done, found}
"""


async def hold_the_same(one: Server, other: Server) -> bool:
    """False also if that cannot be shown in time, or not without stalling a server."""
    try:
        async with asyncio.timeout(_SECONDS):
            return (
                await _libraries(one) == await _libraries(other)
                and await _is_within(one, other, "contents")
                and await _is_within(other, one, "facts")
            )
    except (ReplyError, Refused, TimeoutError):
        return False


async def _is_within(part: Server, whole: Server, depth: Depth) -> bool:
    async for places in _pages(part):
        while places:
            ours = await read_some(part, places, depth, _refuse_big)
            theirs = await read_some(whole, places[: len(ours)], depth, _refuse_big)
            if not all(map(_is_same, ours, theirs)):
                return False
            places = places[len(theirs) :]
    return True


async def _pages(server: Server) -> AsyncIterator[list[Location]]:
    sizes = parse_keyspace(await server.info("keyspace"))
    if sum(counts["keys"] for counts in sizes.values()) > _MOST_KEYS:
        raise Refused("too many keys")
    databases, cursor = list(sizes), b"0"
    while databases:
        cursor, done, found = await server.call("EVAL", _SCAN, 0, cursor, *databases)
        del databases[:done]
        yield [(database, key) for database, key in found if not is_reserved(key)]


async def _libraries(server: Server) -> list[str]:
    (found,) = await server.pipeline([("FUNCTION", "LIST", "WITHCODE")], strict=False)
    return sorted(str(library[-1]) for library in found) if isinstance(found, list) else []


def _refuse_big(server: Server, weight: int) -> NoReturn:
    raise Refused("a big key can only be read whole")


def _is_same(one: Value, other: Value) -> bool:
    if not (one.exists and other.exists):
        return _is_fading(one) and _is_fading(other)
    is_near = abs(one.milliseconds - other.milliseconds) <= _CLOCK_MILLISECONDS
    if not (
        one.kind == other.kind and is_near and (one.milliseconds < 0) == (other.milliseconds < 0)
    ):
        return False
    return one.data == other.data or essence(one.kind, one.data) == essence(one.kind, other.data)


def _is_fading(value: Value) -> bool:
    return not value.exists or 0 <= value.milliseconds < _CLOCK_MILLISECONDS
