"""Moves keys between two servers so that no fault loses one or brings a deleted one back.

A key is copied, the copy is awaited on the target's replicas, and only then is the original
deleted. Nobody uses a key on the target while the source still has it, so two copies are always
equal, and the target's may win. Any number of movers can work at once, and any may die.

One danger remains: after an IOERR the target may run the RESTORE late. So the script that sees
the error sets a fence on the source in the same step. No mover copies anything until one of them
has closed the stale connection on the target and lifted the fence.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from core.cluster.replica_wait import Caller, await_replicas, pause
from core.cluster.slots import RESERVED_PREFIX
from core.protocol.address import split_address
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError, parse_clients, text

BATCH_KEYS = 256  # the source serves nobody else during a batch
FENCE_PREFIX = RESERVED_PREFIX + b"fence:"
_BATCH_BYTES = 2 * 2**20
_SAMPLES = 100_000  # a key with more elements is big in any case
_TIMEOUT_SECONDS = 1.0
_SLOWEST_BYTES_PER_SECOND = 10 * 2**20
_ROUNDS_WITHOUT_PROGRESS = 5
_GREETING_MILLISECONDS = 50
_SLOW_LOG_CUT = 128  # a server's slow log keeps this much of an argument
_MIGRATE_STEPS = {"NULL", "auth", "select", "restore"}

_COPY = """
local fence, token, db, host, port, password, timeout, budget, samples, user, its_db =
  unpack(ARGV, 1, 11)
local keys, bytes, seen = {}, 0, 0
-- Even for keys that are gone: one that has expired here may still arrive there.
redis.call('select', 0)
if redis.call('exists', fence) == 1 then return {'fenced', 0, 0} end
redis.call('select', db)
for at = 12, #ARGV do
  local size = redis.call('memory', 'usage', ARGV[at])
  if size then
    -- By default it samples five elements, which is exact only for the smallest values.
    if size > 256 then size = redis.call('memory', 'usage', ARGV[at], 'samples', samples) end
    if bytes + size > tonumber(budget) then
      if #keys == 0 then return {'big', seen, size} end
      break
    end
    bytes = bytes + size
    keys[#keys + 1] = ARGV[at]
  end
  seen = seen + 1
end
if #keys == 0 then return {'copied', seen, keys} end
password = string.sub(password, 129)

local function copy(...)
  local reply
  -- MIGRATE reuses its connection, so even with no password it must say who it is.
  if user ~= '' or password == '' then
    reply = redis.pcall('migrate', host, port, '', its_db, timeout, 'copy',
                        'auth2', user ~= '' and user or 'default', password, 'keys', ...)
  else
    reply = redis.pcall('migrate', host, port, '', its_db, timeout, 'copy', 'auth', password,
                        'keys', ...)
  end
  return reply.err
end

local problem = copy(unpack(keys))
if problem and #keys > 1 and string.find(problem, 'BUSYKEY') then
  -- Only the first error is reported, and it may hide a worse one.
  for _, key in ipairs(keys) do
    problem = copy(key)
    if problem and not string.find(problem, 'BUSYKEY') then break end
  end
end
if not problem or string.find(problem, 'BUSYKEY') then
  return {'copied', seen, #keys < seen and keys}  -- false stands for all that it saw
end
if string.find(problem, 'IOERR') then
  redis.call('select', 0)
  redis.call('set', fence, token)
end
return {'failed', 0, problem}
"""
_MOVE_WITHIN = """
local moved = 0
redis.call('select', ARGV[1])
for at = 3, #ARGV do
  moved = moved + redis.call('move', ARGV[at], ARGV[2]) + redis.call('unlink', ARGV[at])
end
return moved
"""
_LIFT_FENCE = """
redis.call('select', 0)
if redis.call('get', ARGV[1]) == ARGV[2] then redis.call('del', ARGV[1]) end
"""


@dataclass
class KeyMove:
    """`target` must be a connection that WAIT may block. `on_long` hears of a long stall ahead."""

    source: Caller
    target: Caller
    target_address: str
    target_replicas: Mapping[str, Caller]  # those that may take over
    password: str
    on_long: Callable[[float], None]
    user: str = ""  # at the target; the config server bars it when it deposes the source
    is_within_server: bool = False  # the source is the target, and only the database changes

    async def move(self, database: int, keys: Sequence[bytes], to: int | None = None) -> int:
        """When this returns, the source has none of the keys. Returns how many it had.

        `to` is their database on the target, if that is another.
        """
        pending, to = list(dict.fromkeys(keys)), database if to is None else to
        if self.is_within_server:
            return await self._move_within(database, pending, to)
        done = moved = stuck = 0
        budget = _BATCH_BYTES
        while done < len(pending):
            if stuck == _ROUNDS_WITHOUT_PROGRESS:
                raise ReplyError(f"ERR copying to {self.target_address} keeps failing")
            batch = pending[done : done + (BATCH_KEYS if budget == _BATCH_BYTES else 1)]
            outcome, seen, detail = await self._copy(database, to, batch, budget)
            done += seen
            stuck = 0 if seen else stuck + 1
            if outcome == b"failed":
                hint = f"; the big key {text(batch[0][:64])!r} may be over its proto-max-bulk-len"
                hint *= budget > _BATCH_BYTES and b"IOERR" in detail
                raise ReplyError(f"ERR cannot copy to {self.target_address}: {text(detail)}{hint}")
            if outcome == b"fenced":
                await self.settle()
            elif outcome == b"big":
                budget = 2 * detail
            else:
                budget = _BATCH_BYTES
                copied = batch[:seen] if detail is None else detail
                moved += await self.drop_originals(database, copied)
        return moved

    async def settle(self) -> None:
        """Make sure that no failed copy can still arrive at the target."""
        fence = self._fence
        token = await self.source(*in_database(0, "GET", fence))
        if token is None:
            return
        # A target that has just woken may answer before it accepts the stale connection.
        await self.target("ECHO", "")
        if suspects := await self._nameless_clients():
            await pause(self.target, _GREETING_MILLISECONDS)  # a proxy's new link gets its name
            for number in suspects & await self._nameless_clients():
                await self.target("CLIENT", "KILL", "ID", number)
        await self.source("EVAL", _LIFT_FENCE, 0, fence, token)

    async def _nameless_clients(self) -> set[str]:
        clients = parse_clients(await self.target("CLIENT", "LIST", "TYPE", "normal"))
        return {
            each["id"] for each in clients if not each["name"] and each["cmd"] in _MIGRATE_STEPS
        }

    @property
    def _fence(self) -> bytes:
        return FENCE_PREFIX + self.target_address.encode()

    async def _move_within(self, database: int, keys: list[bytes], to: int) -> int:
        assert to != database  # or every key would be dropped as a double
        batches = (keys[at : at + BATCH_KEYS] for at in range(0, len(keys), BATCH_KEYS))
        return sum([await self.source("EVAL", _MOVE_WITHIN, 0, database, to, *b) for b in batches])

    async def _copy(self, database: int, to: int, keys: list[bytes], budget: int) -> Any:
        seconds, samples = _TIMEOUT_SECONDS, _SAMPLES
        if budget > _BATCH_BYTES:
            samples = 0  # all, now that the server's silence is excused
            seconds += budget / _SLOWEST_BYTES_PER_SECOND
            self.on_long(2 * seconds)
        return await self.source(
            *("EVAL", _COPY, 0, self._fence, os.urandom(8).hex(), database),
            *split_address(self.target_address),
            *(" " * _SLOW_LOG_CUT + self.password, int(seconds * 1000), budget, samples),
            *(self.user, to, *keys),
        )

    async def drop_originals(self, database: int, keys: Sequence[bytes]) -> int:
        """Of keys that the target is known to have."""
        if not keys:
            return 0
        await await_replicas(self.target, self.target_address, self.target_replicas)
        return int(await self.source(*in_database(database, "UNLINK", *keys)))
