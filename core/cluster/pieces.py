"""Reads a key in pieces, as the commands that build it again on a server of any version.

No call holds the server for long, unless one element is huge. `scratch.py` writes the pieces.
"""

from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, NamedTuple

from core.cluster.replica_wait import Caller
from core.cluster.stream_steps import READ_STREAM, Step, stream_steps
from core.protocol.resp import ReplyError, parse_info, text

BIG_BYTES = 2**20
_PIECE_BYTES = 2**18
_PIECE_WORDS = 2000
_STEP_WORDS = 6  # a command costs a server as much as so many more words
_MOST_WORDS = 7000  # Lua can pass no more to one command
_ADDERS = {b"list": b"RPUSH", b"set": b"SADD", b"zset": b"ZADD", b"hash": b"HSET"}

# MEMORY USAGE samples five elements, which is exact only for the smallest values. A value with
# more elements than the second call samples is nearly big in any case.
MEASURE = f"""
local lengths = {{string = 'strlen', list = 'llen', set = 'scard', zset = 'zcard', hash = 'hlen',
                 stream = 'xlen'}}
local function length_of(kind, key)
  return lengths[kind] and redis.call(lengths[kind], key) or 0
end
local function measure(key)
  local size = redis.call('memory', 'usage', key)
  if not size or size <= 256 or size > {BIG_BYTES} then return size end
  return redis.call('memory', 'usage', key, 'samples', 10000)
end
-- While a huge table grows, even five samples may take a walk over millions of empty buckets.
local function measure_by_length(key)
  local kind = redis.call('type', key).ok
  local length = (kind == 'hash' or kind == 'set' or kind == 'zset') and length_of(kind, key) or 0
  return length > 500000 and 64 * length or measure(key)
end
"""
_FACTS = f"""{MEASURE}
local function facts_of(key)
  local kind = redis.call('type', key).ok
  return {{kind, redis.call('pttl', key), measure_by_length(key) or 0, length_of(kind, key)}}
end
redis.call('select', ARGV[1])
"""
_DESCRIBE = f"""{_FACTS}
local found, budget = {{}}, {BIG_BYTES}
for at = 2, #ARGV do
  found[at - 1] = facts_of(ARGV[at])
  budget = budget - found[at - 1][3]
  if budget < 0 then break end
end
return found
"""
# Each reader returns the next cursor and some words.
_READERS = """
local function by_rank(command, words_each, ...)
  local options = {...}
  return function(key, cursor, count)
    local words = redis.call(command, key, cursor, cursor + count - 1, unpack(options))
    return #words < count * words_each and '0' or string.format('%.0f', cursor + count), words
  end
end
local function by_scan(command)
  return function(key, cursor, count)
    return unpack(redis.call(command, key, cursor, 'count', count))
  end
end
local readers = {list = by_rank('lrange', 1), zset = by_rank('zrange', 2, 'withscores'),
                 set = by_scan('sscan'), hash = by_scan('hscan')}
local function field_expiries(key, words)
  local times, is_any = {}, false
  if ARGV[2] ~= '1' then return times end
  for at = 1, #words, 2 do
    times[#times + 1] = redis.call('hpexpiretime', key, 'fields', 1, words[at])[1]
    is_any = is_any or times[#times] ~= -1
  end
  return is_any and times or {}
end
"""
_READ_SMALL = f"""{_FACTS}{_READERS}
local found, budget = {{}}, {_PIECE_BYTES}
for at = 3, #ARGV do
  local key = ARGV[at]
  local facts = facts_of(key)
  local kind, words, times = facts[1], false, {{}}
  local elements = kind == 'string' and 1 or facts[4]
  local weight = facts[3] + (elements + {_STEP_WORDS}) * {_PIECE_BYTES // _PIECE_WORDS}
  budget = budget - math.min(weight, {_PIECE_BYTES})
  if budget < 0 then break end
  if kind == 'none' then
    words = {{}}
  elseif weight > {_PIECE_BYTES} then
    words = false
  elseif kind == 'string' then
    words = {{redis.call('get', key)}}
  elseif kind == 'set' then
    words = redis.call('smembers', key)
  elseif kind == 'hash' then
    words = redis.call('hgetall', key)
    times = field_expiries(key, words)
  elseif readers[kind] then
    words = select(2, readers[kind](key, 0, elements))
  end
  found[#found + 1] = {{facts, words, times}}
end
return found
"""
# A cursor does not outlive its server.
_UNCHANGED = """
local key, kind = ARGV[3], ARGV[4]
redis.call('select', ARGV[1])
if redis.call('type', key).ok ~= kind then return false end
if not string.find(redis.call('info', 'server'), ARGV[5], 1, true) then return false end
"""
_READ_STRING = f"return redis.call('getrange', key, ARGV[6], ARGV[6] + {_PIECE_BYTES - 1})"
# An element's size is known only once it is read, so each call takes few, and fewer after big ones.
_READ_ELEMENTS = f"""{_READERS}
local cursor, count, words, bytes = ARGV[6], tonumber(ARGV[7]), {{}}, 0
local most = kind == 'list' and 128 or 32  -- finding a place in a long list takes time
for _ = 1, 64 do
  local some, size
  cursor, some = readers[kind](key, cursor, count)
  size = 1
  for _, word in ipairs(some) do
    words[#words + 1] = word
    size = size + #word
  end
  bytes = bytes + size
  count = math.max(1, math.min(2 * count, most, math.floor(count * {_PIECE_BYTES // 4} / size)))
  if cursor == '0' or bytes >= {_PIECE_BYTES} or #words >= {_PIECE_WORDS // 2} then break end
end
return {{cursor, count, words, kind == 'hash' and field_expiries(key, words) or {{}}}}
"""


class Changed(ReplyError):
    def __init__(self, key: bytes) -> None:
        super().__init__(f"ERR the key {shown_key(key)} changed while it was copied")


class Indivisible(ReplyError):
    """Only DUMP and RESTORE can copy the key."""

    def __init__(self, key: bytes, why: str) -> None:
        super().__init__(f"ERR the key {shown_key(key)} {why}, so it can only be copied whole")


class Facts(NamedTuple):
    kind: bytes  # as TYPE says it; `none` if the key is absent
    milliseconds: int  # to live; negative is for ever
    size: int  # in memory; an estimate if it is big
    length: int

    @property
    def exists(self) -> bool:
        return self.kind != b"none"

    @property
    def is_big(self) -> bool:
        return self.size > BIG_BYTES

    @property
    def is_divisible(self) -> bool:
        return self.kind in (*_ADDERS, b"string", b"stream")


class Piece(NamedTuple):
    steps: list[Step]
    size: int
    string_length: int = 0  # of the whole, if it is a string


class Small(NamedTuple):
    facts: Facts
    steps: list[Step] | None  # None if it is more than a piece, a stream, or of a module's type


async def describe(source: Caller, database: int, keys: Sequence[bytes]) -> list[Facts]:
    found: list[Facts] = []
    while some := keys[len(found) : len(found) + 256]:
        found += (Facts(*each) for each in await source("EVAL", _DESCRIBE, 0, database, *some))
    return found


async def has_field_ttls(server: Caller) -> bool:
    return (await server("COMMAND", "INFO", "hpexpiretime"))[0] is not None


async def read_small(source: Caller, database: int, keys: Sequence[bytes]) -> list[Small]:
    """The first few keys, as many as make one piece, all as of one moment."""
    terms = (database, int(await has_field_ttls(source)))
    found = await source("EVAL", _READ_SMALL, 0, *terms, *keys[:256])
    return [
        Small(Facts(*facts), None if words is None else list(_steps(facts[0], words, times)))
        for facts, words, times in found
    ]


async def read_pieces(source: Caller, database: int, key: bytes) -> AsyncIterator[Piece]:
    """The caller keeps the key from changing meanwhile, or notices if it does."""
    run_id = parse_info(await source("INFO", "server"))["run_id"]
    (facts,) = await describe(source, database, [key])
    string_length = facts.length if facts.kind == b"string" else 0
    steps: list[Step] = []
    size = words = 0
    async for step in _read_steps(source, database, key, facts, run_id):
        if len(step) > _MOST_WORDS:
            raise Indivisible(key, f"has an entry with {len(step) // 2 - 1} fields")
        steps.append(step)
        size += sum([len(word) for word in step if isinstance(word, bytes)])
        words += len(step) + _STEP_WORDS
        if size >= _PIECE_BYTES or words >= _PIECE_WORDS // 2:
            yield Piece(steps, size, string_length)
            steps, size, words = [], 0, 0
    if steps:
        yield Piece(steps, size, string_length)


def shown_key(key: bytes) -> str:
    return repr(key[:64])[1:]


async def _read_steps(
    source: Caller, database: int, key: bytes, facts: Facts, run_id: str
) -> AsyncIterator[Step]:
    if not facts.exists:
        raise Changed(key)
    if not facts.is_divisible:
        raise Indivisible(key, f"is of the module's type {text(facts.kind)}")
    terms = (database, int(await has_field_ttls(source)), key, facts.kind, run_id)

    async def read(script: str, *args: bytes | int) -> Any:
        found = await source("EVAL", _UNCHANGED + script, 0, *terms, *args)
        if found is None:
            raise Changed(key)
        return found

    if facts.kind == b"string":
        for start in range(0, max(facts.length, 1), _PIECE_BYTES):
            yield (b"APPEND" if start else b"SET", await read(_READ_STRING, start))
    elif facts.kind == b"stream":
        async for step in stream_steps(lambda *args: read(READ_STREAM, _PIECE_BYTES, *args)):
            yield step
    else:
        cursor, count = None, 1
        while cursor != b"0":
            cursor, count, words, times = await read(_READ_ELEMENTS, cursor or 0, count)
            for step in _steps(facts.kind, words, times):
                yield step


def _steps(kind: bytes, words: list[bytes], times: list[int]) -> Iterator[Step]:
    """`times` are when the fields of a hash expire: -1 is never, and -2 is already."""
    if kind == b"string":
        yield (b"SET", *words)
        return
    if kind == b"zset":
        words[::2], words[1::2] = words[1::2], words[::2]
    for start in range(0, len(words), _PIECE_WORDS):
        yield (_ADDERS[kind], *words[start : start + _PIECE_WORDS])
    for field, time in zip(words[::2], times, strict=False):
        if time != -1:
            yield (b"HPEXPIREAT", max(time, 1), b"FIELDS", 1, field)
