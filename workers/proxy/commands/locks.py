"""Keeps transactions that use WATCH from seeing or missing half of one another.

One that spans groups locks the keys that it watches or writes while it commits. Its rivals meet
the locks in three places. Another such transaction waits for them. WATCH waits until a commit that
writes the key is whole. A transaction within one group takes no lock, but fails as after a change.

A lock is a field of the journal that lists its holders, each with a time, a mode and a token.
"""

import os
import random
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager

from core.resp import ReplyError, decode, pack
from core.slots import RESERVED_PREFIX
from workers.proxy.commands.journal import PRELUDE
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Future, sleep
from workers.proxy.servers.link import Link
from workers.proxy.services import Services

Key = tuple[int, bytes]  # with its database
Keys = Mapping[str, set[Key]]  # by server

_LOCK_MILLISECONDS = 2000  # after which its holder counts as dead

# Modes: r for a key that is only watched, w for one that is only written, x for both.
_HOLDERS = f"""{PRELUDE}
redis.call('select', 0)
local function holders(field)
  local found = {{}}
  for entry in string.gmatch(redis.call('hget', journal, field) or '', '[^,]+') do
    local mode, token = string.match(entry, ' (%a) (%x+)$')
    if token and age(entry) < {_LOCK_MILLISECONDS} then
      found[#found + 1] = {{entry = entry, mode = mode, token = token}}
    end
  end
  return found
end
local function trip(field)
  redis.call('set', '{RESERVED_PREFIX.decode()}' .. field, '')
  redis.call('del', '{RESERVED_PREFIX.decode()}' .. field)
end
"""
_LOCK = f"""{_HOLDERS}
local values = {{}}
for at = 2, #ARGV, 2 do
  local mode = ARGV[at + 1]
  values[at] = stamped(mode .. ' ' .. ARGV[1])
  for _, holder in ipairs(holders(ARGV[at])) do
    if mode == 'x' or mode ~= holder.mode then return 0 end
    values[at] = values[at] .. ',' .. holder.entry
  end
end
for at = 2, #ARGV, 2 do
  redis.call('hset', journal, ARGV[at], values[at])
  if ARGV[at + 1] ~= 'r' then trip(ARGV[at]) end
end
return 1
"""
_UNLOCK = f"""{_HOLDERS}
for at = 2, #ARGV, 2 do
  local others = {{}}
  for _, holder in ipairs(holders(ARGV[at])) do
    if holder.token ~= ARGV[1] then others[#others + 1] = holder.entry end
  end
  if #others == 0 then
    redis.call('hdel', journal, ARGV[at])
  else
    redis.call('hset', journal, ARGV[at], table.concat(others, ','))
  end
end
"""
_WRITERS = f"""{_HOLDERS}
local tokens = {{}}
if not redis.call('memory', 'usage', journal) then return tokens end  -- counts as no miss
for at = 2, #ARGV do
  for _, holder in ipairs(holders(ARGV[at])) do
    if holder.mode ~= 'r' then
      tokens[#tokens + 1] = holder.token
      if ARGV[1] == 'trip' then trip(ARGV[at]) end
    end
  end
end
return tokens
"""


def has_rivals(proxy: Services) -> bool:
    return len(proxy.router.topology.masters) > 1


@asynccontextmanager
async def locked(proxy: Services, watched: Keys, written: Keys) -> AsyncIterator[None]:
    """Server by server, always in the same order, so that of two rivals one gets through."""
    token, deadline = os.urandom(8).hex(), proxy.loop.now + int(proxy.dialer.timeout * SECOND)
    asked: dict[str, list[bytes]] = {}
    try:
        for address in sorted(watched.keys() | written.keys()):
            words = asked[address] = _modes(
                watched.get(address, set()), written.get(address, set())
            )
            while not await proxy.router.tools(address).call("EVAL", _LOCK, 0, token, *words):
                if proxy.loop.now > deadline:
                    raise ReplyError("TRYAGAIN other transactions keep its keys busy")
                await _pause(proxy)
        yield
    finally:
        releases = [
            proxy.router.tools(address).ask(pack("EVAL", _UNLOCK, 0, token, *words))
            for address, words in asked.items()
        ]
        for release in releases:
            await release


def ask_for_writers(link: Link, keys: Iterable[Key]) -> Future[bytes]:
    return link.ask(pack("EVAL", _WRITERS, 0, "look", *map(_field, keys)))


async def outwait(proxy: Services, link: Link, keys: list[Key], answer: Future[bytes]) -> None:
    """Until those in `ask_for_writers`' answer have finished. Later ones will fail the WATCH."""
    writers = set(decode(await answer))
    while writers:
        await _pause(proxy)
        writers &= set(decode(await ask_for_writers(link, keys)))


def fail_watch_if_locked(link: Link, keys: Iterable[Key]) -> None:
    """From now until EXEC, a lock for writing one of the keys counts as a change of it."""
    fields = list(map(_field, keys))
    link.ask(pack("SELECT", 0))
    link.ask(pack("WATCH", *(RESERVED_PREFIX + field for field in fields)))
    link.ask(pack("EVAL", _WRITERS, 0, "trip", *fields))


def _field(key: Key) -> bytes:
    return b"lock:%d:%b" % key


def _modes(watched: set[Key], written: set[Key]) -> list[bytes]:
    modes = dict.fromkeys(watched, b"r") | dict.fromkeys(written, b"w")
    modes |= dict.fromkeys(watched & written, b"x")
    return [word for key, mode in modes.items() for word in (_field(key), mode)]


async def _pause(proxy: Services) -> None:
    await sleep(proxy.loop, random.uniform(0.001, 0.004))
