"""The mark: what a server's own data says about how new it is. It replicates like any write.

Replication ids and offsets do not survive the loading of an AOF. The mark does.
"""

from dataclasses import dataclass

import msgspec

from core.cluster.journal import ADVANCE_MARK, COUNTER_PREFIX, JOURNAL, MARK_PRELUDE
from core.cluster.topology import COPYING_FORMAT, Topology
from core.messages.formats import decode_format
from core.protocol.resp import text
from workers.control.servers.connection import Server
from workers.control.state import Copy, Group, Phase, Point, State

_STAMP = "mark:stamp"
_NEVER_STALE = "9999999999999 "  # the journal's fields begin with a time, and old ones are dropped
_HISTORIES = 16

# A counter begins at the time, so that it rises even if FLUSHALL or eviction has removed it.
_WRITE_STAMP = f"""{MARK_PRELUDE}
local stamp, found = cjson.decode(ARGV[1]), redis.call('hget', journal, '{_STAMP}')
if stamp.history ~= history or not string.find(replication, 'role:master') then return 0 end
local is_read, old = pcall(cjson.decode, string.sub(found or '', {len(_NEVER_STALE)}))
if is_read and old.cluster == stamp.cluster and old.topology.version > stamp.topology.version then
  return 0
end
local clock = redis.call('time')
redis.call('hsetnx', journal, counter, clock[1] .. string.format('%06d', clock[2]))
redis.call('hincrby', journal, counter, 1)
redis.call('hset', journal, '{_STAMP}', '{_NEVER_STALE}' .. ARGV[1])
local fields = redis.call('hscan', journal, 0, 'match', '{COUNTER_PREFIX}*', 'count', 1000000)[2]
local oldest
for at = 1, #fields, 2 do
  local is_older = not oldest or tonumber(fields[at + 1]) < tonumber(fields[oldest + 1])
  if is_older and fields[at] ~= counter then oldest = at end
end
if #fields > {2 * _HISTORIES} then redis.call('hdel', journal, fields[oldest]) end
return 1
"""
_ADVANCE = f"""{MARK_PRELUDE}{ADVANCE_MARK}
if count == 1 or type(count) == 'table' then return false end
return string.match(redis.call('info', 'persistence'), 'rdb_changes_since_last_save:(%d+)')
"""


class Stamp(msgspec.Struct, frozen=True, kw_only=True):
    """What the config server knew when it last wrote to this master."""

    format: int = 1
    cluster: str
    term: int
    master: str
    history: str  # that master's replication id
    topology: Topology
    groups: dict[str, Group]
    dropping: Copy | None = None  # so that `adopt` can finish it


@dataclass(frozen=True)
class Mark:
    stamp: Stamp
    counters: dict[str, int]  # by history; each rises soon after any write

    @property
    def counter(self) -> int:
        return self.counters.get(self.stamp.history, 0)

    @property
    def order(self) -> tuple[int, int, int]:
        """Of two copies of a group, the newer has the greater."""
        return self.stamp.topology.version, self.stamp.term, self.counter

    @property
    def point(self) -> Point:
        return Point(self.stamp.history, self.counter)

    def has_reached(self, point: Point) -> bool:
        return self.counters.get(point.history, 0) >= point.counter > 0

    def precedes(self, other: "Mark") -> bool:
        """Whether the other copy has been through all of this one's writes.

        Equal counters do not show it: either copy may have got more after that count.
        """
        return other.counters.get(self.stamp.history, 0) > self.counter > 0


def stamp_for(state: State, master: str, history: str) -> Stamp:
    return Stamp(
        format=state.topology.format,
        cluster=state.cluster,
        term=state.term,
        master=master,
        history=history,
        topology=state.topology,
        groups=state.groups,
        dropping=state.copy if state.copy and state.copy.phase is Phase.DROPPING else None,
    )


async def write_stamp(server: Server, stamp: Stamp) -> bool:
    """False if the server has another history by now, or a newer stamp."""
    return bool(await server.call("EVAL", _WRITE_STAMP, 0, msgspec.json.encode(stamp)))


async def advance(server: Server) -> int | None:
    """Returns the server's count of changes, this one included; None if the mark is gone."""
    changes = await server.call("EVAL", _ADVANCE, 0)
    return None if changes is None else int(changes)


async def read_mark(server: Server) -> Mark | None:
    """None if there is none that this release can read. No script, as writes may be paused."""
    scan = ("HSCAN", JOURNAL, 0, "MATCH", "mark:*", "COUNT", 10**6)
    _, page = await server.pipeline([("SELECT", 0), scan], strict=False)
    found = page[1] if isinstance(page, list) else []
    fields = dict(zip(map(text, found[::2]), found[1::2], strict=True))
    try:
        stamp = decode_format(fields.pop(_STAMP, b"")[len(_NEVER_STALE) :], Stamp, COPYING_FORMAT)
        return Mark(stamp, {k.removeprefix(COUNTER_PREFIX): int(v) for k, v in fields.items()})
    except ValueError:
        return None
