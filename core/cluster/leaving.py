"""Keeps a late mover from reviving a key, where the copy passes through the mover itself.

MIGRATE reads and writes a key in one step. A mover that reads first and writes later may stall in
between, while the key arrives by another way and a client deletes it. Three rules prevent that:

1. The key is first noted on the source as leaving. From then on nobody sends it with MIGRATE.
2. A mover gets a token on the target, unless the target has the key. Only then does it read the
   key, and it can write only while the token stands. Whoever delivers the key ends the token.
3. The note goes with the original, after the token has ended. So if the key expires or is evicted
   instead, the note tells the next mover to end the token before a client uses that name.
"""

import os
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from core.cluster.hidden import HIDDEN
from core.cluster.pieces import Small, read_small
from core.cluster.replica_wait import Caller
from core.cluster.scratch import (
    LEASES,
    RUN_STEPS,
    SCRATCH_PREFIX,
    CannotHold,
    has_expiring_fields,
    is_unknown_command,
    lifetime,
    spelled,
    sweep_scratch,
)
from core.protocol.resp import Argument, ReplyError, parse_info, parse_keyspace

PURPOSE = b"leaving"
_WHOLE = SCRATCH_PREFIX + b"whole"  # exists only within one script

NOTES = f"""
local hidden = '{HIDDEN.decode()}'
local function note_of(key) return 'leaving:' .. redis.sha1hex(key) end
"""
# The HDEL comes first because a script that has written may go on when memory is full.
_NOTE = f"""{NOTES}
redis.call('select', ARGV[1])
redis.call('hdel', hidden, '')
local present = 0
for at = 2, #ARGV do
  if redis.call('type', ARGV[at]).ok ~= 'none' then
    redis.call('hsetnx', hidden, note_of(ARGV[at]), '')
    present = present + 1
  end
end
return present
"""
_FORGET_NOTES = f"""{NOTES}
for _, database in ipairs(ARGV) do
  redis.call('select', database)
  for _, field in ipairs(redis.call('hkeys', hidden)) do
    if string.find(field, '^leaving:') then redis.call('hdel', hidden, field) end
  end
end
"""
_SCRATCH_OF = f"""{LEASES}
local function scratch_of(key)
  return '{(SCRATCH_PREFIX + PURPOSE).decode()}:' .. redis.sha1hex(key)
end
redis.call('select', ARGV[1])
"""
# Rivals for a small key share the token, so that none waits for another.
_SHARE_TOKENS = f"""{_SCRATCH_OF}
redis.call('hdel', hidden, '')
local tokens = {{}}
for at = 3, #ARGV do
  local scratch, token = scratch_of(ARGV[at]), false
  if redis.call('type', ARGV[at]).ok == 'none' then
    if not lease_of(scratch) then lease(scratch, ARGV[2], 0) end
    token = lease_of(scratch)
  end
  tokens[at - 2] = token
end
return tokens
"""
# It ends with RESTORE, whose event the proxies hide as they do for MIGRATE.
_DELIVER = f"""{_SCRATCH_OF}{RUN_STEPS}
local whole, at, settled, problem = '{_WHOLE.decode()}', 2, {{}}, nil
while at < #ARGV and not problem do
  local key, token, lifetime, count = unpack(ARGV, at, at + 3)
  local is_settled = count == '0' or redis.call('type', key).ok ~= 'none'
  if not is_settled and lease_of(scratch_of(key)) == token then
    problem = run_steps(at + 4, at + 3 + count)
    local payload = not problem and redis.call('dump', whole)
    redis.call('del', whole)
    if payload then redis.call('restore', key, lifetime, payload) end
    is_settled = not problem
  end
  if is_settled then settled[#settled + 1] = key end
  at = at + 4 + count
end
for _, key in ipairs(settled) do discard(scratch_of(key)) end
return problem or settled
"""


class Delivery(NamedTuple):
    """A key that is in neither list has met a rival, and needs another try."""

    settled: list[bytes]  # the target has them, or they are gone: the originals may be dropped
    big: list[bytes]


async def note_leaving(source: Caller, database: int, keys: Sequence[bytes]) -> int:
    """Returns how many of the keys exist."""
    return int(await source("EVAL", _NOTE, 0, database, *keys))


async def deliver_small(
    source: Caller,
    target: Caller,
    databases: tuple[int, int],
    keys: Sequence[bytes],
    require_source: Callable[[], Awaitable[None]],
) -> Delivery:
    """Copy a batch by its contents. `require_source` raises if the source has been deposed."""
    database, to = databases
    await note_leaving(source, database, keys)
    found = await target("EVAL", _SHARE_TOKENS, 0, to, os.urandom(8).hex(), *keys)
    tokens = {key: token for key, token in zip(keys, found, strict=True) if token}
    delivery, unread = Delivery([key for key in keys if key not in tokens], []), list(tokens)
    while unread:
        values = dict(zip(unread, await read_small(source, database, unread), strict=False))
        del unread[: len(values)]
        delivery.big.extend(key for key, value in values.items() if value.steps is None)
        await require_source()
        delivery.settled.extend(await _deliver(target, to, values, tokens))
    return delivery


async def clear_abandoned(target: Caller) -> None:
    await sweep_scratch(target, await _databases(target), PURPOSE)


async def clear_unfinished(source: Caller, target: Caller) -> None:
    """When no key is left to move, or while no mover can take a step."""
    await sweep_scratch(target, await _databases(target), PURPOSE, only_stale=False)
    await source("EVAL", _FORGET_NOTES, 0, *await _databases(source))


async def _deliver(
    target: Caller, database: int, values: dict[bytes, Small], tokens: dict[bytes, bytes]
) -> list[bytes]:
    terms: list[Argument] = []
    for key, (facts, steps) in values.items():
        if steps is not None:
            words = spelled(steps, _WHOLE)
            terms += (key, tokens[key], lifetime(facts), len(words), *words)
    try:
        return list(await target("EVAL", _DELIVER, 0, database, *terms))
    except ReplyError as error:
        for key, (_, steps) in values.items() if is_unknown_command(error) else ():
            if has_expiring_fields(steps or ()):
                raise CannotHold(key) from None
        raise


async def _databases(server: Caller) -> list[int]:
    return list(parse_keyspace(parse_info(await server("INFO", "keyspace"))))
