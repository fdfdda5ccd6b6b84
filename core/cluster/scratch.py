"""Builds a key from its pieces under a scratch name, and then gives it its own.

The scratch key's field in HIDDEN holds its owner's token, which every write checks. So whoever
changes or deletes that field knows that the former owner can do nothing more, however late it is.
"""

import hashlib
import os
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from enum import Enum
from typing import Any

from core.cluster.hidden import HIDDEN, SCRATCH_FIELD
from core.cluster.pieces import MEASURE, Changed, Facts, Piece, shown_key
from core.cluster.replica_wait import Caller
from core.cluster.slots import RESERVED_PREFIX
from core.cluster.stream_steps import OPTIONAL, Step
from core.protocol.resp import Argument, ReplyError

SCRATCH_PREFIX = RESERVED_PREFIX + b"pieces:"
# Messages on the channels of keyspace events. What comes between the two is the proxy's own doing.
MUTE, UNMUTE = RESERVED_PREFIX + b"mute", RESERVED_PREFIX + b"unmute"
_LEASE_MILLISECONDS = 2000
_LONGEST_LEASE_MILLISECONDS = 64_000
# A last resort, since a server that expires a big key stalls unless it frees lazily.
_EXPIRY_MILLISECONDS = 600_000
_UNCONFIRMED_BYTES = 4 * 2**20
_DATABASES_A_CALL = 128

# A field holds the token, when its lease ends, and how long a lease is.
LEASES = f"""
local hidden, time = '{HIDDEN.decode()}', redis.call('time')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function field_of(scratch) return '{SCRATCH_FIELD.decode()}' .. scratch end
local function lease_of(scratch)
  local value = redis.call('hget', hidden, field_of(scratch)) or ''
  local token, ends, length = string.match(value, '^(%x+) (%d+) (%d+)$')
  return token, tonumber(ends or 0), tonumber(length or 0)
end
local function lease(scratch, token, length)
  local value = string.format('%s %.0f %.0f', token, now + length, length)
  redis.call('hset', hidden, field_of(scratch), value)
end
local function discard(scratch)
  redis.call('unlink', scratch)
  redis.call('hdel', hidden, field_of(scratch))
end
"""
# Runs ARGV[at] to ARGV[last], as `spelled` makes them. Returns the first error, if any.
RUN_STEPS = """
local function run_steps(at, last)
  while at <= last do
    local count = tonumber(ARGV[at])
    local reply = redis.pcall(unpack(ARGV, at + 1, at + math.abs(count)))
    if count > 0 and type(reply) == 'table' and reply.err then return reply end
    at = at + math.abs(count) + 1
  end
end
"""
# For a script that begins its arguments with `Scratch.terms`.
OWNED = f"""{LEASES}
local scratch, token = ARGV[2], ARGV[3]
redis.call('select', ARGV[1])
local owner, _, lease_length = lease_of(scratch)
if owner ~= token or redis.call('exists', scratch) ~= tonumber(ARGV[4]) then return 'lost' end
local function release() discard(scratch) end
"""
_TAKE = f"""{LEASES}
local scratch, token, key, replace = unpack(ARGV, 2, 5)
redis.call('select', ARGV[1])
if replace == '0' and redis.call('exists', key) == 1 then return 'needless' end
local _, ends, length = lease_of(scratch)
if now < ends and ends <= now + length then return 'busy' end
redis.call('unlink', scratch)
-- Rivals that each need longer than a lease for one piece must not take turns for ever.
length = math.min(math.max(2 * length, {_LEASE_MILLISECONDS}), {_LONGEST_LEASE_MILLISECONDS})
lease(scratch, token, length)
return 'yes'
"""
# The steps come first, because a script that has written may go on when memory is full.
_WRITE = f"""{OWNED}{RUN_STEPS}
local problem = run_steps(5, #ARGV)
if problem then
  release()
  return problem
end
lease(scratch, token, lease_length)
return redis.call('pexpire', scratch, {_EXPIRY_MILLISECONDS})
"""
_FINISH = f"""{OWNED}{MEASURE}
local key, kind, length, lifetime, replace, quiet = unpack(ARGV, 5, 10)
local function mark_events(marker)
  for _, event in ipairs(quiet == '1' and {{'new', 'rename_to'}} or {{}}) do
    redis.pcall('publish', '__keyevent@' .. ARGV[1] .. '__:' .. event, marker)
  end
  if quiet == '1' then redis.pcall('publish', '__keyspace@' .. ARGV[1] .. '__:' .. key, marker) end
end
local outcome = 'done'
if redis.call('type', scratch).ok ~= kind then
  outcome = 'changed'
elseif length ~= '-1' and length_of(kind, scratch) ~= tonumber(length) then
  outcome = 'changed'
elseif replace == '0' and redis.call('exists', key) == 1 then
  outcome = 'needless'
else
  redis.call('persist', scratch)
  if lifetime ~= '0' then redis.call('pexpire', scratch, lifetime) end
  redis.call('unlink', key)  -- RENAME would free it at once
  mark_events('{MUTE.decode()}')
  redis.call('rename', scratch, key)
  mark_events('{UNMUTE.decode()}')
end
release()
return outcome
"""
_ABANDON = f"""{LEASES}
redis.call('select', ARGV[1])
if lease_of(ARGV[2]) == ARGV[3] then discard(ARGV[2]) end
"""
_SWEEP = f"""{LEASES}
local prefix = field_of(ARGV[1])
for at = 3, #ARGV do
  redis.call('select', ARGV[at])
  for _, field in ipairs(redis.call('hkeys', hidden)) do
    if string.sub(field, 1, #prefix) == prefix then
      local scratch = string.sub(field, #field_of('') + 1)
      if ARGV[2] == '0' or select(2, lease_of(scratch)) < now then discard(scratch) end
    end
  end
end
"""


class Taken(Enum):
    YES = b"yes"
    BUSY = b"busy"  # a rival is at work on it
    NEEDLESS = b"needless"  # the key exists, and is not to be replaced


class Lost(ReplyError):
    """A rival has taken the scratch key over, or it was swept, flushed or evicted."""

    def __init__(self, key: bytes) -> None:
        super().__init__(f"ERR the unfinished copy of the key {shown_key(key)} is gone")


class CannotHold(ReplyError):
    def __init__(self, key: bytes) -> None:
        super().__init__(
            f"ERR the hash {shown_key(key)} has fields with a TTL, which the target cannot hold"
        )


class Scratch:
    """One attempt at one copy. Rivals with the same `purpose` meet under the same name.

    `confirm` awaits the target's replicas, so that the pieces do not pile up in their buffers.
    """

    def __init__(
        self,
        target: Caller,
        database: int,
        key: bytes,
        purpose: bytes,
        confirm: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self.name = scratch_name(purpose, key)
        self.token = os.urandom(8).hex()
        self._target = target
        self._database = database
        self._key = key
        self._confirm = confirm
        self._exists = 0
        self._has_expiring_fields = False
        self._unconfirmed = 0
        self._string_bytes = 0

    @property
    def terms(self) -> tuple[Argument, ...]:
        return (self._database, self.name, self.token, self._exists)

    async def take(self, replace: bool = False) -> Taken:
        terms = (*self.terms[:3], self._key, int(replace))
        return Taken(await self._target("EVAL", _TAKE, 0, *terms))

    async def write(self, piece: Piece) -> None:
        """An empty piece only renews the lease."""
        self._has_expiring_fields |= has_expiring_fields(piece.steps)
        words = spelled(self._placed(piece) if piece.string_length else piece.steps, self.name)
        try:
            self._exists = await self._run(_WRITE, *words)
        except ReplyError as error:
            if self._has_expiring_fields and is_unknown_command(error):
                raise CannotHold(self._key) from None
            if type(error) is ReplyError:  # the server's own
                raise ReplyError(f"{error} (in a piece of {shown_key(self._key)})") from None
            raise
        self._unconfirmed += piece.size + 8 * len(words)
        if self._confirm and self._unconfirmed >= _UNCONFIRMED_BYTES:
            self._unconfirmed = 0
            await self._confirm()

    async def finish(self, facts: Facts, replace: bool = False, quiet: bool = False) -> bool:
        """`facts` are the original's, as of now. False if the key exists and is not replaced.

        With `quiet`, proxies hide the events of the renaming.
        """
        if self._string_bytes not in (0, facts.length):
            raise Changed(self._key)
        length = -1 if self._has_expiring_fields else facts.length
        terms = (self._key, facts.kind, length, lifetime(facts), int(replace), int(quiet))
        outcome = await self._run(_FINISH, *terms)
        if outcome == b"changed":
            raise Changed(self._key)
        return bool(outcome == b"done")

    async def abandon(self) -> None:
        await self._target("EVAL", _ABANDON, 0, *self.terms[:3])

    def _placed(self, piece: Piece) -> list[Step]:
        """A string gets its room once. APPEND would copy all of it whenever it outgrew that."""
        steps: list[Step] = [] if self._exists else [(b"SETRANGE", piece.string_length - 1, b"\0")]
        for _, part in piece.steps:
            assert isinstance(part, bytes)
            steps.append((b"SETRANGE", self._string_bytes, part))
            self._string_bytes += len(part)
        return steps

    async def _run(self, script: str, *args: Argument) -> Any:
        outcome = await self._target("EVAL", script, 0, *self.terms, *args)
        if outcome == b"lost":
            raise Lost(self._key)
        return outcome


async def sweep_scratch(
    server: Caller, databases: Iterable[int], purpose: bytes = b"", only_stale: bool = True
) -> None:
    """Drop the scratch keys whose leases have run out, or all of them."""
    numbers, prefix = list(databases), SCRATCH_PREFIX + (purpose and purpose + b":")
    for at in range(0, len(numbers), _DATABASES_A_CALL):
        await server(
            "EVAL", _SWEEP, 0, prefix, int(only_stale), *numbers[at : at + _DATABASES_A_CALL]
        )


def scratch_name(purpose: bytes, key: bytes) -> bytes:
    digest = hashlib.sha1(key, usedforsecurity=False).hexdigest()
    return b"%b%b:%b" % (SCRATCH_PREFIX, purpose, digest.encode())


def lifetime(facts: Facts) -> int:
    """As RESTORE takes it: 0 is for ever."""
    return max(facts.milliseconds, 1) if facts.milliseconds >= 0 else 0


def has_expiring_fields(steps: Sequence[Step]) -> bool:
    return any(step[0] == b"HPEXPIREAT" for step in steps)


def is_unknown_command(error: ReplyError) -> bool:
    return "Unknown" in str(error) and "command called from" in str(error)


def commands(steps: Sequence[Step], key: bytes) -> Iterator[tuple[bool, Step]]:
    """Each step as a command on `key`, and whether a server may refuse it."""
    for step in steps:
        assert isinstance(step[0], bytes)
        name = step[0].removeprefix(OPTIONAL)
        place = 2 if name == b"XGROUP" else 1
        yield name != step[0], (name, *step[1:place], key, *step[place:])


def spelled(steps: Sequence[Step], key: bytes) -> list[Argument]:
    """The arguments of RUN_STEPS."""
    words: list[Argument] = []
    for is_optional, command in commands(steps, key):
        words += (-len(command) if is_optional else len(command), *command)
    return words
