"""The record of a transaction over several groups, from which any proxy can finish it.

The share that runs first writes the record in the same MULTI, and that decides the transaction.
Each other share writes a receipt in its MULTI. A share runs exactly once because of three rules:

- Whoever means to run it watches the transaction's fence, a key that never exists. It then makes
  sure that there is no receipt, and after that, that there is still a record. The owner is spared
  these looks for what it has queued before there was a record.
- Whoever looks touches the fence first, which stops that owner, and again as it runs the share.
- A receipt stays for long after its record has gone, since a failover can bring the record back.

So that receipts do not pile up, shares are numbered in a series. A series serves one transaction
at a time, and ends with any that its owner could not finish. One field on each master, with the
last number that ran there, is then the receipt for all of them.

The journal's fields are `commit:SERIES:NUMBER` for a record, `ran:SERIES` for a receipt, and
`output:SERIES:NUMBER` for what a share passes on to a later one.
"""

import contextlib
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec

from core.cluster.journal import JOURNAL, RECORD_PREFIX
from core.cluster.pieces import Changed, Indivisible
from core.cluster.scratch import CannotHold
from core.cluster.slots import RESERVED_PREFIX
from core.protocol.lua import in_database
from core.protocol.request_reader import arguments
from core.protocol.resp import ReplyError, checked, decode, is_error, is_null, pack
from workers.proxy.context import WorkerContext
from workers.proxy.execution.batches import EXEC, MULTI, Multi, WatchFailed
from workers.proxy.execution.journal import KEPT, patience, read
from workers.proxy.execution.plans import Step
from workers.proxy.execution.scratch_keys import translated
from workers.proxy.runtime.loop import SECOND
from workers.proxy.servers.link import Link

# The share whose output a step takes. It stands in a tuple if that output must be translated, so
# that a release which cannot translate does not read the record, and leaves it to one that can.
Input = int | tuple[int]
NO_INPUT = -1
_TOUCH = "redis.call('set', ARGV[1], '') redis.call('del', ARGV[1])"
_ERASE_SECONDS = 0.01
_ERASE_FIELDS = 1000  # at a time, which Lua can unpack


class Share(msgspec.Struct, array_like=True):
    slot: int  # one that the transaction uses there, which names the group after a failover too
    is_on_source: bool  # the group is that slot's source, and not its master
    steps: list[Step]
    inputs: dict[int, Input]  # for each linked step; see stages.py
    wipes: bool  # it may flush the journal

    def server(self, worker: WorkerContext) -> str:
        """Empty if it was a source, and all its keys have left since."""
        slot = worker.router.slots[self.slot]
        return slot.source if self.is_on_source else slot.master


class Record(msgspec.Struct, array_like=True):
    owner: str  # the name of its worker's connections
    series: bytes
    number: int  # of its first share
    shares: list[Share]  # in the order to run; the first has run, and needs no steps
    scripts: list[bytes]  # that they call by SHA-1, and that a new master lacks

    @property
    def field(self) -> bytes:
        return b"%b%b:%d" % (RECORD_PREFIX, self.series, self.number)

    @property
    def fence(self) -> bytes:
        return RESERVED_PREFIX + self.field

    def output(self, at: int) -> bytes:
        return b"output:%b:%d" % (self.series, self.number + at)

    def writing(self) -> Step:
        return Step(0, pack("HSET", JOURNAL, self.field, KEPT + msgspec.msgpack.encode(self)))

    def receipt(self, at: int) -> Step:
        value = b"%b%d" % (KEPT, self.number + at)
        return Step(0, pack("HSET", JOURNAL, b"ran:" + self.series, value))


@dataclass(slots=True)
class OwnRecords:
    """What a worker knows of the records that it writes."""

    worker: WorkerContext
    given_up: dict[bytes, int] = field(default_factory=dict)  # by field: until when that is news
    _idle: list[tuple[bytes, int]] = field(default_factory=list)  # series, with the next number
    _spent: dict[str, list[bytes]] = field(default_factory=dict)  # fields, by server

    def begin(self, shares: list[Share], scripts: list[bytes]) -> Record:
        series, number = self._idle.pop() if self._idle else (os.urandom(8).hex().encode(), 1)
        return Record(self.worker.dialer.name, series, number, shares, scripts)

    def withdraw(self, record: Record) -> None:
        """It was certainly not written."""
        self._idle.append((record.series, record.number + len(record.shares)))

    def complete(self, record: Record, keeper: str) -> None:
        """Every share has run."""
        self.withdraw(record)
        self.erase(record, keeper)

    def give_up(self, field: bytes) -> None:
        """Recovery need not wait for this worker."""
        self.given_up[field] = self.worker.loop.now + int(patience(self.worker) * SECOND)

    def erase(self, record: Record, keeper: str) -> None:
        """Soon, and together with others: no client has to wait for it."""
        if not self._spent:
            self.worker.loop.later(_ERASE_SECONDS, self._erase_spent)
        self._spent.setdefault(keeper, []).append(record.field)
        for at, share in enumerate(record.shares):
            if share.inputs:
                self._spent.setdefault(share.server(self.worker), []).append(record.output(at))

    def _erase_spent(self) -> None:
        spent, self._spent = self._spent, {}
        for address, fields in spent.items():
            for start in range(0, len(fields) if address else 0, _ERASE_FIELDS):
                self._erase_now(address, fields[start : start + _ERASE_FIELDS])

    def _erase_now(self, address: str, fields: list[bytes]) -> None:
        def check(reply: bytes) -> None:
            for each in fields if is_error(reply) else ():
                self.give_up(each)

        frame = pack(*in_database(0, "HDEL", JOURNAL, *fields))
        self.worker.router.admin_backend(address).ask(frame).then(check)


own_records = functools.cache(OwnRecords)


async def run_share(
    worker: WorkerContext,
    link: Link,
    record: Record,
    keeper: str,
    at: int,
    afterwards: Sequence[bytes] = (),
) -> list[bytes] | None:
    """The replies to its steps, or None if it has run before. The link may be left watching.

    `keeper` is the server with the record. The frames `afterwards` follow EXEC at once.
    WatchFailed means that it is worth another try.
    """
    # A translation may take long, so behind the fence rivals would keep failing each other.
    translates = any(isinstance(giver, tuple) for giver in record.shares[at].inputs.values())
    steps = await _with_inputs(worker, record, at) if translates else None
    touch = pack("EVAL", _TOUCH, 0, record.fence)
    look = pack("HGET", JOURNAL, b"ran:" + record.series)
    answers = [*map(link.ask, (pack("SELECT", 0), touch, pack("WATCH", record.fence), look))]
    *_, receipt = [decode(await answer) for answer in answers]
    if receipt and int(receipt.removeprefix(KEPT)) >= record.number + at:
        return None
    steps = steps or await _with_inputs(worker, record, at)
    is_recorded = in_database(0, "HEXISTS", JOURNAL, record.field)
    if not await worker.router.admin_backend(keeper).call(*is_recorded):
        raise ReplyError(f"ERR {keeper} no longer has its record")
    closing = [Step(0, touch), record.receipt(at)]
    if record.shares[at].wipes and link.address == keeper:
        closing.append(record.writing())
    multi = Multi(link, link.ask(MULTI), [*steps, *closing])
    answer = link.ask(EXEC)
    for frame in afterwards:
        link.ask(frame)
    worker.process.running_scripts.note_answer(link.address, answer)
    if (outcome := await answer).startswith(b"-EXECABORT"):
        await multi.require_queued()
    if is_null(checked(outcome)):
        raise WatchFailed
    return multi.replies(outcome)


async def _with_inputs(worker: WorkerContext, record: Record, at: int) -> list[Step]:
    steps = list(record.shares[at].steps)
    for place, named in record.shares[at].inputs.items():
        giver, value = named[0] if isinstance(named, tuple) else named, b""
        if giver != NO_INPUT:
            origin = record.shares[giver].server(worker)
            value = await read(worker, origin, record.output(giver))
        if value and isinstance(named, tuple):
            expiry, dump = value.split(b" ", 1)
            target = record.shares[at].server(worker)
            # No later try would do better, so the step gets the dump as it is, and refuses it.
            with contextlib.suppress(CannotHold, Indivisible, Changed):
                dump = await translated(worker, origin, target, record.field, dump)
            value = b"%b %b" % (expiry, dump)
        database, frame = steps[place]
        steps[place] = Step(database, pack(*arguments(frame), record.output(at), value))
    return steps
