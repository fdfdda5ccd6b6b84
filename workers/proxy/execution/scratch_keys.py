"""The scratch keys in which a worker builds values from other groups.

Each has a field `building:TOKEN` in its server's journal, by which any proxy finds and drops it
if its worker has died.
"""

import contextlib
import os
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

from core.cluster.filling import translate
from core.cluster.key_watch import KeyWatch
from core.cluster.replica_wait import Caller, await_replicas
from core.cluster.scratch import LEASES, Lost, Scratch, Taken, sweep_scratch
from core.protocol.resp import Argument, ReplyError, decode, pack
from workers.proxy.context import WorkerContext
from workers.proxy.execution.journal import LASTING, erase, patience
from workers.proxy.routing.mover import replicas_of
from workers.proxy.runtime.tasks import Task, any_of

_NOTE = f"""{LASTING}
redis.call('select', 0)
redis.call('hset', journal, ARGV[1], lasting(ARGV[2] .. ' ' .. ARGV[3]))
"""
_DROP_ABANDONED = f"""{LASTING}{LEASES}
for _, entry in ipairs(entries('building')) do
  local database, scratch = string.match(entry[3], '^(%d+) (.*)')
  redis.call('select', database)
  if math.min(entry[2], now - select(2, lease_of(scratch))) > tonumber(ARGV[1]) then
    discard(scratch)
    redis.call('select', 0)
    redis.call('hdel', journal, 'building:' .. entry[1])
  end
end
"""
_REPLICA_SECONDS = 0.5


def for_pieces(worker: WorkerContext, address: str) -> Caller:
    return worker.router.admin_backend(address, "pieces across").call


@contextlib.asynccontextmanager
async def building(
    worker: WorkerContext, address: str, database: int, key: bytes, name: bytes = b""
) -> AsyncIterator[Scratch]:
    """Whoever has been building `key` under the same `name` can do nothing more."""
    server, purpose = for_pieces(worker, address), b"across-" + (name or new_id())
    scratch = Scratch(server, database, key, purpose, partial(reach_replicas, worker, address))
    note = b"building:" + scratch.token.encode()
    await server("EVAL", _NOTE, 0, note, database, scratch.name)
    try:
        if name:
            await sweep_scratch(server, [database], purpose, only_stale=False)
        if await scratch.take(replace=True) is not Taken.YES:
            raise Lost(key)
        yield scratch
    finally:
        with contextlib.suppress(ReplyError):  # what is left is dropped later
            await scratch.abandon()
            await erase(worker, address, note)


@contextlib.asynccontextmanager
async def watching(
    worker: WorkerContext, address: str, database: int, key: bytes
) -> AsyncIterator[KeyWatch]:
    link = await worker.links.take(address, 2, worker.router.layout.client_database(database))

    async def call(*args: Argument) -> Any:
        return decode(await link.ask(pack(*args)))

    try:
        watch = KeyWatch(call, database, key)
        await watch.begin()
        yield watch
    finally:
        worker.links.give_back(link, pack("UNWATCH"))


async def translated(
    worker: WorkerContext, origin: str, target: str, key: bytes, dump: bytes
) -> bytes:
    """A dump that only `origin` reads, in the format of `target`. `key` names it in errors."""
    source, taker = for_pieces(worker, origin), for_pieces(worker, target)
    async with (
        building(worker, origin, 0, key) as original,
        building(worker, target, 0, key) as copy,
    ):
        return await translate(dump, 0, source, original, taker, copy)


async def reach_replicas(worker: WorkerContext, address: str) -> None:
    """A replica that lags slows the copy down, but does not stop it."""
    if replicas := replicas_of(worker.router, address):
        master = worker.router.admin_backend(address, "pieces across, replicas").call
        waiting = Task(worker.loop, await_replicas(master, address, replicas, _REPLICA_SECONDS))
        await any_of(worker.loop, [waiting], _REPLICA_SECONDS)


async def drop_abandoned(worker: WorkerContext, address: str) -> None:
    limit = int(1000 * patience(worker))
    await worker.router.admin_backend(address).call("EVAL", _DROP_ABANDONED, 0, limit)


def new_id() -> bytes:
    return os.urandom(8).hex().encode()
