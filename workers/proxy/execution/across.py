"""Commands whose keys are in several groups. docs/one-redis.md states what each way promises."""

from itertools import groupby

from core.cluster.filling import is_version_clash
from core.cluster.pieces import Indivisible
from core.cluster.scratch import CannotHold
from core.commands.command import How
from core.commands.keys import with_keys
from core.commands.table import wrong_arity
from core.protocol.resp import ReplyError, decode, is_null, pack, text
from workers.proxy.execution.batches import run_plan
from workers.proxy.execution.big_copy import copy_in_pieces
from workers.proxy.execution.call import Call
from workers.proxy.execution.claims import crossslot, reaches_further
from workers.proxy.execution.cross_group_move import move_across
from workers.proxy.execution.plans import (
    SCRATCH,
    Payload,
    heavy_keys,
    home,
    keyed_plan,
    written_keys,
)
from workers.proxy.execution.scratch_keys import translated
from workers.proxy.runtime.tasks import Future

_DUMP = """
local found, room = {}, tonumber(ARGV[1])
for at = 2, #ARGV, 2 do
  redis.call('select', ARGV[at])
  local dump = redis.call('dump', ARGV[at + 1])
  room = room - (dump and #dump or 0)
  if room < 0 then return false end
  found[#found + 1] = {redis.call('pttl', ARGV[at + 1]), dump}
end
return found
"""
_TRY_RESTORE = """
local outcome = redis.pcall('restore', ARGV[1], 0, ARGV[2], 'replace')
redis.call('unlink', ARGV[1])
return outcome
"""
_TAKE_BACK = """
local taken = {}
for at = 1, #ARGV, 3 do
  redis.call('select', ARGV[at])
  if redis.pcall('get', ARGV[at + 1]) == ARGV[at + 2] then
    redis.call('del', ARGV[at + 1])
    taken[#taken + 1] = ARGV[at + 1]
  end
end
return taken
"""


async def run_across(call: Call) -> bytes:
    way = _WAYS.get(call.command.how, _read_from_afar)
    return await way(call)


async def _read_from_afar(call: Call) -> bytes:
    """Copies of the keys that it only reads are sent along to where it runs."""
    server, _ = home(call)
    far = far_keys(call)
    if call.command.name == "copy" and (reply := await copy_in_pieces(call)):
        return reply
    brought = await _fetch_copies(call, far)
    for key, payload in brought.items():
        if payload and not await is_readable(call, server, payload.dump):
            try:
                dump = await translated(call.worker, far[key][0], server, key, payload.dump)
            except (CannotHold, Indivisible):
                why = f"their servers' versions differ too much for the value of {text(key[:64])}"
                raise crossslot(call, why) from None
            brought[key] = payload._replace(dump=dump)
    return await run_plan(call, keyed_plan(call, await heavy_keys([call]), brought))


def far_keys(call: Call) -> dict[bytes, tuple[str, int]]:
    """The places of those in other groups than the command's. Raises if copies will not do."""
    server, _ = home(call)
    far = {key: call.place(key) for key in call.key_names() if call.place(key)[0] != server}
    if reaches_further(call) or call.hidden_keys or far.keys() & set(written_keys(call)):
        raise crossslot(call, f"{call.command.name.upper()} needs them in one")
    return far


async def _fetch_copies(
    call: Call, places: dict[bytes, tuple[str, int]]
) -> dict[bytes, Payload | None]:
    """Each server's as of one moment, and no more from each than one value may weigh."""
    shares: dict[str, list[bytes]] = {}
    for key, (address, _) in places.items():
        shares.setdefault(address, []).append(key)
    answers = []
    for address, keys in shares.items():
        pairs = (word for key in keys for word in (places[key][1], key))
        frame = pack("EVAL", _DUMP, 0, call.worker.settings.max_value_size, *pairs)
        answers.append(call.worker.router.admin_backend(address).ask(frame))
    copies = {}
    for keys, answer in zip(shares.values(), answers, strict=True):
        if (found := decode(await answer)) is None:
            raise crossslot(
                call, "the values are over max_value_size, too big to send between them"
            )
        for key, (milliseconds, dump) in zip(keys, found, strict=True):
            copies[key] = dump and Payload(dump, 0 if milliseconds < 0 else max(milliseconds, 1))
    return copies


async def is_readable(call: Call, server: str, dump: bytes) -> bool:
    """A RESTORE that fails in a MULTI would let the command go on without that key."""
    kind = (server, call.worker.router.changes, dump[:1], dump[-10:-8])  # its type and RDB version
    if kind not in call.worker.readable_dumps:
        try:
            await call.worker.router.admin_backend(server).call(
                "EVAL", _TRY_RESTORE, 0, SCRATCH, dump
            )
        except ReplyError as error:
            if is_version_clash(error):
                return False
            raise
        call.worker.readable_dumps.add(kind)
    return True


async def _take_from_first_ready(call: Call) -> bytes:
    reply = b""
    for _, run in groupby(call.key_positions(), lambda at: call.place(call.args[at])[0]):
        args = with_keys(call.command.keys, call.args, list(run))
        if not call.command.accepts(len(args)):  # nothing follows the keys
            raise ReplyError("ERR syntax error")
        attempt = call.rewritten(args)
        if not is_null(reply := await run_plan(call, keyed_plan(attempt))):
            break
    return reply


async def _read_streams(call: Call) -> bytes:
    plan = keyed_plan(call)
    if call.command.is_write and len(plan.parts) > 1:
        # An error in one stream must come before entries of another count as delivered.
        for answer in [_check_stream(call, at) for at in call.key_positions()]:
            if SCRATCH not in (reply := await answer):
                return reply
    return await run_plan(call, plan)


def _check_stream(call: Call, at: int) -> Future[bytes]:
    """Redis checks every stream before it reads any, and the last of these two does not exist."""
    *start, key, entry_id = with_keys(call.command.keys, call.args, [at])
    server, database = call.place(key)
    frame = pack(*start, key, SCRATCH, entry_id, ">")
    return call.client.lane.by_address[server].ask(frame, database)


async def _set_all_or_none(call: Call) -> bytes:
    """Group by group, always in the same order, so that of two rivals only one gets through."""
    if len(call.args) % 2 == 0:
        raise wrong_arity(call.command.name)
    if decode(await run_plan(call, keyed_plan(call.rewritten([b"EXISTS", *call.key_names()])))):
        return b":0\r\n"

    def master(at: int) -> str:
        return call.place(call.args[at])[0]

    done: list[Call] = []
    for _, run in groupby(sorted(call.key_positions(), key=master), master):
        share = call.rewritten(with_keys(call.command.keys, call.args, list(run)))
        try:
            reply = await run_plan(call, keyed_plan(share))
        except ReplyError as error:
            reply = error.reply
        if reply != b":1\r\n":
            for earlier in done:
                await _take_back(earlier)
            return reply
        done.append(share)
    return b":1\r\n"


async def _take_back(share: Call) -> None:
    values = dict(zip(share.args[1::2], share.args[2::2], strict=True))
    triples = (word for key, value in values.items() for word in (share.place(key)[1], key, value))
    server = share.worker.router.admin_backend(home(share)[0])
    if taken := await server.call("EVAL", _TAKE_BACK, 0, *triples):
        share.rewritten([b"DEL", *taken]).announce(share.encode(len(taken)))


_WAYS = {
    How.CARRY: move_across,
    How.FIRST_READY: _take_from_first_ready,
    How.STREAM: _read_streams,
    How.ALL_OR_NONE: _set_all_or_none,
}
