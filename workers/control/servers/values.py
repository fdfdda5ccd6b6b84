"""Reads and writes values in batches, none of which holds a server for long."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import chain, takewhile
from typing import Any, Literal, NamedTuple

from core.cluster.key_watch import KeyWatch
from core.cluster.pieces import (
    BIG_BYTES,
    MEASURE,
    Changed,
    Facts,
    Indivisible,
    read_pieces,
    read_small,
)
from core.cluster.scratch import RUN_STEPS, lifetime, spelled
from core.cluster.stream_steps import Step
from core.protocol.resp import Argument
from workers.control.servers.connection import Server
from workers.control.servers.contents import assemble

Location = tuple[int, bytes]  # a server's database, and a key in it
# `dump` and `steps` are for copying, and give no data of a big key. `contents` is for comparing.
Depth = Literal["facts", "dump", "steps", "contents"]
Bearing = Callable[[Server, int], AbstractContextManager[None]]  # wraps a call of some weight

BATCH_WEIGHT = BIG_BYTES
_ELEMENT_WEIGHT = 40  # a million small numbers take little memory, but long to read
_ANY_WEIGHT = 10**15
_TRIES = 3

_READ = f"""{MEASURE}
local function contents(kind, key)
  if kind == 'string' then return redis.call('get', key) end
  if kind == 'list' then return redis.call('lrange', key, 0, -1) end
  if kind == 'set' then return redis.call('smembers', key) end
  if kind == 'hash' then return redis.call('hgetall', key) end
  if kind == 'zset' then return redis.call('zrange', key, 0, -1, 'withscores') end
  if kind == 'stream' then return redis.call('xinfo', 'stream', key, 'full', 'count', 0) end
  return redis.call('dump', key)
end
local found, depth, most = {{}}, ARGV[1], tonumber(ARGV[2])
local budget = most
for at = 3, #ARGV, 2 do
  redis.call('select', ARGV[at])
  local key = ARGV[at + 1]
  local kind, size = redis.call('type', key).ok, 0
  if kind ~= 'none' then
    size = depth == 'facts' and redis.call('memory', 'usage', key) or measure(key)
  end
  local value = {{kind, redis.call('pttl', key), size, length_of(kind, key), false}}
  local weight = size + (kind == 'string' and 0 or value[4] * {_ELEMENT_WEIGHT})
  if kind ~= 'none' and depth ~= 'facts' and weight <= most then
    budget = budget - weight
    if budget < 0 then break end
    value[5] = depth == 'dump' and redis.call('dump', key) or contents(kind, key)
  end
  found[#found + 1] = value
end
return found
"""
_WRITE = f"{RUN_STEPS} return run_steps(1, #ARGV)"


class Value(NamedTuple):
    kind: bytes  # as TYPE says it; `none` if the key is absent
    milliseconds: int  # to live; negative is for ever
    size: int  # in memory
    length: int
    data: Any  # as deep as was asked for

    @property
    def exists(self) -> bool:
        return self.kind != b"none"

    @property
    def weight(self) -> int:
        """What it costs a server to hand it over or to take it, in bytes."""
        return self.size + (0 if self.kind == b"string" else self.length * _ELEMENT_WEIGHT)

    @property
    def is_left_out(self) -> bool:
        """Of one that was read with its data."""
        return self.exists and self.data is None


async def read_some(
    server: Server, locations: Sequence[Location], depth: Depth, bearing: Bearing
) -> list[Value]:
    """The first few, as many as make a batch."""
    if depth == "steps":
        return await _read_steps(server, locations)
    found = await _read(server, locations, depth, BATCH_WEIGHT)
    if depth != "contents":
        return found
    if found[0].is_left_out:  # it comes alone
        return [await _read_big(server, locations[0], found[0], bearing)]
    return list(takewhile(lambda value: not value.is_left_out, found))


async def read_whole(
    server: Server, location: Location, bearing: Bearing, depth: Depth = "dump"
) -> Value:
    """In one call, however long that holds the server."""
    (value,) = await _read(server, [location], "facts", 0)
    with bearing(server, value.weight):
        return (await _read(server, [location], depth, _ANY_WEIGHT))[0]


async def write(server: Server, values: dict[Location, Value]) -> None:
    """Makes the keys hold these dumps or steps, all in one call. It stops at the first error."""
    words: list[Argument] = []
    for (database, key), value in values.items():
        steps: list[Step] = [(b"UNLINK",)]
        left = lifetime(Facts(*value[:4]))
        if isinstance(value.data, bytes):
            steps = [(b"RESTORE", left, value.data, b"REPLACE")]
        elif value.exists:
            steps += [*value.data, *[(b"PEXPIRE", left)] * bool(left)]
        words += (2, "SELECT", database, *spelled(steps, key))
    await server.call("EVAL", _WRITE, 0, *words)


async def _read(
    server: Server, locations: Sequence[Location], depth: Depth, most_weight: int
) -> list[Value]:
    places: list[Any] = list(chain.from_iterable(locations))
    found = await server.call("EVAL", _READ, 0, depth, most_weight, *places)
    return [Value(*parts) for parts in found]


async def _read_steps(server: Server, locations: Sequence[Location]) -> list[Value]:
    database = locations[0][0]
    keys = [key for _, key in takewhile(lambda place: place[0] == database, locations)]
    found: list[Value] = []
    for key, (facts, steps) in zip(
        keys, await read_small(server.call, database, keys), strict=False
    ):
        value = Value(*facts, steps)
        if value.is_left_out and value.weight <= BATCH_WEIGHT:
            value = value._replace(data=await _gather_steps(server, database, key))
        found.append(value)
    return found


async def _gather_steps(server: Server, database: int, key: bytes) -> list[Step] | None:
    """None if they cannot be had as of one moment."""
    watch = KeyWatch(server.call, database, key)
    await watch.begin()
    try:
        steps = [s async for piece in read_pieces(server.call, database, key) for s in piece.steps]
        await watch.end()
    except (Changed, Indivisible):
        return None
    return steps


async def _read_big(server: Server, location: Location, value: Value, bearing: Bearing) -> Value:
    """If the key is written meanwhile, the contents are those of no one moment."""
    for _ in range(_TRIES):
        try:
            pieces = read_pieces(server.call, *location)
            return value._replace(data=await assemble(value.kind, pieces))
        except Indivisible:
            break
        except Changed:
            (value,) = await _read(server, [location], "contents", BATCH_WEIGHT)
            if not value.is_left_out:
                return value
    return await read_whole(server, location, bearing, "contents")
