"""The commands that build a stream again, with its groups, consumers and pending entries.

No command sets when a consumer was last seen, so that is the one thing that a copy loses.
"""

import heapq
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from core.protocol.resp import parse_map

Step = tuple[bytes | int, ...]  # a command without its key
Read = Callable[..., Awaitable[Any]]  # runs READ_STREAM

OPTIONAL = b"?"  # before the name of a step that Redis 6.2 refuses, as it keeps no such count
_LAST_ID = b"%d-%d" % (2**64 - 1, 2**64 - 1)
_PENDING_IN_MEMORY = 500

# It has `key`, and its own arguments begin at 6.
READ_STREAM = """
local budget, what = tonumber(ARGV[6]), ARGV[7]
if what == 'stream' or what == 'groups' then return redis.call('xinfo', what, key) end
if what == 'consumers' then return redis.call('xinfo', what, key, ARGV[8]) end
if what == 'pending' then
  local time = redis.call('time')
  local pending = redis.call('xpending', key, ARGV[8], ARGV[9], '+', ARGV[10])
  for _, entry in ipairs(pending) do
    entry[3] = time[1] * 1000 + math.floor(time[2] / 1000) - entry[3]
  end
  return pending
end
local start, count, entries, left = ARGV[8], 1, {}, budget
while start and left > 0 do
  local some, size = redis.call('xrange', key, start, '+', 'count', count), 1
  for _, entry in ipairs(some) do
    entries[#entries + 1] = entry
    for _, word in ipairs(entry[2]) do size = size + #word + 256 end
  end
  start = #some == count and some[count][1] ~= ARGV[9] and '(' .. some[count][1]
  left = left - size
  count = math.max(1, math.min(2 * count, 32, math.floor(count * budget / 4 / size)))
end
return {start, entries}
"""


async def stream_steps(read: Read) -> AsyncIterator[Step]:
    stream = parse_map(await read(b"stream"))
    groups = [parse_map(group) for group in await read(b"groups")]
    yield (b"XGROUP", b"CREATE", b"", b"0", b"MKSTREAM")  # the only way to an empty stream
    yield (b"XGROUP", b"DESTROY", b"")
    for group in groups:
        yield (b"XGROUP", b"CREATE", group[b"name"], group[b"last-delivered-id"])
        for consumer in await read(b"consumers", group[b"name"]):
            yield (b"XGROUP", b"CREATECONSUMER", group[b"name"], parse_map(consumer)[b"name"])
    async for step in _entry_steps(read, [group[b"name"] for group in groups if group[b"pending"]]):
        yield step
    if (last := stream[b"last-generated-id"]) != b"0-0":
        yield (b"XSETID", last)
        if b"entries-added" in stream:
            added, deleted = stream[b"entries-added"], stream[b"max-deleted-entry-id"]
            yield (OPTIONAL + b"XSETID", last, b"ENTRIESADDED", added, b"MAXDELETEDID", deleted)
    for group in groups:
        if (count := group.get(b"entries-read")) is not None:
            place = (group[b"name"], group[b"last-delivered-id"])
            yield (OPTIONAL + b"XGROUP", b"SETID", *place, b"ENTRIESREAD", count)


async def _entry_steps(read: Read, groups: list[bytes]) -> AsyncIterator[Step]:
    """In the order of ids, since a deleted entry must exist for a moment to become pending."""
    page = max(_PENDING_IN_MEMORY // max(len(groups), 1), 10)
    sources = [_additions(read), *(_claims(read, group, page) for group in groups)]
    heads: list[tuple[list[int], int, bytes, Step]] = []

    async def advance(number: int) -> None:
        if found := await anext(sources[number], None):
            heapq.heappush(heads, ([*map(int, found[0].split(b"-"))], number, *found))

    for number in range(len(sources)):
        await advance(number)
    has_entries = False
    while heads:
        _, first, entry_id, _ = heads[0]
        is_deleted = first != 0
        if is_deleted:
            yield (b"XADD", entry_id, b"", b"")
        while heads and heads[0][2] == entry_id:
            _, number, _, step = heapq.heappop(heads)
            yield step
            await advance(number)
        if is_deleted:  # XDEL sets max-deleted-entry-id, which nothing sets back to 0
            yield (b"XDEL", entry_id) if has_entries else (b"XTRIM", b"MAXLEN", 0)
        has_entries |= not is_deleted


async def _additions(read: Read) -> AsyncIterator[tuple[bytes, Step]]:
    start = b"-"
    while start:
        start, entries = await read(b"entries", start, _LAST_ID)
        for entry_id, words in entries:
            yield entry_id, (b"XADD", entry_id, *words)


async def _claims(read: Read, group: bytes, page: int) -> AsyncIterator[tuple[bytes, Step]]:
    start = b"-"
    while start != b"(" + _LAST_ID and (pending := await read(b"pending", group, start, page)):
        for entry_id, owner, delivered_at, deliveries in pending:
            history = (b"TIME", delivered_at, b"RETRYCOUNT", deliveries)
            yield entry_id, (b"XCLAIM", group, owner, 0, entry_id, *history, b"FORCE", b"JUSTID")
        start = b"(" + pending[-1][0]
