"""Short-lived records of work across groups, in one hidden hash in each master's database 0.

A field is a kind, a colon and a name. Its value begins with the server's time when it was written,
and a blank; every release drops a field that has grown old. A field that must stay for as long as
it is needed begins with `KEPT` instead. The config server keeps its mark in the same hash.
"""

from typing import Any

from core.cluster.journal import JOURNAL
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError, text
from workers.proxy.context import WorkerContext

KEPT = b"9999999999999 "
PRELUDE = f"""
local journal = '{JOURNAL.decode()}'
local clock = redis.call('time')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local function age(value) return now - tonumber(string.match(value, '^%d+')) end
local function stamped(value) return string.format('%.0f ', now) .. value end
"""
# For the kinds that came later: `KEPT`, so that older releases leave them alone, and then the time.
# `entries` gives the name, the age and the rest of each field of a kind.
LASTING = f"""{PRELUDE}
local function lasting(value) return '{KEPT.decode()}' .. stamped(value) end
local function entries(kind)
  redis.call('select', 0)
  local found = {{}}
  for _, field in ipairs(redis.call('hkeys', journal)) do
    local name = string.match(field, '^' .. kind .. ':(.*)')
    if name then
      local time, rest = string.match(redis.call('hget', journal, field), '^%d+ (%d+) (.*)')
      found[#found + 1] = time and {{name, now - time, rest}}
    end
  end
  return found
end
"""
_ENTRIES = f"{LASTING} return entries(ARGV[1])"
_RECORD_OF = {
    b"receipt": b"label",
    b"returned": b"label",
    b"stored": b"parked",
    b"unparked": b"parked",
}


class Stalled(ReplyError):
    def __init__(self) -> None:
        super().__init__("ERR the proxy stalled during the move, which is finished without it")


class BothTaken(ReplyError):
    def __init__(self, source: bytes, destination: bytes) -> None:
        super().__init__(
            f"TRYAGAIN both {text(source[:64])} and {text(destination[:64])} were written"
            " meanwhile; the value is kept, and goes to the first that is free"
        )


def patience(worker: WorkerContext) -> float:
    """Seconds after which an owner that still lives counts as stalled."""
    return 3 * worker.dialer.timeout


async def read(worker: WorkerContext, address: str, field: bytes) -> bytes:
    """What a field has after `KEPT`. Empty if there is none."""
    server = worker.router.admin_backend(address)
    value: bytes = await server.call(*in_database(0, "HGET", JOURNAL, field)) or b""
    return value.removeprefix(KEPT)


async def erase(worker: WorkerContext, address: str, *fields: bytes) -> None:
    await worker.router.admin_backend(address).call(*in_database(0, "HDEL", JOURNAL, *fields))


async def entries(worker: WorkerContext, address: str, kind: bytes) -> Any:
    return await worker.router.admin_backend(address).call("EVAL", _ENTRIES, 0, kind)


async def drop_old_receipts(worker: WorkerContext, address: str) -> None:
    """Of moves whose record no master has. They wait, since a failover can bring one back."""
    masters = worker.router.topology.masters
    for kind, record in _RECORD_OF.items():
        for move_id, age, _ in await entries(worker, address, kind):
            field = b"%b:%b" % (record, move_id)
            is_old = age >= 4000 * patience(worker)
            if is_old and not any([await read(worker, master, field) for master in masters]):
                await erase(worker, address, b"%b:%b" % (kind, move_id))
