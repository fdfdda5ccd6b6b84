"""RENAME and RENAMENX of a big key between two groups, in pieces.

Where cross_group_move.py puts a dump into the journal, this parks the key: it gets a hidden name
on its own server, in the same step in which the move enters the journal. The copy gets its name on
the destination in the same step as a receipt, and only then is the parked key deleted.

The copy is made before the key is parked, so that clients miss the value only for a moment. If the
key is written meanwhile, it is parked at once and copied from there.

The record is the field `parked:ID`, and a receipt is `stored:ID` or `unparked:ID`. A record begins
with the token of its holder, who renews it while copying. Only the holder puts the key back.
"""

import contextlib
import logging
import time
from typing import Any

import msgspec

from core.cluster.filling import fill, fill_whole
from core.cluster.hidden import HIDDEN, SCRATCH_FIELD
from core.cluster.journal import JOURNAL
from core.cluster.pieces import BIG_BYTES, MEASURE, Changed, Facts, Indivisible, shown_key
from core.cluster.scratch import OWNED, Lost, Scratch
from core.cluster.slots import RESERVED_PREFIX
from core.protocol.lua import in_database
from core.protocol.resp import Argument, ReplyError, text
from workers.proxy.context import WorkerContext
from workers.proxy.execution.journal import LASTING, BothTaken, Stalled, entries, erase, patience
from workers.proxy.execution.scratch_keys import (
    building,
    for_pieces,
    new_id,
    reach_replicas,
    watching,
)

log = logging.getLogger(__name__)

_PARKED = RESERVED_PREFIX + b"parked:"
# For a script on the origin, whose arguments begin with `BigMove._terms`.
_ON_ORIGIN = f"""{LASTING}
local id, holder, database = unpack(ARGV, 1, 3)
local field, parked = 'parked:' .. id, '{_PARKED.decode()}' .. id
local hidden, listing = '{HIDDEN.decode()}', '{SCRATCH_FIELD.decode()}' .. parked
redis.call('select', 0)
local its_holder, expiry, record = string.match(redis.call('hget', journal, field) or '',
                                                '^%d+ %d+ (%x+) (%d+) (.*)')
local function note()
  redis.call('select', 0)
  redis.call('hset', journal, field, lasting(holder .. ' ' .. expiry .. ' ' .. record))
end
local function forget()
  redis.call('select', database)
  redis.call('unlink', parked)
  redis.call('hdel', hidden, listing)
  redis.call('select', 0)
  redis.call('hdel', journal, field)
end
redis.call('select', database)
"""
# RENAME would free a big value at once, and UNLINK causes an event that RENAME does not.
_GIVE_NAME = f"""{MEASURE}
local function give_name(from, key, expiry)
  if (measure(key) or 0) > {BIG_BYTES} then redis.call('unlink', key) end
  redis.call('persist', from)
  if expiry ~= '0' then
    redis.call('pexpire', from, string.format('%.0f', math.max(tonumber(expiry) - now, 1)))
  end
  if redis.call('exists', from) == 1 then redis.call('rename', from, key) end
end
"""
# Without its TTL it can neither expire under its reader, nor be evicted as a volatile key.
_PARK = f"""{_ON_ORIGIN}
local ttl = redis.call('pttl', ARGV[4])
if ttl == -2 then return redis.error_reply('ERR no such key') end
redis.call('rename', ARGV[4], parked)
redis.call('persist', parked)
redis.call('hset', hidden, listing, id)
expiry, record = string.format('%.0f', ttl < 0 and 0 or now + ttl), ARGV[5]
note()
return expiry
"""
# The HDEL comes first because a script that has written may go on when memory is full.
_RENEW = f"""{_ON_ORIGIN}
if its_holder ~= holder then return 'taken' end
if redis.call('exists', parked) == 0 then forget() return 'gone' end
redis.call('hdel', hidden, '')
note()
"""
_ADOPT = f"""{_ON_ORIGIN}
if its_holder ~= ARGV[4] then return false end
redis.call('hdel', hidden, '')
record = ARGV[5]
note()
return expiry
"""
_UNPARK = f"""{_ON_ORIGIN}{_GIVE_NAME}
local its_database, key, replace = unpack(ARGV, 4, 6)
if its_holder ~= holder or redis.call('exists', parked) == 0 then return false end
redis.call('select', its_database)
if replace == '0' and redis.call('exists', key) == 1 then return 0 end
if its_database ~= database then
  redis.call('select', database)
  redis.call('move', parked, its_database)
  redis.call('select', its_database)
end
give_name(parked, key, expiry)
forget()
return 1
"""
_FINISH = f"{_ON_ORIGIN} forget() return its_holder"
_STORE = f"""{LASTING}{OWNED}{_GIVE_NAME}
local receipt, key, expiry, replace = unpack(ARGV, 5, 8)
if replace == '0' and redis.call('exists', key) == 1 then return 0 end
give_name(scratch, key, expiry)
release()
redis.call('select', 0)
redis.call('hset', journal, receipt, lasting(''))
return 1
"""
_RENEW_SECONDS = 0.1
_YOUNG_MILLISECONDS = 200


class ParkedRecord(msgspec.Struct, array_like=True):
    owner: str  # the name of its worker's connections
    selected: int
    database: int  # of the parked key
    source: bytes
    destination: bytes
    replaces: bool


class BigMove:
    """One worker's part in one move. Use it within the passage of both keys."""

    def __init__(
        self, worker: WorkerContext, origin: str, record: ParkedRecord, move_id: bytes = b""
    ) -> None:
        self._worker = worker
        self._origin = origin
        self._record = record
        self._is_adopted = bool(move_id)
        self._id = move_id or new_id()
        self._holder = new_id()
        self._terms: tuple[Argument, ...] = (self._id, self._holder, record.database)
        self._expiry = b"0"
        self._renewed_at = 0.0
        self._receipts: dict[str, bytes] = {}

    async def run(self, facts: Facts) -> bool:
        """False if RENAMENX found its destination taken."""
        worker, record = self._worker, self._record
        park = ("EVAL", _PARK, 0, *self._terms, record.source, msgspec.msgpack.encode(record))
        source = for_pieces(worker, self._origin)
        target, database = self._place(record.destination)
        async with building(worker, target, database, record.destination, self._id) as scratch:
            # No WATCH sees every change to a stream's pending entries.
            if facts.kind != b"stream" and await self._copy_and_park(scratch, park):
                return await self._deliver((target, scratch))
        self._expiry = await source(*park)
        return await self._deliver()

    async def adopt(self, former_holder: bytes) -> None:
        worker, record = self._worker, self._record
        expiry = await self._on_origin(_ADOPT, former_holder, msgspec.msgpack.encode(record))
        if expiry is not None:
            log.warning("finishing an interrupted rename of %r", record.source[:64])
            self._expiry, keys = expiry, [record.source, record.destination]
            async with worker.gate.passage(worker.gate.claim(keys, record.selected)):
                await self._deliver()

    async def _copy_and_park(self, scratch: Scratch, park: tuple[Argument, ...]) -> bool:
        """False if the key was written meanwhile. It is then not parked."""
        source, place = self._origin, (self._record.database, self._record.source)
        try:
            async with watching(self._worker, source, *place) as watch:
                await fill(scratch, for_pieces(self._worker, source), *place, watch.glance)
                self._expiry = await watch.end(*park)
        except (Changed, Indivisible):
            return False
        return True

    async def _deliver(self, ready: tuple[str, Scratch] | None = None) -> bool:
        """Forward, or else back. `ready` is a whole copy, and its server."""
        record, problem = self._record, None
        try:
            delivered = await self._store(b"stored:", record.destination, record.replaces, ready)
        except (Stalled, _Gone):
            raise
        except ReplyError as error:
            delivered, problem = False, error
        if not delivered and not await self._store(b"unparked:", record.source, False):
            raise BothTaken(record.source, record.destination)
        with contextlib.suppress(ReplyError):  # what is left is cleared later
            if await self._on_origin(_FINISH) == self._holder and not self._is_adopted:
                for server, receipt in self._receipts.items():  # nobody else delivers it
                    await erase(self._worker, server, receipt)
        if problem is not None:
            raise problem
        return delivered

    async def _store(
        self, kind: bytes, key: bytes, replace: bool, ready: tuple[str, Scratch] | None = None
    ) -> bool:
        """False if the key exists and is not to be replaced."""
        await self._renew()
        (address, database), receipt = self._place(key), kind + self._id
        if address == self._origin:
            if (is_done := await self._on_origin(_UNPARK, database, key, int(replace))) is None:
                raise Stalled
            return bool(is_done)
        server = for_pieces(self._worker, address)
        if ready and ready[0] == address:
            return await self._name(address, ready[1], receipt, key, replace)
        async with building(self._worker, address, database, key, self._id) as scratch:
            # Only now can no former holder store it any more.
            if await server(*in_database(0, "HEXISTS", JOURNAL, receipt)):
                await reach_replicas(self._worker, address)
                return True
            if not replace and await server(*in_database(database, "EXISTS", key)):
                return False
            await self._copy_parked(scratch)
            return await self._name(address, scratch, receipt, key, replace)

    async def _copy_parked(self, scratch: Scratch) -> None:
        source, database = for_pieces(self._worker, self._origin), self._record.database
        try:
            await fill(scratch, source, database, _PARKED + self._id, self._keep_holding)
        except Indivisible:
            log.warning("the big key %s can only be moved whole", shown_key(self._record.source))
            if dump := await source(*in_database(database, "DUMP", _PARKED + self._id)):
                await fill_whole(scratch, dump)
        await self._renew()

    async def _name(
        self, address: str, scratch: Scratch, receipt: bytes, key: bytes, replace: bool
    ) -> bool:
        terms = (*scratch.terms, receipt, key, self._expiry, int(replace))
        outcome = await for_pieces(self._worker, address)("EVAL", _STORE, 0, *terms)
        if outcome == b"lost":
            raise Lost(key)
        if outcome:
            self._receipts[address] = receipt
            await reach_replicas(self._worker, address)  # before the original is deleted
        return bool(outcome)

    async def _keep_holding(self) -> None:
        if time.monotonic() - self._renewed_at > _RENEW_SECONDS:
            await self._renew()

    async def _renew(self) -> None:
        self._renewed_at = time.monotonic()
        if trouble := await self._on_origin(_RENEW):
            raise _Gone(self._record.source) if trouble == b"gone" else Stalled()

    async def _on_origin(self, script: str, *args: Argument) -> Any:
        return await for_pieces(self._worker, self._origin)("EVAL", script, 0, *self._terms, *args)

    def _place(self, key: bytes) -> tuple[str, int]:
        router, selected = self._worker.router, self._record.selected
        slot = router.slot_of(key, selected)
        return slot.master, router.layout.database(slot.number, selected)


class _Gone(ReplyError):
    def __init__(self, key: bytes) -> None:
        super().__init__(f"ERR {text(key[:64])} was flushed or evicted during the move")


async def recover_big_moves(worker: WorkerContext, address: str) -> None:
    """Finishes those whose holder has died or stalled."""
    server, limit = worker.router.admin_backend(address), int(1000 * patience(worker))
    for move_id, age, value in await entries(worker, address, b"parked"):
        holder, _, packed = value.split(b" ", 2)
        record = msgspec.msgpack.decode(packed, type=ParkedRecord)
        if age < _YOUNG_MILLISECONDS or (
            age < limit and record.owner.encode() in await server.call("CLIENT", "LIST")
        ):
            continue
        record.owner = worker.dialer.name
        await BigMove(worker, address, record, move_id).adopt(holder)
