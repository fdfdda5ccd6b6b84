"""Copies a big key from one side to another, in pieces under a scratch name."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial

from core.cluster.filling import Check, fill, is_version_clash, translate
from core.cluster.key_watch import KeyWatch
from core.cluster.pieces import Changed, Indivisible, describe, shown_key
from core.cluster.replica_wait import await_replicas
from core.cluster.scratch import Scratch, Taken, sweep_scratch
from core.protocol.resp import ReplyError
from workers.control.data.sides import Key, Side
from workers.control.errors import Refused
from workers.control.servers import values

log = logging.getLogger(__name__)

Guard = Callable[[], AbstractAsyncContextManager[object]]  # wraps the step that replaces the key

_PURPOSE = b"copy"
_RIVAL_SECONDS = 70  # longer than any lease
_POLL_SECONDS = 0.1
_REPLICA_SECONDS = 0.5


class BigCopy:
    """`check` runs before each piece, and raises to stop the copy."""

    def __init__(self, source: Side, target: Side, key: Key, check: Check | None = None) -> None:
        self._source = source
        self._target = target
        self._key = key
        self._check = check

    async def copy(self, guard: Guard = nullcontext) -> str:
        """For a key that should not change meanwhile. Returns why it went whole, if it did."""
        (value,) = (await self._source.facts([self._key])).values()
        try:
            # A hash changes as its fields expire, and they expire in the copy as well.
            await self.copy_in_pieces(guard, is_watched=value.kind != b"hash")
        except (Changed, Indivisible) as cause:
            async with guard():
                # It may have expired, or have become small.
                if await self._source.copy_to(self._target, [self._key]):
                    await self._copy_whole()
                    return self._warn(cause)
        return ""

    async def copy_in_pieces(self, guard: Guard, is_watched: bool = True) -> None:
        """Raises Changed or Indivisible, and then leaves the target as it was."""
        (server, database), name = self._source.place(self._key), self._key.name
        watch = KeyWatch(server.call, database, name)

        async def check() -> None:
            if is_watched:
                await watch.glance()
            if self._check:
                await self._check()

        async with _building(self._target, self._key) as scratch:
            if is_watched:
                await watch.begin()
            await fill(scratch, server.call, database, name, check)
            async with guard():
                (facts,) = await describe(server.call, database, [name])
                if is_watched:
                    await watch.end()
                await scratch.finish(facts, replace=True)

    async def _copy_whole(self) -> None:
        source, target, key = self._source, self._target, self._key
        (giver, database), (taker, _) = source.place(key), target.place(key)
        value = await values.read_whole(giver, (database, key.name), source.bearing)
        try:
            await target.write({key: value})
        except ReplyError as error:
            if not is_version_clash(error):
                raise
            async with _building(source, key) as original, _building(target, key) as copy:
                with source.bearing(giver, value.weight), target.bearing(taker, value.weight):
                    dump = await translate(
                        value.data, database, giver.call, original, taker.call, copy
                    )
            await target.write({key: value._replace(data=dump)})

    def _warn(self, cause: ReplyError) -> str:
        text = str(cause).removeprefix("ERR ")
        if isinstance(cause, Changed):
            text += ", although no proxy wrote it, so it was copied whole"
        log.warning("%s", text)
        return text


async def drop_leftovers(side: Side) -> None:
    """The scratch keys of config servers that died while they copied."""
    for master in side.topology.masters:
        await sweep_scratch(side.server(master).call, await side.sizes(master), _PURPOSE)


@contextlib.asynccontextmanager
async def _building(side: Side, key: Key) -> AsyncIterator[Scratch]:
    server, database = side.place(key)
    confirm = partial(_reach_replicas, side, server.address)
    scratch = Scratch(server.call, database, key.name, _PURPOSE, confirm)
    for _ in range(int(_RIVAL_SECONDS / _POLL_SECONDS)):
        if await scratch.take(replace=True) is Taken.YES:
            break
        await asyncio.sleep(_POLL_SECONDS)
    else:
        raise Refused(f"another job is copying the key {shown_key(key.name)} to {server.address}")
    try:
        yield scratch
    finally:
        with contextlib.suppress(ReplyError):
            await scratch.abandon()


async def _reach_replicas(side: Side, master: str) -> None:
    """A replica that lags slows the copy down, but does not stop it."""
    replicas = {name: side.server(name).call for name in side.topology.replicas.get(master, ())}
    with contextlib.suppress(ReplyError):
        await await_replicas(
            side.server(master).call, master, replicas, _REPLICA_SECONDS, advance_mark=False
        )
