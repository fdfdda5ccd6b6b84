"""Notices whether a key is written while it is read in pieces."""

from typing import Any

from core.cluster.pieces import Changed
from core.cluster.replica_wait import Caller
from core.protocol.resp import Argument, ReplyError

# WATCH overlooks what is done to a stream's groups.
_GROUPS = """
redis.call('select', ARGV[1])
local key, found = ARGV[2], {}
if redis.call('type', key).ok ~= 'stream' then return found end
for _, group in ipairs(redis.call('xinfo', 'groups', key)) do
  found[#found + 1] = group
  for _, consumer in ipairs(redis.call('xinfo', 'consumers', key, group[2])) do
    found[#found + 1] = {consumer[2], consumer[4]}  -- its name, and how many it has pending
  end
end
return found
"""
_PIECES_A_LOOK = 16


class KeyWatch:
    """Nobody else may use `connection` meanwhile. It is left in the key's database."""

    def __init__(self, connection: Caller, database: int, key: bytes) -> None:
        self._call = connection
        self._database = database
        self._key = key
        self._before: object = None
        self._pieces = 0

    async def begin(self) -> None:
        await self._call("UNWATCH")
        self._before = await self._unwatched()
        await self._call("SELECT", self._database)
        await self._call("WATCH", self._key)

    async def glance(self) -> None:
        """For each piece. It may raise Changed early, to save work; only `end` is sure."""
        self._pieces += 1
        if self._pieces % _PIECES_A_LOOK:
            return
        try:
            report = await self._call("CLIENT", "INFO")
        except ReplyError:
            return  # Redis 6.0 lacks it
        if b"d" in report.partition(b" flags=")[2].split()[0]:
            raise Changed(self._key)

    async def end(self, *command: Argument) -> Any:
        """Raises Changed, or runs the command, if there is one, before the key can change."""
        if await self._unwatched() != self._before:
            raise Changed(self._key)
        await self._call("MULTI")
        if command:
            try:
                await self._call(*command)
            except ReplyError:  # a full server queues nothing
                await self._call("DISCARD")
                raise Changed(self._key) from None
        if (replies := await self._call("EXEC")) is None:
            raise Changed(self._key)
        if replies and isinstance(replies[0], Exception):
            raise ReplyError(str(replies[0]))
        return replies[0] if replies else None

    async def _unwatched(self) -> object:
        """A connection that was opened anew has another id, and watches nothing."""
        groups = await self._call("EVAL", _GROUPS, 0, self._database, self._key)
        return groups, await self._call("CLIENT", "ID")
