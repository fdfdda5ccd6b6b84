"""Short-lived records of work across groups, in one hidden hash in each master's database 0.

A field is a kind, a colon and a name. Its value begins with the server's time when it was written,
and a blank. The hash exists only while such work is under way.
"""

import os
import random
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from core.key_move import in_database
from core.resp import ReplyError, pack
from core.slots import RESERVED_PREFIX
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import sleep
from workers.proxy.services import Services

JOURNAL = RESERVED_PREFIX + b"journal:1"  # the number is the format's version

PRELUDE = f"""
local journal = '{JOURNAL.decode()}'
local clock = redis.call('time')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local function age(value) return now - tonumber(string.match(value, '^%d+')) end
local function stamped(value) return string.format('%.0f ', now) .. value end
"""
_LOCK = f"""{PRELUDE}
redis.call('select', 0)
for at = 3, #ARGV do
  local held = redis.call('hget', journal, ARGV[at])
  if held and age(held) < tonumber(ARGV[2]) then return 0 end
end
for at = 3, #ARGV do redis.call('hset', journal, ARGV[at], stamped(ARGV[1])) end
return 1
"""
_UNLOCK = f"""{PRELUDE}
redis.call('select', 0)
for at = 2, #ARGV do
  local held = redis.call('hget', journal, ARGV[at])
  if held and string.match(held, ' (.*)') == ARGV[1] then redis.call('hdel', journal, ARGV[at]) end
end
"""
_LOCK_MILLISECONDS = 2000  # after which its holder counts as dead


@asynccontextmanager
async def locked(
    proxy: Services, keys: Mapping[str, list[tuple[int, bytes]]]
) -> AsyncIterator[None]:
    """Keep other transactions that watch these keys in several groups from committing meanwhile."""
    token, deadline = os.urandom(8).hex(), proxy.loop.now + int(proxy.dialer.timeout * SECOND)
    fields = {address: [b"lock:%d:%b" % key for key in keys[address]] for address in sorted(keys)}
    try:
        for address, names in fields.items():
            server = proxy.router.tools(address)
            while not await server.call("EVAL", _LOCK, 0, token, _LOCK_MILLISECONDS, *names):
                if proxy.loop.now > deadline:
                    raise ReplyError("TRYAGAIN other transactions keep the watched keys busy")
                await sleep(proxy.loop, random.uniform(0.001, 0.004))
        yield
    finally:
        releases = [
            proxy.router.tools(address).ask(pack("EVAL", _UNLOCK, 0, token, *names))
            for address, names in fields.items()
        ]
        for release in releases:
            await release


async def erase(proxy: Services, address: str, *fields: bytes) -> None:
    await proxy.router.tools(address).call(*in_database(0, "HDEL", JOURNAL, *fields))
