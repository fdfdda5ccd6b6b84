"""Plans for a command over several groups inside a transaction.

What its keys hold depends on the commands before it, so nothing can be fetched beforehand. It runs
in stages, one after another, each on one server. A stage leaves its output in the journal, where a
later one finds it, whichever proxy runs that. So the transaction's record has all that is needed.
"""

import os
from collections.abc import Collection
from dataclasses import dataclass, field

import msgspec

from core.commands.command import How
from core.commands.keys import key_positions, with_keys
from core.protocol.request_reader import arguments
from core.protocol.resp import Argument, ReplyError, error, is_null, pack
from workers.proxy.execution.across import far_keys, is_readable
from workers.proxy.execution.batches import NotRun
from workers.proxy.execution.call import Call
from workers.proxy.execution.claims import claim_for, crossslot, masters_of, require_splitting
from workers.proxy.execution.cross_group_move import TYPES, MoveRecord, plain_move
from workers.proxy.execution.journal import KEPT, PRELUDE
from workers.proxy.execution.plans import (
    SCRATCH,
    Part,
    Payload,
    Plan,
    Step,
    falls_apart,
    home,
    keyed_plan,
)

# A linked step gets two more arguments when it runs: the field for its output, and its input.
_LINKED = f"""{PRELUDE}
local input = table.remove(ARGV)
local output = table.remove(ARGV)
local scratch = '{SCRATCH.decode()}'
local function give(value)
  redis.call('select', 0)
  redis.call('hset', journal, output, '{KEPT.decode()}' .. value)
end
local function payload(key)
  local dump, ttl = redis.call('dump', key), redis.call('pttl', key)
  return dump and string.format('%.0f ', ttl < 0 and 0 or now + ttl) .. dump
end
local function restore(key)
  local blank = string.find(input, ' ', 1, true)
  local expiry = tonumber(string.sub(input, 1, blank - 1))
  local ttl = expiry == 0 and 0 or math.max(expiry - now, 1)
  return redis.pcall('restore', key, string.format('%.0f', ttl), string.sub(input, blank + 1))
end
"""
_GIVE_COPY = f"{_LINKED} local found = payload(ARGV[1]) if found then give(found) end"
# The command must not go on as if a source were absent. A hash makes any but COPY refuse.
_TAKE_COPY = f"""{_LINKED}
if input == '' then return end
local reply = restore(ARGV[1])
if reply.err and ARGV[2] ~= 'copy' then redis.call('hset', ARGV[1], '', '') end
return reply
"""
_CHECK_TYPE = f"""{_LINKED}
local found = redis.call('type', ARGV[1]).ok
if found ~= 'none' and found ~= ARGV[2] then give('blocked') end
"""
# A string under the scratch name makes Redis itself refuse the move.
_BLOCK = f"{_LINKED} if input ~= '' then redis.call('set', scratch, '') end"
_GIVE_MOVED = f"""{_LINKED}
local found = input == '' and payload(scratch)
redis.call('unlink', scratch)
if found then give(found) end
"""
# A value that cannot be stored is left as a move without an owner; see cross_group_move.py.
_STORE_MOVED = f"""{_LINKED}
if input == '' then return end
local reply = restore(scratch)
if not reply.err then reply = redis.pcall(unpack(ARGV, 3)) end
redis.call('unlink', scratch)
if reply ~= 0 and not (type(reply) == 'table' and reply.err) then return end
redis.call('select', 0)
redis.call('hset', journal, 'label:' .. ARGV[1], stamped(ARGV[2]),
           'parcel:' .. ARGV[1], stamped(input))
return redis.error_reply('TRYAGAIN the destination changed during the transaction; the value is ' ..
                         'kept, and goes there if it can, or else back')
"""
_BEFORE_POP = f"""{_LINKED}
if input ~= '' then redis.call('set', scratch, '') end
if input ~= '' or redis.call('exists', ARGV[1]) == 1 then give('popped') end
return input == '' and 1 or 0
"""
_SET_IF_FREE = f"""{_LINKED}
local is_free = input == ''
for at = 2, #ARGV, 3 do
  redis.call('select', ARGV[at])
  is_free = is_free and redis.call('exists', ARGV[at + 1]) == 0
end
if not is_free then give('taken') return 0 end
for at = 2, ARGV[1] == 'set' and #ARGV or 0, 3 do
  redis.call('select', ARGV[at])
  redis.call('set', ARGV[at + 1], ARGV[at + 2])
end
return 1
"""
# The size of some keys, and a payload in the server's format.
_SAMPLE = """
local size = 0
redis.call('set', ARGV[1], '')
local dump = redis.call('dump', ARGV[1])
redis.call('unlink', ARGV[1])
for at = 2, #ARGV, 2 do
  redis.call('select', ARGV[at])
  size = size + (redis.call('memory', 'usage', ARGV[at + 1]) or 0)
end
return {size, dump}
"""
_NOBODY = "redisproxy-nobody"
_YES = b":1\r\n"


@dataclass(slots=True)
class Stage(Part):
    inputs: dict[int, "Stage | None"] = field(default_factory=dict)  # by linked step
    needs_translation: bool = False  # its output is a dump that the next server cannot read


class _Pop(Stage):
    """Its reply counts only if no earlier key was popped."""

    def reply(self, replies: list[bytes]) -> bytes:
        return replies[1] if replies[0] == _YES else b"_\r\n"


def needs_stages(call: Call) -> bool:
    if call.command.has_one_key:
        return False
    return len(masters_of(claim_for(call))) > 1 and not falls_apart(call)


def require_stages(call: Call) -> None:
    """Raises if the command cannot run across groups."""
    require_splitting(call)
    if call.command.how not in (How.CARRY, How.FIRST_READY, How.ALL_OR_NONE):
        far_keys(call)


async def staged_plan(call: Call, heavy: Collection[bytes]) -> Plan:
    try:
        if call.command.how is How.FIRST_READY:
            return _pop_first_ready(call)
        if call.command.how is How.ALL_OR_NONE:
            return _set_all_or_none(call)
        if call.command.how is How.CARRY:
            return await _move(call)
        return await _read_from_afar(call, heavy)
    except ReplyError as refusal:
        raise NotRun(str(refusal)) from None


async def _move(call: Call) -> Plan:
    name, source, destination, *rest = words = plain_move(call)
    (origin, database), (target, its_database) = call.place(source), call.place(destination)
    is_foreign = await _check_way(call, origin, target, [source] * name.startswith(b"rename"))
    check = None
    if name in TYPES:
        step = _linked(its_database, _CHECK_TYPE, destination, TYPES[name])
        check = Stage(target, [step], 0, {0: None})
    command = Step(database, pack(call.args[0], source, SCRATCH, *call.args[3:]))
    steps = [_linked(database, _BLOCK), command, _linked(database, _GIVE_MOVED)]
    take = Stage(origin, steps, 1, {0: check, 2: check}, is_foreign)
    orphan = msgspec.msgpack.encode(MoveRecord(_NOBODY, call.selected, words, adopted=True))
    terms = [os.urandom(8).hex().encode(), orphan, name, SCRATCH, destination, *rest]
    store = Stage(target, [_linked(its_database, _STORE_MOVED, *terms)], 0, {0: take})
    return Plan(call, [*filter(None, [check]), take, store], lambda replies: replies[-2])


async def _read_from_afar(call: Call, heavy: Collection[bytes]) -> Plan:
    """The plan of a command that is sent copies, with each RESTORE turned into a linked step."""
    far, (server, _) = far_keys(call), home(call)
    is_foreign = {
        origin: await _check_way(call, origin, server, [k for k in far if far[k][0] == origin])
        for origin in {address for address, _ in far.values()}
    }
    copies = {key: Payload(os.urandom(16), 0) for key in far}
    givers = {
        copies[key].dump: Stage(
            address, [_linked(database, _GIVE_COPY, key)], 0, {0: None}, is_foreign[address]
        )
        for key, (address, database) in far.items()
    }
    (part,) = keyed_plan(call, heavy, copies).parts
    last = Stage(part.server, part.steps, part.answer)
    for at, (database, frame) in enumerate(part.steps[: part.answer]):
        _, scratch, *_, dump = arguments(frame)
        if dump in givers:
            last.steps[at] = _linked(database, _TAKE_COPY, scratch, call.command.name)
            last.inputs[at] = givers[dump]
    return Plan(call, [*givers.values(), last], lambda replies: replies[-1])


def _pop_first_ready(call: Call) -> Plan:
    """Once a key was found, a string stands before each later one, and so Redis pops nothing."""
    stages: list[Stage] = []
    for at in call.key_positions():
        server, database = call.place(call.args[at])
        args = with_keys(call.command.keys, call.args, [at, at])
        args[key_positions(call.command.keys, args)[0]] = SCRATCH
        steps = [
            _linked(database, _BEFORE_POP, call.args[at]),
            Step(database, pack(*args)),
            Step(database, pack("UNLINK", SCRATCH)),
        ]
        stages.append(_Pop(server, steps, 1, {0: stages[-1] if stages else None}))
    return Plan(call, [*stages], lambda found: next((r for r in found if not is_null(r)), found[0]))


def _set_all_or_none(call: Call) -> Plan:
    """The later groups are looked at first. Rivals then set the groups in the same order."""
    triples: dict[str, list[Argument]] = {}
    for key, value in zip(call.args[1::2], call.args[2::2], strict=True):
        server, database = call.place(key)
        triples.setdefault(server, []).extend((database, key, value))
    servers = sorted(triples)
    stages: list[Stage] = []
    for mode, group in (("look", servers[1:]), ("set", servers)):
        for server in group:
            step = _linked(0, _SET_IF_FREE, mode, *triples[server])
            stages.append(Stage(server, [step], 0, {0: stages[-1] if stages else None}))

    def merge(replies: list[bytes]) -> bytes:
        if len(set(replies[-len(servers) :])) > 1:
            return error("ERR MSETNX set only some keys, as another was created meanwhile")
        return replies[-1]

    return Plan(call, [*stages], merge)


def _linked(database: int, script: str, *terms: Argument) -> Step:
    return Step(database, pack("EVAL", script, 0, *terms))


async def _check_way(call: Call, origin: str, target: str, keys: list[bytes]) -> bool:
    """Whether dumps need translating. It refuses now, as a transaction that has begun cannot."""
    pairs = (word for key in keys for word in (call.place(key)[1], key))
    server = call.worker.router.admin_backend(origin)
    size, dump = await server.call("EVAL", _SAMPLE, 0, SCRATCH, *pairs)
    if size > call.worker.settings.max_value_size:
        raise crossslot(call, "the values are over max_value_size, too big to send between them")
    return not await is_readable(call, target, dump)
