"""RENAME, SMOVE, LMOVE and their kin between two groups.

The command runs twice, each time with a scratch key for its far end. On the source it yields a
payload, which enters the journal in the same step: no other client can take it too, and no crash
can lose it. On the destination it stores the payload and leaves a receipt, so that a second
delivery does nothing. A payload that cannot be stored goes back. If the move's owner dies, any
proxy finishes the job. The owner may only have stalled, so then the receipt outlasts the record,
and an owner that is later still leaves the payload alone.

In the journal, a move's record is the field `label:ID`, and its payload is `parcel:ID`. A big key
goes by big_move.py instead.
"""

import contextlib
import logging
import os
import time
from typing import NoReturn

import msgspec

from core.cluster.filling import is_version_clash
from core.cluster.pieces import BIG_BYTES, MEASURE, describe, shown_key
from core.cluster.replica_wait import await_replicas
from core.commands.command import Route
from core.protocol.lua import in_database
from core.protocol.resp import OK, ReplyError, text
from workers.proxy.context import WorkerContext
from workers.proxy.execution.big_move import (
    BigMove,
    ParkedRecord,
    recover_big_moves,
)
from workers.proxy.execution.call import Call
from workers.proxy.execution.journal import (
    LASTING,
    PRELUDE,
    BothTaken,
    Stalled,
    drop_old_receipts,
    erase,
    patience,
)
from workers.proxy.execution.plans import SCRATCH
from workers.proxy.execution.recovery import Recovery
from workers.proxy.execution.scratch_keys import drop_abandoned, translated
from workers.proxy.routing.mover import replicas_of
from workers.proxy.runtime.tasks import Task, any_of

log = logging.getLogger(__name__)

_TAKE = f"""{PRELUDE}{MEASURE}
local id, record, db, blocked, limit, stops_if_big, scratch = unpack(ARGV, 1, 7)
redis.call('select', db)
if tonumber(redis.call('memory', 'usage', ARGV[9]) or 0) > tonumber(limit) then
  return redis.error_reply('CROSSSLOT the value is over max_value_size, too big to change groups')
end
if stops_if_big == '1' and (measure(ARGV[9]) or 0) > {BIG_BYTES} then return false end
if blocked == '1' then redis.call('set', scratch, '') end
local reply = redis.pcall(unpack(ARGV, 8))
local dump, ttl = blocked == '0' and redis.call('dump', scratch), redis.call('pttl', scratch)
redis.call('unlink', scratch)
if type(reply) == 'table' and reply.err then return reply end
if not dump then return {{reply}} end
local expiry = string.format('%.0f', ttl < 0 and 0 or now + ttl)
redis.call('select', 0)
redis.call('hset', journal, 'label:' .. id, stamped(record),
           'parcel:' .. id, stamped(expiry .. ' ' .. dump))
return {{reply, expiry, dump}}
"""
_STORE = f"""{LASTING}
local receipt, db, expiry, dump, scratch = unpack(ARGV, 1, 5)
redis.call('select', 0)
if redis.call('hdel', journal, receipt) == 0 then
  redis.call('select', db)
  local ttl = expiry == '0' and 0 or math.max(tonumber(expiry) - now, 1)
  local reply = redis.pcall('restore', scratch, string.format('%.0f', ttl), dump)
  if not reply.err then reply = redis.pcall(unpack(ARGV, 6)) end
  redis.call('unlink', scratch)
  if reply == 0 or (type(reply) == 'table' and reply.err) then return reply end
  redis.call('select', 0)
end
redis.call('hset', journal, receipt, lasting(''))
return 1
"""
_ABANDONED = f"""{PRELUDE}
redis.call('select', 0)
local found, ageless = {{}}, {{parcel = 1, mark = 1, commit = 1, ran = 1, output = 1}}
for _, field in ipairs(redis.call('hkeys', journal)) do
  local kind, id = string.match(field, '^(%a+):(.*)')
  local value = not ageless[kind or ''] and redis.call('hget', journal, field)
  if kind == 'label' and age(value) > 200 then
    found[#found + 1] = {{id, age(value), value}}
  elseif value and kind ~= 'label' and age(value) > tonumber(ARGV[1]) then
    redis.call('hdel', journal, field)
  end
end
return found
"""
_ADOPT = f"""{PRELUDE}
redis.call('select', 0)
if redis.call('hget', journal, 'label:' .. ARGV[1]) ~= ARGV[2] then return false end
redis.call('hset', journal, 'label:' .. ARGV[1], stamped(ARGV[3]))
return redis.call('hget', journal, 'parcel:' .. ARGV[1])
"""
_FINISH = f"""{PRELUDE}
redis.call('select', 0)
local record = redis.call('hget', journal, 'label:' .. ARGV[1])
redis.call('hdel', journal, 'label:' .. ARGV[1], 'parcel:' .. ARGV[1])
return record
"""
# What a destination must be, if it exists.
TYPES = {b"lmove": b"list", b"rpoplpush": b"list", b"smove": b"set", b"renamenx": b"none"}
_REPLICA_SECONDS = 0.05


class MoveRecord(msgspec.Struct, array_like=True):
    owner: str  # the name of its worker's connections
    selected: int
    args: list[bytes]  # the command, which names the source and then the destination
    adopted: bool = False


def _read_record(stamped: bytes) -> MoveRecord:
    return msgspec.msgpack.decode(stamped.partition(b" ")[2], type=MoveRecord)


def plain_move(call: Call) -> list[bytes]:
    """A blocking move as the same move without the B and the timeout."""
    name = call.command.name.encode()
    if call.command.route is Route.BLOCK:
        return [name[1:], *call.args[1:-1]]
    return [name, *call.args[1:]]


async def move_across(call: Call) -> bytes:
    worker = call.worker
    record = MoveRecord(worker.dialer.name, call.selected, plain_move(call))
    name, source, destination, *rest = record.args
    (origin, database), (target, its_database) = call.place(source), call.place(destination)
    found = await worker.router.admin_backend(target).call(
        *in_database(its_database, "TYPE", destination)
    )
    blocked = name in TYPES and found not in (b"none", TYPES[name])
    move_id = os.urandom(8).hex().encode()
    is_rename = name.startswith(b"rename")
    limit = worker.settings.max_value_size if is_rename else 2**53
    call.client.pipeline.wrote_to |= worker.router.bit(origin) | worker.router.bit(target)
    terms = (move_id, msgspec.msgpack.encode(record), database, int(blocked), limit)
    command = [SCRATCH, name, source, SCRATCH, *rest]
    server = worker.router.admin_backend(origin)
    deadline = time.monotonic() + patience(worker)
    taken = await server.call("EVAL", _TAKE, 0, *terms, int(is_rename and not blocked), *command)
    if taken is None:
        if answer := await _rename_in_pieces(call):
            return answer
        taken = await server.call("EVAL", _TAKE, 0, *terms, 0, *command)
    reply, *payload = taken
    if payload and time.monotonic() > deadline:
        raise Stalled
    if payload and not await _deliver(worker, origin, move_id, record, *payload):
        return b":0\r\n"
    answer = OK if name == b"rename" else call.encode(reply)
    if payload:
        call.announce(answer)
    return answer


async def _rename_in_pieces(call: Call) -> bytes | None:
    """None if the key must go whole."""
    worker, (_, source, destination) = call.worker, call.args
    (origin, database), replaces = call.place(source), call.command.name == "rename"
    (facts,) = await describe(worker.router.admin_backend(origin).call, database, [source])
    if not facts.is_divisible:
        if facts.exists:
            log.warning("the big key %s can only be moved whole", shown_key(source))
        return None
    record = ParkedRecord(
        worker.dialer.name, call.selected, database, source, destination, replaces
    )
    if not await BigMove(worker, origin, record).run(facts):
        return b":0\r\n"
    answer = OK if replaces else b":1\r\n"
    call.announce(answer)
    return answer


async def _deliver(
    worker: WorkerContext,
    origin: str,
    move_id: bytes,
    record: MoveRecord,
    expiry: bytes,
    dump: bytes,
) -> bool:
    """Forward, or else back. False if RENAMENX found its destination taken."""
    name, source, destination, *rest = record.args
    receipts: dict[str, bytes] = {}

    async def store(receipt: bytes, name: bytes, key: bytes, *rest: bytes) -> bool:
        slot = worker.gate.claim([key], record.selected).slots[0]
        server = slot.master
        database = worker.router.layout.database(slot.number, record.selected)
        call = worker.router.admin_backend(server).call
        terms, command = (receipt, database, expiry), (SCRATCH, name, SCRATCH, key, *rest)
        try:
            is_stored = await call("EVAL", _STORE, 0, *terms, dump, *command)
        except ReplyError as error:
            if not is_version_clash(error):
                raise
            deadline = time.monotonic() + patience(worker)
            try:
                readable = await translated(worker, origin, server, source, dump)
            finally:
                if time.monotonic() > deadline and not record.adopted:
                    raise Stalled
            is_stored = await call("EVAL", _STORE, 0, *terms, readable, *command)
        if not is_stored:
            return False
        receipts[server] = receipt
        await _reach_replica(worker, server)
        return True

    problem = None
    try:
        delivered = await store(b"receipt:" + move_id, name, destination, *rest)
    except Stalled:
        raise
    except ReplyError as error:
        delivered, problem = False, error
    if not delivered and not await store(b"returned:" + move_id, *_way_back(name, source, rest)):
        raise BothTaken(source, destination)
    with contextlib.suppress(ReplyError):  # what is left is cleared later
        last = await worker.router.admin_backend(origin).call("EVAL", _FINISH, 0, move_id)
        if last is not None and not _read_record(last).adopted:  # so nobody else delivers it
            for server, receipt in receipts.items():
                await erase(worker, server, receipt)
    if problem is not None:
        raise problem
    return delivered


def _way_back(name: bytes, source: bytes, rest: list[bytes]) -> list[bytes]:
    if name in (b"lmove", b"rpoplpush"):
        return [b"lmove", source, b"left", rest[0] if rest else b"right"]
    return [b"smove", source, *rest] if name == b"smove" else [b"renamenx", source]


async def _reach_replica(worker: WorkerContext, server: str) -> None:
    """So that a failover of the destination just now does not lose what the source gave up."""
    if replicas := replicas_of(worker.router, server):
        master = worker.router.admin_backend(server, "move replicas").call
        waiting = Task(worker.loop, await_replicas(master, server, replicas, _REPLICA_SECONDS))
        await any_of(worker.loop, [waiting], 0.2)


async def keep_recovering(worker: WorkerContext) -> NoReturn:
    await Recovery(worker, _recover).run()


async def _recover(worker: WorkerContext, address: str) -> None:
    await drop_abandoned(worker, address)
    await _recover_moves(worker, address)
    await recover_big_moves(worker, address)
    await drop_old_receipts(worker, address)


async def _recover_moves(worker: WorkerContext, address: str) -> None:
    """Finishes those whose owner has died or stalled."""
    server, limit = worker.router.admin_backend(address), int(1000 * patience(worker))
    abandoned = await server.call("EVAL", _ABANDONED, 0, 4 * limit)
    for move_id, age, stamped in abandoned:
        record = _read_record(stamped)
        if age < limit and record.owner.encode() in await server.call("CLIENT", "LIST"):
            continue
        record.owner, record.adopted = worker.dialer.name, True
        adopted = await server.call(
            "EVAL", _ADOPT, 0, move_id, stamped, msgspec.msgpack.encode(record)
        )
        if adopted is not None:
            log.warning(
                "finishing an interrupted %s of %r", text(record.args[0]), record.args[1][:64]
            )
            async with worker.gate.passage(worker.gate.claim(record.args[1:3], record.selected)):
                await _deliver(worker, address, move_id, record, *adopted.split(b" ", 2)[1:])
