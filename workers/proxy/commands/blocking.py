"""BLPOP and its kin.

Keys in one database block on the server, on a link of their own, so Redis' order of waiters holds.
Keys in several are tried without blocking whenever the key tracker reports a change. So are all
while writes are mirrored, since nobody can tell where a server's wake-up fell among other writes.
"""

import math
import time
from collections.abc import Hashable
from contextlib import suppress

from core.commands.command import How, Route
from core.commands.keys import stream_options, with_keys
from core.protocol.resp import (
    ReplyError,
    checked,
    decode,
    is_error,
    is_null,
    null_array,
    pack,
    parse_integer,
)
from workers.proxy.clients.gate import Claim, parked
from workers.proxy.commands.keyed import forward, run_claimed, run_on_keys
from workers.proxy.execution.batches import NotRun, run_plan
from workers.proxy.execution.call import Call, Outcome, handles
from workers.proxy.execution.claims import claim_for, cross_groups, masters_of
from workers.proxy.execution.plans import SCRATCH, join_streams, keyed_plan
from workers.proxy.routing.key_tracker import Waiter
from workers.proxy.runtime.tasks import Future, any_of
from workers.proxy.servers.faults import InDoubt, fault_in, is_fault
from workers.proxy.servers.link import Link
from workers.proxy.shared.counters import Counter

_LOOK_AGAIN_SECONDS = 1.0
_RETRY_SECONDS = 0.1
_LONGEST_SECONDS = 10**9
_PASSING = ("TRYAGAIN", "READONLY", "LOADING", "UNBLOCKED force", "BUSY ")
UNBLOCKED = b"-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n"


class _LookInDoubt(ReplyError):
    """A look may have taken an element, so the waiter must not just wait on."""


@handles(Route.BLOCK)
def block(call: Call) -> Outcome:
    at = _timeout_position(call)
    if at is None:
        return forward(call)
    seconds = _seconds(call, call.args[at])
    if seconds is None or not call.key_names():
        return _refuse(call)
    return Wait(call, at, seconds).run()


async def _refuse(call: Call) -> bytes:
    """With Redis' own error: it gets the command within MULTI, on a key that does not exist."""
    args = list(call.args)
    for at in call.key_positions():
        args[at] = SCRATCH
    checked(await run_on_keys(call.rewritten(args)))
    raise ReplyError("ERR timeout is not a float or out of range")


class Wait:
    def __init__(self, call: Call, timeout_at: int, seconds: float) -> None:
        self._call = call
        self._timeout_at = timeout_at
        self._seconds = seconds or math.inf
        self._deadline = math.inf
        self._gone: Future[None] = Future()  # it must end: its client goes, or is unblocked
        self._unblocked_with = b""
        self._ended_empty: Future[bool] = Future()

    async def run(self) -> bytes:
        client = self._call.client
        leaving, reply = client.gone(), b""
        if leaving.done:
            self._end()
        leaving.callbacks.append(self._end)
        client.session.unblock = self._unblock
        try:
            reply = await self._wait()
            return reply
        finally:
            client.session.unblock = None
            if self._end in leaving.callbacks:
                leaving.callbacks.remove(self._end)
            self._ended_empty.resolve(reply == self._unblocked_with)

    def _end(self) -> None:
        self._gone.resolve(None)

    def _unblock(self, with_error: bool) -> Future[bool]:
        self._unblocked_with = UNBLOCKED if with_error else null_array(self._call.session.protocol)
        self._end()
        return self._ended_empty

    async def _wait(self) -> bytes:
        call, self._deadline = self._call, time.monotonic() + self._seconds
        if len(masters_of(claim_for(call))) > 1:
            cross_groups(call)
        await self._pin_stream_ids()
        waiter = Waiter(_sources(call), _rivalry(call))
        try:
            with call.worker.key_tracker.in_line(waiter):
                reply = await self._until_served(waiter)
        finally:
            call.worker.count(Counter.BLOCKED, -call.session.is_blocked)
            call.session.is_blocked = False
        if reply is None and self._unblocked_with:
            return self._unblocked_with
        if reply is None and self._gone.done:
            if call.session.tracking is not None:
                call.session.tracking.repeats_command = True
            call.client.interrupt(self._with_remaining_time())
            return b""
        return reply or null_array(call.session.protocol)

    async def _until_served(self, waiter: Waiter) -> bytes | None:
        worker = self._call.worker
        while True:
            routes = worker.router.next_routes
            try:
                reply, pause = await self._try(waiter)
                if not is_null(checked(reply)):
                    return await self._unless_gone(reply)
            except ReplyError as error:
                if not (self._call.session.is_blocked and _is_passing(error)):
                    raise
                waiter.woken, pause = Future(), _RETRY_SECONDS
            self._count()
            if pause := min(pause, self._remaining()):
                await any_of(worker.loop, [waiter.woken, routes, self._gone], pause)
            if self._gone.done or not self._remaining():
                return None

    async def _try(self, waiter: Waiter) -> tuple[bytes, float]:
        """The reply, and if it is null, how long to wait for the key tracker."""
        call, claim = self._call, claim_for(self._call)
        async with call.worker.gate.passage(claim):
            if self._call.session.is_blocked and self._gone.done:
                return null_array(2), 0
            is_ordered = call.worker.router.orders_writes and claim.writes
            if len(set(map(call.place, call.key_names()))) > 1 or self._gone.done or is_ordered:
                await call.worker.key_tracker.arm(waiter, call.selected)
                try:
                    return checked(await self._look()), _LOOK_AGAIN_SECONDS
                except ReplyError as error:
                    if isinstance(fault_in(error.reply), InDoubt):
                        raise _LookInDoubt(str(error)) from None
                    raise
            address, database = call.place(call.key_names()[0])
            link = await call.worker.links.take(address, call.session.protocol, call.selected)
        with parked(claim.slots):  # in the step that leaves the passage, so no rollout slips in
            try:
                return await self._block_on(link, database, claim), 0
            finally:
                call.worker.links.give_back(link)

    async def _block_on(self, link: Link, database: int, claim: Claim) -> bytes:
        call, worker = self._call, self._call.worker
        selected, identity = link.ask(pack("SELECT", database)), link.ask(pack("CLIENT", "ID"))
        checked(await selected)
        link_id = decode(await identity)
        worker.links.be_patient(link)
        call.client.pipeline.wrote_to |= call.worker.router.bit(link.address)
        answer = link.ask(self._with_remaining_time(), call.command)
        self._count()

        def is_in_place() -> bool:
            return all(slot.master == link.address and not slot.held_since for slot in claim.slots)

        while not answer.done and not self._gone.done and is_in_place():
            # The server ends the wait. The proxy steps in only if that is long overdue.
            patience = min(self._remaining() + worker.dialer.timeout, _LONGEST_SECONDS)
            if not await any_of(
                worker.loop, [answer, self._gone, worker.router.next_routes], patience
            ):
                link.time_out(worker.dialer.timeout)
        while not answer.done:  # closing the link instead could lose an element on its way
            told = worker.router.admin_backend(link.address).ask(pack("CLIENT", "UNBLOCK", link_id))
            await any_of(worker.loop, [answer, told], None)
            if not await any_of(worker.loop, [answer], 0.005) and is_error(told.result()):
                link.close("cannot be told to unblock")
        return answer.result()

    async def _unless_gone(self, reply: bytes) -> bytes | None:
        """What was popped for a client that has left goes back."""
        call = self._call
        has_left = call.session.is_blocked and call.client.is_ending
        if not (has_left and call.command.how is How.FIRST_READY):
            return reply
        await run_on_keys(call.rewritten(_undoing(call, reply)))
        return None

    async def _pin_stream_ids(self) -> None:
        """`$` must not mean a later entry each time the command is sent."""
        call = self._call
        if call.command.name != "xread":
            return
        args, positions = list(call.args), call.key_positions()
        for at in positions:
            if args[at + len(positions)] == b"$":
                newest = call.rewritten([b"XREVRANGE", args[at], b"+", b"-", b"COUNT", b"1"])
                entries = decode(await run_on_keys(newest))
                args[at + len(positions)] = entries[0][0] if entries else b"0-0"
        self._call = call.rewritten(args)

    async def _look(self) -> bytes:
        call = self._call
        try:
            if call.session.is_blocked and call.command.how is not How.STREAM:
                # An attempt is a write, which a crash would leave in doubt. That of a move also
                # fetches the destination, and so trips a WATCH on it.
                sources = call.rewritten([b"EXISTS", *_sources(call)])
                if not decode(await run_plan(sources, keyed_plan(sources))):
                    return null_array(2)
            return await run_claimed(call)  # within MULTI, where it does not block
        except NotRun as error:
            if call.command.how is How.CARRY or not str(error).startswith("OOM"):
                raise
        return await self._pop_from_full_server()

    async def _pop_from_full_server(self) -> bytes:
        """It queues nothing in a MULTI, and only its consumers can make room."""
        call, links = self._call, self._call.worker.links
        args = list(call.args)
        args[self._timeout_at] = b"2" if call.command.how is How.STREAM else b"0.002"
        replies = [null_array(call.session.protocol)]
        for at in call.key_positions():
            if decode(await run_claimed(call.rewritten([b"EXISTS", args[at]]))):
                address, database = call.place(args[at])
                link = await links.take(address, call.session.protocol, call.selected)
                try:
                    checked(await link.ask(pack("SELECT", database)))
                    call.client.pipeline.wrote_to |= call.worker.router.bit(address)
                    frame = pack(*with_keys(call.command.keys, args, [at]))
                    reply = await link.ask(frame, call.command)
                finally:
                    links.give_back(link)
                call.announce(reply)
                if is_error(reply) and not all(map(is_null, replies)):
                    break  # what was delivered must not be lost
                if is_error(reply) or (call.command.how is not How.STREAM and not is_null(reply)):
                    return reply
                replies.append(reply)
        return join_streams(replies)

    def _with_remaining_time(self) -> bytes:
        args, remaining = list(self._call.args), self._remaining()
        if remaining < _LONGEST_SECONDS:
            milliseconds = max(math.ceil(remaining * 1000), 2)
            in_seconds = self._call.command.how is not How.STREAM
            args[self._timeout_at] = (
                b"%.3f" % (milliseconds / 1000) if in_seconds else b"%d" % milliseconds
            )
        return pack(*args)

    def _remaining(self) -> float:
        return max(self._deadline - time.monotonic(), 0)

    def _count(self) -> None:
        self._call.worker.count(Counter.BLOCKED, not self._call.session.is_blocked)
        self._call.session.is_blocked = True


def _is_passing(error: ReplyError) -> bool:
    """A waiter sits out whatever a failover or a migration can cause."""
    if isinstance(error, _LookInDoubt):
        return False
    return is_fault(error.reply) or str(error).startswith(_PASSING)


def _sources(call: Call) -> list[bytes]:
    return call.key_names()[:1] if call.command.how is How.CARRY else call.key_names()


def _rivalry(call: Call) -> Hashable:
    if not call.command.is_write:
        return None
    options = stream_options(call.args) if call.command.how is How.STREAM else ()
    return call.selected, *(call.args[at + 1] for at, name in options if name == b"group")


def _timeout_position(call: Call) -> int | None:
    if call.command.how is How.STREAM:
        given = [at + 1 for at, name in stream_options(call.args) if name == b"block"]
        return given[-1] if given else None
    return 1 if call.command.keys.startswith("count@") else len(call.args) - 1


def _seconds(call: Call, word: bytes) -> float | None:
    """None for what Redis would refuse."""
    if call.command.how is How.STREAM:
        milliseconds = parse_integer(word)
        return (
            milliseconds / 1000 if milliseconds is not None and 0 <= milliseconds < 2**62 else None
        )
    with suppress(ValueError):
        if word == word.strip() and b"_" not in word and 0 <= float(word) < 2**62 / 1000:
            return float(word)
    return None


def _undoing(call: Call, reply: bytes) -> list[bytes]:
    name, (key, *taken) = call.command.name, decode(reply)
    if name.startswith("bz"):
        pairs = taken[0] if name == "bzmpop" else [taken]
        words = (w if isinstance(w, bytes) else b"%r" % w for pair in pairs for w in pair[::-1])
        return [b"ZADD", key, b"NX", *words]
    if name == "blmpop":
        from_left = call.args[call.key_positions()[-1] + 1].lower() == b"left"
        return [b"LPUSH" if from_left else b"RPUSH", key, *taken[0][::-1]]
    return [b"LPUSH" if name == "blpop" else b"RPUSH", key, *taken]
