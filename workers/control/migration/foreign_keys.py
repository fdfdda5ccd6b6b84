"""After a move by replication, each side drops the keys of the slots that it does not own.

In `flat` no server knows how many of those it has. But at the cut each key is foreign on exactly
one side, so the two together have as many as the target has keys. Both note that in `HIDDEN`, and
take off what they drop, which lets a proxy count the clients' keys without a scan.
"""

import os
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from contextlib import aclosing

from core.cluster.hidden import HIDDEN
from core.cluster.layout import Layout
from core.cluster.topology import Topology
from core.protocol.lua import in_database
from core.protocol.resp import parse_keyspace
from workers.control.servers.connection import Server
from workers.control.servers.keyscan import occupied, pages, read_ahead

_DATABASES_A_BATCH = 16
_FIELDS = ("copy", "foreign", "mortal", "lapsed")

# The HDEL comes first because a script that has written may go on when memory is full.
_NOTE = """
redis.call('select', ARGV[2])
redis.call('hdel', ARGV[1], 'copy')
redis.call('hset', ARGV[1], unpack(ARGV, 3))
"""
# A key that is listed as hidden may be the only copy of a value that is being renamed.
_FLUSH = """
local flushed = {}
for at = 2, #ARGV do
  redis.call('select', ARGV[at])
  local size = redis.call('dbsize')
  local is_flushed = redis.call('exists', ARGV[1]) == 0 and redis.pcall('flushdb', 'async').ok
  flushed[at - 1] = is_flushed and size or 0
end
return flushed
"""
_DROP = """
redis.call('select', ARGV[2])
local dropped = redis.call('unlink', unpack(ARGV, 3))
if redis.call('hexists', ARGV[1], 'copy') == 1 then
  redis.call('hincrby', ARGV[1], 'foreign', 0 - dropped)
end
"""


async def note_copy(source: Server, target: Server, layout: Layout) -> None:
    """Once the target has left the source and lost its reserved keys, and before it gets slots.

    A note counts only while a proxy finds it on two masters, so one that is left over is harmless.
    """
    if not layout.has_client_databases:
        return
    name, info = os.urandom(8).hex(), await target.info()
    for server, facts in ((target, info), (source, await source.info())):
        lapsed = int(facts["expired_keys"]) + int(facts["evicted_keys"])
        evicts_any = facts["maxmemory"] != "0" and facts["maxmemory_policy"].startswith("allkeys")
        for database, counts in parse_keyspace(info).items():
            foreign = counts["keys"] if server is target else 0
            mortal = counts["keys" if evicts_any else "expires"]
            note = {"copy": name, "foreign": foreign, "mortal": mortal, "lapsed": lapsed}
            pairs = (str(word) for pair in note.items() for word in pair)
            await server.call("EVAL", _NOTE, 0, HIDDEN, database, *pairs)


async def forget_copy(server: Server, layout: Layout) -> None:
    """When both sides have dropped their keys, or the cut has not come about."""
    for database in await occupied(server, layout, ()):
        await server.call(*in_database(database, "HDEL", HIDDEN, *_FIELDS))


async def drop(
    server: Server,
    topology: Topology,
    slots: Collection[int],
    before_batch: Callable[[int], Awaitable[None]],
) -> Counter[int]:
    """Returns how many keys each slot had. `before_batch` gets the sum so far, and paces."""
    dropped = Counter[int]()
    if not topology.layout.has_client_databases:
        # Database 0 has the journal. What is not flushed here is scanned below.
        databases = [number for number in await occupied(server, topology.layout, slots) if number]
        for at in range(0, len(databases), _DATABASES_A_BATCH):
            await before_batch(dropped.total())
            some = databases[at : at + _DATABASES_A_BATCH]
            sizes = await server.call("EVAL", _FLUSH, 0, HIDDEN, *some)
            dropped.update(dict(zip(some, sizes, strict=True)))
    async with aclosing(read_ahead(pages(server, topology, slots))) as scanning:
        async for page in scanning:
            await before_batch(dropped.total())
            if page.keys:
                await server.call("EVAL", _DROP, 0, HIDDEN, page.database, *page.keys)
                dropped.update(page.slots)
    return dropped
