"""The round in which a proxy looks at every master's journal, and finishes what others have left.

One worker of each proxy does it, and for a while any worker that has given a transaction up.
"""

import logging
import random
from collections.abc import Awaitable, Callable
from typing import NoReturn

import msgspec

from core.cluster.journal import FIND_JOURNAL, RECORD_PREFIX
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError, checked, pack, text
from workers.proxy.clients.gate import Claim
from workers.proxy.context import WorkerContext
from workers.proxy.execution.batches import WatchFailed
from workers.proxy.execution.journal import PRELUDE, patience, read
from workers.proxy.execution.records import Record, own_records, run_share
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Task, all_of, sleep

log = logging.getLogger(__name__)

# Every field but the mark's. A receipt comes with its value, which changes while it is in use.
_LIST = f"""{PRELUDE}
redis.call('select', 0)
local found = {{}}
for _, field in ipairs(redis.call('hkeys', journal)) do
  if not string.find(field, '^mark:') then
    found[#found + 1] = {{field, string.find(field, '^ran:') and redis.call('hget', journal, field)
                                 or ''}}
  end
end
return found
"""
_DROP = f"""{PRELUDE}
redis.call('select', 0)
for at = 1, #ARGV, 2 do
  if ARGV[at + 1] == '' or redis.call('hget', journal, ARGV[at]) == ARGV[at + 1] then
    redis.call('hdel', journal, ARGV[at])
  end
end
"""
_LEFT_BEHIND = (b"ran:", b"output:")
_ROUND_SECONDS = 1.0
_RECHECK_SECONDS = 60.0  # in case the journal has changed and kept its size
_MAX_FINISHING = 64

_Entry = tuple[bytes, bytes]  # as `_LIST` gives it
RecoverMoves = Callable[[WorkerContext, str], Awaitable[None]]


class Recovery:
    def __init__(self, worker: WorkerContext, recover_moves: RecoverMoves) -> None:
        self._worker = worker
        self._recover_moves = recover_moves
        self._own = own_records(worker)
        self._idle_sizes: dict[str, int] = {}  # by master: of its journal with only the mark
        self._seen: dict[str, dict[_Entry, int]] = {}  # by master: since when each is there
        self._finishing: set[bytes] = set()
        self._last_problem = ""

    async def run(self) -> NoReturn:
        worker, own = self._worker, self._own
        worker.loop.every(_RECHECK_SECONDS, self._idle_sizes.clear)
        while True:
            await sleep(worker.loop, _ROUND_SECONDS)
            own.given_up = {
                f: until for f, until in own.given_up.items() if until > worker.loop.now
            }
            if not (worker.router.ready and (worker.process.is_first or own.given_up)):
                self._seen.clear()
                continue
            masters = worker.router.topology.masters
            self._seen = {address: self._seen.get(address, {}) for address in masters}
            listed: set[str] = set()
            rounds = [Task(worker.loop, self._visit(address, listed)) for address in masters]
            await all_of(worker.loop, rounds, worker.dialer.timeout)
            if listed == set(worker.router.topology.masters):
                self._drop_old_receipts()

    async def _visit(self, address: str, listed: set[str]) -> None:
        entries, now = await self._list(address), self._worker.loop.now
        before = self._seen.get(address, {})
        self._seen[address] = {entry: before.get(entry, now) for entry in entries}
        listed.add(address)
        records = {
            field: before.get((field, value), now)
            for field, value in entries
            if field.startswith(RECORD_PREFIX)
            and ((field, value) in before or field in self._own.given_up)
        }
        if records:
            await self._start_finishing(address, records)
        if any(not field.startswith((RECORD_PREFIX, *_LEFT_BEHIND)) for field, _ in entries):
            await self._recover_moves(self._worker, address)

    async def _list(self, address: str) -> list[_Entry]:
        """Reading the journal counts as a hit, so it is read only if its size has changed."""
        server = self._worker.router.admin_backend(address)
        size = await server.call(*in_database(0, *FIND_JOURNAL, "SAMPLES", 0))
        if not size or size == self._idle_sizes.get(address):
            return []
        entries = [(field, value) for field, value in await server.call("EVAL", _LIST, 0)]
        self._idle_sizes[address] = 0 if entries else size
        return entries

    async def _start_finishing(self, address: str, records: dict[bytes, int]) -> None:
        """In random order, so that those which cannot be finished do not keep out the rest."""
        clients = await self._worker.router.admin_backend(address).call("CLIENT", "LIST")
        for field in random.sample(list(records), len(records)):
            if field not in self._finishing and len(self._finishing) < _MAX_FINISHING:
                self._finishing.add(field)
                Task(self._worker.loop, self._consider(address, field, records[field], clients))

    async def _consider(self, address: str, field: bytes, since: int, clients: bytes) -> None:
        """To step in is always safe, but it costs an owner that is still at work its replies."""
        worker = self._worker
        try:
            if stored := await read(worker, address, field):
                record = msgspec.msgpack.decode(stored, type=Record)
                is_late = worker.loop.now - since > int(patience(worker) * SECOND)
                if is_late or field in self._own.given_up or record.owner.encode() not in clients:
                    await self._finish(record, address)
        except WatchFailed:
            pass  # another proxy is at it
        except (ReplyError, msgspec.DecodeError) as problem:
            if str(problem) != self._last_problem:
                log.warning(
                    "cannot finish the transaction %s on %s yet: %s", text(field), address, problem
                )
            self._last_problem = str(problem)
        finally:
            self._finishing.remove(field)

    async def _finish(self, record: Record, keeper: str) -> None:
        worker = self._worker
        slots = [worker.router.slots[share.slot] for share in record.shares]
        async with worker.gate.passage(Claim((), slots, ())):
            ran = [await self._run(record, keeper, at) for at in range(1, len(record.shares))]
        if any(ran):
            log.warning("finished the interrupted transaction %s", text(record.field))
        self._own.given_up.pop(record.field, None)
        self._own.erase(record, keeper)

    async def _run(self, record: Record, keeper: str, at: int) -> bool:
        """False if the share needed no help."""
        worker = self._worker
        if not (address := record.shares[at].server(worker)):
            return False
        link = await worker.links.take(address, 2, 0)
        try:
            for script in record.scripts:
                checked(await link.ask(pack("SCRIPT", "LOAD", script)))
            return await run_share(worker, link, record, keeper, at) is not None
        finally:
            worker.links.give_back(link, pack("UNWATCH"))

    def _drop_old_receipts(self) -> None:
        """Only when every master has just answered, and none has a record of their series."""
        worker = self._worker
        fields = (field for seen in self._seen.values() for field, _ in seen)
        needed = {_series(field) for field in fields if field.startswith(RECORD_PREFIX)}
        old = worker.loop.now - int(4 * patience(worker) * SECOND)
        for address, seen in self._seen.items():
            words = [
                word
                for (field, value), since in seen.items()
                if since < old and field.startswith(_LEFT_BEHIND) and _series(field) not in needed
                for word in (field, value)
            ]
            if words:
                worker.router.admin_backend(address).ask(pack("EVAL", _DROP, 0, *words))


def _series(field: bytes) -> bytes:
    return field.split(b":")[1]
