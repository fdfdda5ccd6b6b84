"""Commits a transaction: in one step within a group, and share by share over several.

A share that has run cannot be taken back. So all are queued first, and the WATCH is settled before
the first one runs, or by the same step. If several shares write, the first also writes a record of
the others, so that they run whatever happens to this worker; see records.py.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import AsyncExitStack
from itertools import groupby, takewhile

from core.commands.command import Route
from core.protocol.resp import ReplyError, checked, decode, is_error, is_null, pack, text
from workers.proxy.execution.batches import (
    Batch,
    NotRun,
    WatchFailed,
    by_part,
    open_batches,
    queue_all,
    sources_first,
)
from workers.proxy.execution.call import Call
from workers.proxy.execution.claims import claim_for, masters_of
from workers.proxy.execution.guarded_scripts import guard_of, is_by_sha
from workers.proxy.execution.locks import fail_watch_if_locked, has_rivals, locked
from workers.proxy.execution.plans import Part, Plan, written_keys
from workers.proxy.execution.records import NO_INPUT, Input, Record, Share, own_records, run_share
from workers.proxy.execution.stages import Stage
from workers.proxy.routing.watches import Key, Watches
from workers.proxy.servers.faults import ServerFault
from workers.proxy.servers.link import Link
from workers.proxy.servers.slot import Slot

# A consumer that gets the element goes on at once to read what it refers to.
_FEEDS_A_QUEUE = {
    *("lpush", "rpush", "lpushx", "rpushx", "linsert", "xadd"),
    *("lmove", "rpoplpush", "blmove", "brpoplpush"),
}
_AT_ONCE = -1  # the turn of the shares before the first stage
_TRIES = 5  # of a share whose WATCH keeps failing; then it is left to the recovery
_UNKNOWN = "ERR the transaction may or may not have run, but it runs in all its groups or in none"
_UNFINISHED = "ERR the transaction is committed, and a proxy will finish it; do not repeat it"
_REPLIES_LOST = "ERR the transaction ran, but some of its replies were lost"
_OVERTAKEN = (
    "ERR the transaction ran, but a watched key in another group changed while it committed;"
    " give the watched keys one hash tag to rule this out"
)


class Commit:
    def __init__(
        self, exec_call: Call, plans: Sequence[Plan], watches: Watches | None, slots: Sequence[Slot]
    ) -> None:
        """`slots` are those that the transaction has claimed."""
        self._call = exec_call
        self._worker = exec_call.worker
        self._plans = plans
        self._slots = slots
        self._calls = [plan.call for plan in plans]
        self._links = watches.links if watches else {}
        self._watched = {a: set(keys) for a, keys in watches.keys.items()} if watches else {}
        self._watched_and_used: dict[str, set[Key]] = {}
        # What comes before the first command over several groups runs at once, the rest in turn.
        self._first = list(takewhile(lambda plan: not _is_staged(plan), plans))
        self._later = _in_turn(plans[len(self._first) :])
        self._last_turn = {parts[0].server: turn for turn, parts in enumerate(self._later)}
        self._replies: dict[int, bytes] = {}  # by the id of a part
        self._keeper = ""  # the server with the record
        self._trouble = ""  # what the client is told in place of the replies

    async def run(self) -> list[bytes]:
        """Each plan's reply."""
        if self._later:  # what a server will not queue must stop the transaction before it begins
            async with open_batches(self._call, self._plans, {}) as trial:
                await queue_all(trial)
        async with open_batches(self._call, self._first, self._links, self._last_turn) as batches:
            if len(batches) == 1:
                return await self._run_within_group(batches[0])
            async with AsyncExitStack() as locks:
                try:
                    await self._run_across_groups(batches, locks)
                finally:
                    replies = self._conclude()
        if self._trouble:
            raise ReplyError(self._trouble)
        return replies

    async def _run_within_group(self, batch: Batch) -> list[bytes]:
        if self._watched and has_rivals(self._worker):
            fail_watch_if_locked(batch.link, self._watched[batch.server])
        return await batch.run_alone(self._plans)

    async def _run_across_groups(self, batches: list[Batch], locks: AsyncExitStack) -> None:
        waves = self._waves(batches)
        order = [batch for wave in waves for batch in wave]
        writing = {
            p.server for plan in self._first if plan.call.command.is_write for p in plan.parts
        }
        writers = [batch for batch in order if batch.server in writing]
        deciding = await self._prepare_watches(order, locks)
        if self._later or len(writers) > 1:
            deciding = deciding or (writers or order)[0]
            await self._run_recorded(deciding, [b for b in writers if b is not deciding], waves)
        else:
            await self._run_unrecorded(deciding, writers, waves)

    async def _run_unrecorded(
        self, deciding: Batch | None, writers: list[Batch], waves: list[list[Batch]]
    ) -> None:
        """With at most one share that writes, there can be no half."""
        await queue_all([batch for wave in waves for batch in wave])
        if deciding:
            await self._decide(deciding)
        for wave in waves:
            for batch in await self._execute(wave):
                if is_null(batch.outcome):
                    await self._run_again(batch)
                if batch in writers or not writers:
                    await _require_run(batch)
                self._collect(batch)

    async def _run_recorded(
        self, deciding: Batch, writers: list[Batch], waves: list[list[Batch]]
    ) -> None:
        """`writers` does not have the deciding share."""
        batches, own = {b.server: b for wave in waves for b in wave}, own_records(self._worker)
        places = {batch: at for at, batch in enumerate(writers, 1)}
        self._keeper = deciding.server
        record = own.begin(self._shares(deciding, writers), await self._scripts())
        try:
            for batch in batches.values():
                if batch in places:
                    batch.watch(0, record.fence)
                    batch.queue(record.receipt(places[batch]))
                else:
                    batch.queue(*[record.writing()] if batch is deciding else [])
            for batch in batches.values():
                await batch.require_queued()
            await self._decide(deciding)
        except (NotRun, WatchFailed):
            own.withdraw(record)
            raise
        except ReplyError:
            own.give_up(record.field)
            raise
        try:
            for wave in waves:
                await self._run_wave(wave, record, places)
            for turn, parts in enumerate(self._later):
                batch = batches[parts[0].server]
                await self._run_share(batch, parts, record, 1 + len(writers) + turn, turn)
        except ReplyError as error:
            own.give_up(record.field)
            raise _because(_UNFINISHED, error) from None
        own.complete(record, self._keeper)

    async def _decide(self, batch: Batch) -> None:
        await self._execute([batch])
        await _require_run(batch)
        if is_null(batch.outcome):
            raise WatchFailed
        self._collect(batch)

    async def _run_wave(self, wave: list[Batch], record: Record, places: dict[Batch, int]) -> None:
        executed = await self._execute(wave)
        for batch in executed:
            if is_null(batch.outcome) and batch not in places:
                await self._run_again(batch)
            if not is_null(batch.outcome):
                self._collect(batch)
        for batch in (batch for batch in executed if batch in places):
            if is_null(checked(batch.outcome)):
                await self._run_share(batch, batch.parts, record, places[batch], _AT_ONCE)
                self._note_overtaking(batch)

    async def _execute(self, wave: list[Batch]) -> list[Batch]:
        """Returns those that had not run yet."""
        due, answers = [batch for batch in wave if not batch.outcome], []
        for batch in due:
            answers.append(batch.execute())
            for frame in self._watching_on(batch, _AT_ONCE):
                batch.link.ask(frame)
        for answer in answers:
            await answer
        return due

    async def _run_again(self, batch: Batch) -> None:
        """Its WATCH failed after the transaction was decided. Half of one would be worse."""
        self._note_overtaking(batch)
        batch.link.ask(pack("UNWATCH"))
        batch.queue()
        await batch.execute()

    async def _run_share(
        self, batch: Batch, parts: list[Part], record: Record, at: int, turn: int
    ) -> None:
        """As any proxy would, on the batch's link."""
        assert isinstance(batch.link, Link)
        batch.may_watch_on = True
        for _ in range(_TRIES):
            try:
                afterwards = self._watching_on(batch, turn)
                replies = await run_share(
                    self._worker, batch.link, record, self._keeper, at, afterwards
                )
            except WatchFailed:
                self._note_overtaking(batch)
                continue
            if replies is None:
                self._trouble = f"{_REPLIES_LOST}: another worker finished it"
            else:
                self._replies.update(by_part(parts, replies))
            return
        raise ReplyError("ERR other clients keep changing its watched keys")

    def _watching_on(self, batch: Batch, turn: int) -> list[bytes]:
        """EXEC ends a WATCH, so these renew it if the server has a share after that `turn`."""
        if self._last_turn.get(batch.server, turn) <= turn:
            return []
        batch.may_watch_on = True
        keys = self._watched_and_used.get(batch.server, ())
        return [f for database, key in keys for f in (pack("SELECT", database), pack("WATCH", key))]

    def _note_overtaking(self, batch: Batch) -> None:
        """Where no key is watched, it was the fence that failed the share."""
        if self._watched_and_used.get(batch.server):
            self._trouble = self._trouble or _OVERTAKEN

    def _collect(self, batch: Batch) -> None:
        try:
            checked(batch.outcome)
            self._replies.update(batch.results())
        except ReplyError as error:
            if batch.parts:
                self._trouble = str(_because(_REPLIES_LOST, error))

    def _conclude(self) -> list[bytes]:
        """Also after a fault, so that the mirror gets what is known to have run."""
        replies = []
        for plan in self._plans:
            try:
                replies.append(plan.conclude([self._replies[id(part)] for part in plan.parts]))
            except KeyError:
                if (
                    self._replies
                    and plan.call.command.is_write
                    and self._worker.router.orders_writes
                ):
                    self._worker.process.events["mirror_dropped"] += 1
        return replies

    def _shares(self, deciding: Batch, writers: list[Batch]) -> list[Share]:
        names = {slot.source: (slot.number, True) for slot in self._slots}
        names |= {slot.master: (slot.number, False) for slot in self._slots}
        wiping = (plan for plan in self._plans if plan.call.command.route is Route.ALL)
        wipers = {id(part) for plan in wiping for part in plan.parts}
        work = [(deciding.server, list[Part]()), *((b.server, b.parts) for b in writers)]
        work += [(parts[0].server, parts) for parts in self._later]
        places = {id(parts[0]): at for at, (_, parts) in enumerate(work) if parts}
        shares = []
        for server, parts in work:
            if server not in names:  # a failover does not wait
                raise NotRun(str(ServerFault(server, "is no longer a master")))
            linked = parts[0].inputs if parts and isinstance(parts[0], Stage) else {}
            inputs = {at: _input(giver, places) for at, giver in linked.items()}
            steps = [step for part in parts for step in part.steps]
            wipes = any(id(part) in wipers for part in parts)
            shares.append(Share(*names[server], steps, inputs, wipes))
        return shares

    async def _scripts(self) -> list[bytes]:
        by_sha = [(call.args[1].lower(), guard_of(call)) for call in self._calls if is_by_sha(call)]
        plain = {sha for sha, guarded in by_sha if guarded is None}
        bodies = [body for sha in plain if (body := await self._worker.scripts.body(sha))]
        return [*bodies, *{guarded.body for _, guarded in by_sha if guarded is not None}]

    async def _prepare_watches(self, batches: list[Batch], stack: AsyncExitStack) -> Batch | None:
        """Returns the share that must run first, as its EXEC decides for all.

        A key that is only watched counts as of now. One that the transaction also uses stays
        watched until its share runs.
        """
        if not self._watched:
            return None
        used, written = self._footprint()
        try:
            await stack.enter_async_context(locked(self._worker, self._watched, written))
        except ReplyError as error:
            raise NotRun(str(error)) from None
        watching = [batch for batch in batches if batch.server in self._watched]
        self._watched_and_used = {a: keys & used[a] for a, keys in self._watched.items()}
        using = [batch for batch in watching if self._watched_and_used[batch.server]]
        deciding = using[0] if using else None
        for batch in watching:
            if batch is not deciding:
                await _require_unchanged(batch, self._watched[batch.server])
            if batch not in using:
                batch.link.ask(pack("UNWATCH"))
        return deciding

    def _footprint(self) -> tuple[dict[str, set[Key]], dict[str, set[Key]]]:
        """By server, the keys that the commands may use, and those that they may write."""
        used: dict[str, set[Key]] = defaultdict(set)
        written: dict[str, set[Key]] = defaultdict(set)
        for call in self._calls:
            for found, keys in ((used, call.key_names()), (written, written_keys(call))):
                for key in keys:
                    server, database = call.place(key)
                    found[server].add((database, key))
            claim = claim_for(call)
            if call.command.route is Route.ALL or claim.reaches_further or claim.selected[1:]:
                reached = self._watched if call.command.route is Route.ALL else masters_of(claim)
                for server in reached:
                    used[server] |= self._watched.get(server, set())
        return used, written

    def _waves(self, batches: list[Batch]) -> list[list[Batch]]:
        """The shares of a wave run at the same time."""
        if any(call.command.route is Route.ALL for call in self._calls):
            _, later = sources_first(self._call, [batch.server for batch in batches])
        else:
            feeding = (call for call in self._calls if call.command.name in _FEEDS_A_QUEUE)
            later = {call.place(call.args[1])[0] for call in feeding}
        return [[b for b in batches if (b.server in later) == is_late] for is_late in (False, True)]


def _input(giver: Stage | None, places: dict[int, int]) -> Input:
    if giver is None:
        return NO_INPUT
    return (places[id(giver)],) if giver.needs_translation else places[id(giver)]


def _is_staged(plan: Plan) -> bool:
    return bool(plan.parts) and isinstance(plan.parts[0], Stage)


def _in_turn(plans: Sequence[Plan]) -> list[list[Part]]:
    """The parts of each share. Between two stages, a server's parts make one; a push goes last."""
    shares: list[list[Part]] = []
    for is_staged, run in groupby(plans, _is_staged):
        parts = [(part, plan.call.command.name) for plan in run for part in plan.parts]
        if is_staged:
            shares += [[part] for part, _ in parts]
            continue
        by_server: dict[str, list[Part]] = {}
        for part, _ in parts:
            by_server.setdefault(part.server, []).append(part)
        feeding = {part.server for part, name in parts if name in _FEEDS_A_QUEUE}
        shares += [by_server[server] for server in sorted(by_server, key=feeding.__contains__)]
    return shares


def _because(outcome: str, cause: ReplyError) -> ReplyError:
    return ReplyError(f"{outcome}: {str(cause).removeprefix('ERR ')}")


async def _require_run(batch: Batch) -> None:
    """For a share before which nothing was written."""
    if batch.outcome.startswith(b"-EXECABORT"):
        await batch.require_queued()
        raise NotRun(text(batch.outcome[1:-2]).partition("because of: ")[2])
    try:
        checked(batch.outcome)
    except ReplyError as error:
        raise _because(_UNKNOWN, error) from None


async def _require_unchanged(batch: Batch, keys: set[Key]) -> None:
    """Without using up the WATCH. Reading a key makes its expiry count."""
    for database, key in keys:
        batch.link.ask(pack("SELECT", database))
        batch.link.ask(pack("EXISTS", key))
    report = await batch.link.ask(pack("CLIENT", "INFO"))
    if is_error(report) or b"d" in decode(report).partition(b" flags=")[2].split()[0]:
        raise WatchFailed
