"""Plans for the commands on a client's whole database, which is spread over all masters."""

import random
from collections.abc import Callable

from core.cluster.journal import JOURNAL
from core.cluster.slots import is_reserved
from core.commands.command import MergeRule
from core.protocol.resp import ReplyError, decode, pack
from workers.proxy.execution.call import Call
from workers.proxy.execution.plans import MERGES, Merge, Plan, on_every_master

# The sizes of the databases ARGV[1] to ARGV[2] that have keys, the proxy's own not counted.
_SIZES = f"""
local sizes, total = {{}}, 0
for db, keys in string.gmatch(redis.call('info', 'keyspace'), 'db(%d+):keys=(%d+)') do
  db, keys = tonumber(db), tonumber(keys)
  if db == 0 then
    redis.call('select', 0)
    if redis.call('memory', 'usage', '{JOURNAL.decode()}') then keys = keys - 1 end
  end
  if keys > 0 and db >= tonumber(ARGV[1]) and db <= tonumber(ARGV[2]) then
    sizes[db], total = keys, total + keys
  end
end
"""
_KEYS = f"""{_SIZES}
local found = {{}}
for db in pairs(sizes) do
  redis.call('select', db)
  found[#found + 1] = redis.call('keys', ARGV[3])
end
return found
"""
_RANDOM_KEY = f"""{_SIZES}
local rank = math.floor(tonumber(ARGV[3]) * total)
for db, keys in pairs(sizes) do
  rank = rank - keys
  if rank < 0 then
    redis.call('select', db)
    for _ = 1, 100 do
      local key = redis.call('randomkey')
      if key and key ~= '{JOURNAL.decode()}' then return {{total, key}} end
    end
  end
end
return {{0}}
"""


def _scripted(call: Call, script: str, merge: Merge, *arguments: bytes | str) -> Plan:
    databases = call.worker.router.layout.databases(call.selected)
    frame = pack("EVAL", script, 0, databases[0], databases[-1], *arguments)
    return on_every_master(call, frame, merge)


def _dbsize(call: Call) -> Plan:
    return _scripted(call, f"{_SIZES} return total", MERGES[MergeRule.SUM])


def _keys(call: Call) -> Plan:
    def merge(replies: list[bytes]) -> bytes:
        found = (key for reply in replies for keys in decode(reply) for key in keys)
        return call.encode([key for key in dict.fromkeys(found) if not is_reserved(key)])

    return _scripted(call, _KEYS, merge, call.args[1])


def _randomkey(call: Call) -> Plan:
    def merge(replies: list[bytes]) -> bytes:
        offers = [offer for offer in map(decode, replies) if offer[0] and not is_reserved(offer[1])]
        sizes, keys = zip(*offers, strict=True) if offers else ((1,), (None,))
        return call.encode(random.choices(keys, sizes)[0])

    return _scripted(call, _RANDOM_KEY, merge, f"{random.random():.12f}"[:12])


def _flushdb(call: Call) -> Plan:
    if call.worker.router.layout.has_client_databases:
        return on_every_master(call, call.frame, MERGES[MergeRule.FIRST], call.selected)
    named = call.session.named_database if call.named_database is None else call.named_database
    if named:
        raise ReplyError(
            f"ERR FLUSHDB is refused in database {named}: in the layout db-per-slot all databases"
            " are the same one, so it would delete every client's keys"
        )
    return on_every_master(call, pack("FLUSHALL", *call.args[1:]), MERGES[MergeRule.FIRST])


OWN_PLANS: dict[str, Callable[[Call], Plan]] = {
    "dbsize": _dbsize,
    "keys": _keys,
    "randomkey": _randomkey,
    "flushdb": _flushdb,
}
