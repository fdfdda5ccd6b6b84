"""Moves keys between two servers so that no fault loses one or brings a deleted one back.

A key is copied, the copy is awaited on the target's replicas, and only then is the original
deleted. Nobody uses a key on the target while the source still has it, so two copies are always
equal, and the target's may win. Any number of movers can work at once, and any may die.

One danger remains: after an IOERR the target may run the RESTORE late. So the script that sees
the error sets a fence on the source in the same step. No mover copies anything until one of them
has closed the stale connection on the target and lifted the fence.

Where the routes allow it, a big key is left for `piece_move.py`, and keys whose payloads the target
cannot read are copied by their contents (`leaving.py`).
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from core.cluster.leaving import NOTES, deliver_small
from core.cluster.pieces import BIG_BYTES, MEASURE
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

_COPY = f"""{MEASURE}{NOTES}local big_bytes = {BIG_BYTES}"""
_COPY += """
local fence, token, db, host, port, password, timeout, budget, samples, user, its_db =
  unpack(ARGV, 1, 11)
local in_pieces = ARGV[12] == '1'
local keys, leaving, big, bytes, seen = {}, {}, {}, 0, 0
-- Even for keys that are gone: one that has expired here may still arrive there.
redis.call('select', 0)
if redis.call('exists', fence) == 1 then return {'fenced', 0, 0} end
redis.call('select', db)
local function measure_whole(key)
  local size = redis.call('memory', 'usage', key)
  -- By default it samples five elements, which is exact only for the smallest values.
  return size and size > 256 and redis.call('memory', 'usage', key, 'samples', samples) or size
end
local has_notes = in_pieces and redis.call('memory', 'usage', hidden)
for at = 13, #ARGV do
  local key = ARGV[at]
  local is_noted = has_notes and redis.call('hexists', hidden, note_of(key)) == 1
  -- Asking for the type would count as a miss for each key that has moved.
  local size = (is_noted and measure_by_length or in_pieces and measure or measure_whole)(key)
  if in_pieces and size and size > big_bytes then
    redis.pcall('hsetnx', hidden, note_of(key), '')
    big[#big + 1] = key
  elseif bytes + (size or 0) > tonumber(budget) then
    if bytes == 0 then return {'big', seen, size} end
    break
  else
    bytes = bytes + (size or 0)
    if is_noted then
      leaving[#leaving + 1] = key
    elseif size then
      keys[#keys + 1] = key
    end
  end
  seen = seen + 1
end
if #keys == 0 then return {'copied', seen, keys, leaving, big} end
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
  return {'copied', seen, #keys < seen and keys, leaving, big}  -- false stands for all it saw
end
if in_pieces and (problem:find('payload version') or problem:find('Bad data format')) then
  for _, key in ipairs(keys) do leaving[#leaving + 1] = key end
  return {'copied', seen, {}, leaving, big}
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
_DROP = f"""{NOTES}
redis.call('select', ARGV[1])
for at = 2, redis.call('memory', 'usage', hidden) and #ARGV or 0 do
  redis.call('hdel', hidden, note_of(ARGV[at]))
end
return redis.call('unlink', unpack(ARGV, 2))
"""
_LIFT_FENCE = """
redis.call('select', 0)
if redis.call('get', ARGV[1]) == ARGV[2] then redis.call('del', ARGV[1]) end
"""


class Moved(NamedTuple):
    total: int
    big: list[bytes]  # still on the source, each for a PieceMove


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
    in_pieces: bool = False  # as the routes say

    async def move(self, database: int, keys: Sequence[bytes], to: int | None = None) -> Moved:
        """When this returns, the source has none of the keys but the big ones that it names.

        `to` is their database on the target, if that is another.
        """
        pending, to = list(dict.fromkeys(keys)), database if to is None else to
        if self.is_within_server:
            return Moved(await self._move_within(database, pending, to), [])
        done = moved = stuck = 0
        budget, big = _BATCH_BYTES, list[bytes]()
        while done < len(pending):
            if stuck == _ROUNDS_WITHOUT_PROGRESS:
                raise ReplyError(f"ERR copying to {self.target_address} keeps failing")
            batch = pending[done : done + (BATCH_KEYS if budget == _BATCH_BYTES else 1)]
            outcome, seen, detail, *others = await self._copy(database, to, batch, budget)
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
                settled, heavy = await self._copy_contents(database, to, others[0])
                big += (*others[1], *heavy)
                moved += await self.drop_originals(database, [*copied, *settled])
        return Moved(moved, big)

    async def require_source(self) -> None:
        """A source that has been deposed may have keys that clients have deleted since."""
        if self.user:
            rules = await self.target("ACL", "GETUSER", self.user) or []
            if not any(isinstance(rule, bytes) and b"+restore" in rule for rule in rules):
                raise ReplyError(f"ERR {self.target_address} no longer accepts this source's keys")

    def expect_stall(self, size: int) -> None:
        """Before a server handles so many bytes in one step."""
        if size > _BATCH_BYTES:
            self.on_long(2 * (_TIMEOUT_SECONDS + size / _SLOWEST_BYTES_PER_SECOND))

    async def await_replicas(self) -> None:
        await await_replicas(self.target, self.target_address, self.target_replicas)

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

    async def _copy_contents(
        self, database: int, to: int, keys: list[bytes]
    ) -> tuple[list[bytes], list[bytes]]:
        """Returns the keys whose originals may be dropped, and those that need several pieces."""
        settled, big = list[bytes](), list[bytes]()
        for _ in range(_ROUNDS_WITHOUT_PROGRESS):
            if not keys:
                return settled, big
            delivery = await deliver_small(
                self.source, self.target, (database, to), keys, self.require_source
            )
            settled += delivery.settled
            big += delivery.big
            keys = list({*keys} - {*settled, *big})
        raise ReplyError(f"ERR copying to {self.target_address} keeps failing")

    async def _copy(self, database: int, to: int, keys: list[bytes], budget: int) -> Any:
        seconds, samples = _TIMEOUT_SECONDS, _SAMPLES
        if budget > _BATCH_BYTES:
            samples = 0  # all, now that the server's silence is excused
            seconds += budget / _SLOWEST_BYTES_PER_SECOND
            self.expect_stall(budget)
        return await self.source(
            *("EVAL", _COPY, 0, self._fence, os.urandom(8).hex(), database),
            *split_address(self.target_address),
            *(" " * _SLOW_LOG_CUT + self.password, int(seconds * 1000), budget, samples),
            *(self.user, to, int(self.in_pieces), *keys),
        )

    async def drop_originals(self, database: int, keys: Sequence[bytes]) -> int:
        """Of keys that the target is known to have."""
        if not keys:
            return 0
        await self.await_replicas()
        return int(await self.source("EVAL", _DROP, 0, database, *keys))
