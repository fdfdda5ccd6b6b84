"""Which of a server's keys are the clients'. It may also hold the proxy's, and other slots'."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from core.cluster.hidden import HIDDEN, SCRATCH_FIELD
from core.cluster.journal import JOURNAL
from core.cluster.slots import is_reserved
from core.cluster.topology import Ranges, by_slot
from core.protocol.resp import Argument, parse_keyspace
from workers.proxy.routing.mover import way_of
from workers.proxy.routing.router import Router

# Begins a script. ARGV has the first and the last database, and a sign for each that is owned.
# MEMORY USAGE counts as no hit or miss. `foreign_keys.py` in the config server explains the note.
COUNT_KEYS = f"""
local sizes, total, notes = {{}}, 0, {{}}
local hidden, scratch = '{HIDDEN.decode()}', '{SCRATCH_FIELD.decode()}'
local function count(key) return redis.call('memory', 'usage', key) and 1 or 0 end
for db, keys in string.gmatch(redis.call('info', 'keyspace'), 'db(%d+):keys=(%d+)') do
  db = tonumber(db)
  local is_asked = db >= tonumber(ARGV[1]) and db <= tonumber(ARGV[2])
  if is_asked and string.sub(ARGV[3], db + 1, db + 1) ~= '-' then
    redis.call('select', db)
    local listed = count(hidden)
    local own = listed + (db == 0 and count('{JOURNAL.decode()}') or 0)
    local note = {{}}
    if listed == 1 then
      for _, field in ipairs(redis.call('hkeys', hidden)) do
        if string.sub(field, 1, #scratch) == scratch then
          own = own + count(string.sub(field, #scratch + 1))
        end
      end
      note = redis.call('hmget', hidden, 'copy', 'foreign', 'mortal', 'lapsed')
    end
    local lapsed = 0
    if note[1] then
      local stats = redis.call('info', 'stats')
      lapsed = string.match(stats, 'expired_keys:(%d+)') + string.match(stats, 'evicted_keys:(%d+)')
      lapsed = math.min(math.max(lapsed - note[4], 0), note[3])
    end
    if own > 0 then notes[#notes + 1] = {{db, own, note[1] or '', (note[2] or 0) - lapsed}} end
    if keys - own > 0 then sizes[db], total = keys - own, total + keys - own end
  end
end
"""


class Note(NamedTuple):
    """On a database that holds more than the clients' keys."""

    database: int
    reserved: int
    copy: bytes  # names the move by replication whose foreign keys are being dropped
    foreign: int  # only the sum of both sides means anything


def count_arguments(router: Router, server: str, databases: range) -> list[Argument]:
    is_flat = router.layout.has_client_databases
    return [databases[0], databases[-1], "" if is_flat else _signs(router.topology.ranges, server)]


def is_owned(router: Router, server: str, key: bytes, selected: int) -> bool:
    """Whether a client that names the key may find it on that server."""
    way = way_of(router, key, selected)
    is_here = server in (router.slot_of(key, selected).master, way and way.source)
    return is_here and not is_reserved(key)


def read_notes(found: Iterable[Any]) -> list[Note]:
    return [Note(*note) for note in found]


def foreign_counts(notes: Iterable[Note]) -> Counter[int]:
    """By database, from the notes of all masters."""
    copies: dict[tuple[int, bytes], list[int]] = {}
    for note in notes:
        copies.setdefault((note.database, note.copy), []).append(note.foreign)
    counts = Counter[int]()
    for (database, copy), sides in copies.items():
        if copy and len(sides) == 2:
            counts[database] += max(sum(sides), 0)
    return counts


def with_owned_counts(
    router: Router, server: str, info: dict[str, str], notes: list[Note], foreign: Counter[int]
) -> dict[str, str]:
    """A server's INFO. As much of `foreign` as it can hold is taken off both, for a right sum."""
    owned, reserved = dict(info), {note.database: note.reserved for note in notes}
    signs = "" if router.layout.has_client_databases else _signs(router.topology.ranges, server)
    for name in (name for name in info if name.startswith("db") and name[2:].isdigit()):
        database = int(name[2:])
        if signs and signs[database : database + 1] != "+":
            del owned[name]
        elif database in reserved:
            counts = parse_keyspace({name: owned.pop(name)})[database]
            keys = max(counts["keys"] - reserved[database], 0)
            foreign[database] -= (taken := min(foreign[database], keys))
            if keys > taken:
                expires = min(counts["expires"], keys) * (keys - taken) // keys
                counts |= {"keys": keys - taken, "expires": expires}
                owned[name] = ",".join(f"{field}={count}" for field, count in counts.items())
    return owned


@lru_cache(256)
def _signs(ranges: Ranges, server: str) -> str:
    return "".join("+" if server in place else "-" for place in by_slot(ranges))
