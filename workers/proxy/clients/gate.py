"""Where requests wait while their slots are held, full, on the move, or somebody's turn.

A request that has passed counts as in flight until it is answered, also while its keys are
fetched. That is what lets a change of routes wait for a slot to drain. One that needs a big key
goes back out until that has moved, unless it is a read that the source can answer.
"""

from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

from core.protocol.resp import ReplyError, is_error
from workers.proxy.clients.client import Client
from workers.proxy.clients.source_reads import SourceRead, can_read_at_source
from workers.proxy.routing.mover import Fetch, Mover
from workers.proxy.routing.router import Router
from workers.proxy.routing.ways import BigKey
from workers.proxy.routing.write_order import Turn
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Task, any_of
from workers.proxy.servers.faults import ServerFault
from workers.proxy.servers.request import Request
from workers.proxy.servers.slot import Slot

_Fetched = ReplyError | list[BigKey]  # why a claim's keys cannot move, or those that have not


@dataclass(slots=True)
class Claim:
    """The keys that a request will touch, the slot of each, and any further slots."""

    keys: Sequence[bytes]
    slots: Sequence[Slot]
    selected: Sequence[int]  # the client's databases that it touches them in
    reaches_further: bool = False  # it may touch keys that it does not name
    writes: bool = False
    lane: int = 0  # the number of the one that it takes; 0 if it may take another
    pin_changes: int = -1  # as of which the slots were found
    shows_its_keys: bool = False  # a script whose text does; it waits for no other big key

    def changes_link(self) -> bool:
        return self.writes and not all(slot.takes_writes_in(self.lane) for slot in self.slots)


@dataclass(slots=True)
class _Ticket:
    claim: Claim
    request: Request
    send: Callable[[], None]


class Gate:
    def __init__(self, router: Router, mover: Mover) -> None:
        self.mover = mover
        self._router = router
        self._loop = router.dialer.loop
        self._lines: dict[Client, deque[_Ticket]] = {}

    def claim(self, keys: Sequence[bytes], selected: int) -> Claim:
        claim = Claim(keys, (), [selected])
        self._place(claim)
        return claim

    def claim_everything(self, writes: bool = False) -> Claim:
        """For what must not run on some masters before a change of routes, and on others after."""
        return Claim((), self._router.slots, (), writes=writes)

    def claim_masters(self) -> Claim:
        """Cheaper, for what only needs every master to stay one."""
        firsts = (span.first for span in self._router.topology.ranges)
        return Claim((), [self._router.slots[number] for number in firsts], ())

    def waiting(self) -> int:
        return sum(client.at_gate for client in self._lines)

    def is_open_to(self, client: Client, claim: Claim) -> bool:
        if client.at_gate or self._router.read_only or claim.changes_link():
            return False
        return all(slot.is_open() for slot in claim.slots)

    def admit(
        self, client: Client, claim: Claim, request: Request, send: Callable[[], None]
    ) -> None:
        """Call `send` when the claim can be met and the client's earlier requests have gone.

        By then a pin may have changed the claim's slots.
        """
        if client.at_gate == 0:
            if self.is_open_to(client, claim):
                send()
                return
            self._lines[client] = deque()
            Task(self._loop, self._serve_line(client))
        self._lines[client].append(_Ticket(claim, request, send))
        client.at_gate += 1

    @asynccontextmanager
    async def passage(self, *claims: Claim) -> AsyncIterator[None]:
        """For a task: within the block the keys are on their slots' masters, and stay there."""
        while True:
            await self._until_unblocked(claims, self._loop.now)
            with ExitStack() as stack:
                await self._enter(_joined(claims), stack)  # only now: the routes may have changed
                unmoved: list[BigKey] = []
                for fetched in await self._fetch(claims):
                    if isinstance(fetched, ReplyError):
                        raise fetched
                    unmoved += fetched
                if not unmoved:
                    yield
                    return
            await self._bring(unmoved)

    async def _enter(self, whole: Claim, stack: ExitStack) -> None:
        if not whole.writes:  # it takes no room, and no write needs to wait for it
            stack.enter_context(parked(whole.slots))
            return
        turn = await self._turn(whole)
        _pin(whole)
        stack.callback(_unpin, whole)
        if turn and whole.lane:
            turn.end()
        elif turn:
            stack.callback(turn.end)

    async def _serve_line(self, client: Client) -> None:
        line, unmoved, resumed_at = self._lines[client], list[BigKey](), 0
        while line:
            try:
                if unmoved:
                    try:
                        await self._bring(unmoved)
                    finally:
                        unmoved, resumed_at = [], self._loop.now
                since = max(line[0].request.started_at, resumed_at)
                await self._until_unblocked([line[0].claim], since)
            except ReplyError as refusal:
                client.at_gate -= 1
                line.popleft().request.fail(refusal.reply)
                continue
            batch = await self._pin_batch(line)
            fetched = await self._fetch([ticket.claim for ticket in batch])
            started, unmoved = await self._start_batch(client, batch, fetched)
            for ticket in batch:
                _unpin(ticket.claim)
            client.at_gate -= started
            line.extendleft(reversed(batch[started:]))
        del self._lines[client]

    async def _start_batch(
        self, client: Client, batch: list[_Ticket], fetched: list[_Fetched]
    ) -> tuple[int, list[BigKey]]:
        """In order. Returns how many have started, and the big keys that the next one needs."""
        at, changes = 0, self._router.changes
        while at < len(batch) and changes == self._router.changes:
            outcome, started = fetched[at], 1
            if isinstance(outcome, ReplyError):
                batch[at].request.fail(outcome.reply)
            elif not outcome:
                batch[at].send()
            elif not (started := await self._read_at_source(client, batch[at:], fetched[at:])):
                return at, outcome
            at += started
        return at, []

    async def _read_at_source(
        self, client: Client, tickets: list[_Ticket], fetched: list[_Fetched]
    ) -> int:
        """The first few, while they are reads of big keys. Returns how many are answered."""
        reads: list[SourceRead] = []
        for ticket, unmoved in zip(tickets, fetched, strict=True):
            request, keys = ticket.request, ticket.claim.keys
            if isinstance(unmoved, ReplyError) or not unmoved or ticket.claim.reaches_further:
                break
            if not can_read_at_source(request.command, keys):
                break
            reads.append(SourceRead(client.lane, request, keys, unmoved))
        replies = [Task(self._loop, read.reply(self.mover.big_keys)) for read in reads]
        for at, answer in enumerate(replies):
            if (reply := await answer) is None:
                return at
            request, slot = tickets[at].request, tickets[at].claim.slots[0]
            request.slot = slot  # which counts it
            slot.in_flight += 1
            request.finish(reply, is_error(reply))
        return len(replies)

    async def _bring(self, unmoved: list[BigKey]) -> None:
        try:
            for big in unmoved:
                await self.mover.big_keys.bring(big)
        except ReplyError as error:
            raise _not_migrated(error) from None

    async def _pin_batch(self, line: deque[_Ticket]) -> list[_Ticket]:
        """The first ticket, and those behind it that need not wait either."""
        turn = await self._turn(line[0].claim)
        ours = turn.slots if turn else set()

        def must_wait(ticket: _Ticket) -> bool:
            self._place(ticket.claim)
            return ticket.claim.changes_link() or any(
                slot.is_blocked() or (slot.last_turn and slot not in ours)
                for slot in ticket.claim.slots
            )

        batch: list[_Ticket] = []
        while line and not (batch and must_wait(line[0])):
            _pin(line[0].claim)
            batch.append(line.popleft())
        if turn:
            turn.end()
        return batch

    async def _turn(self, claim: Claim) -> Turn | None:
        """None if it needs none and nobody is in line. Else it returns when the turn has come."""
        if not (claim.changes_link() or any(slot.last_turn for slot in claim.slots)):
            return None
        turn = Turn(self._loop, claim.slots)
        await turn.come()
        if claim.changes_link():
            await turn.drain()
            for slot in claim.slots if claim.lane else ():
                slot.lane = slot.lane and claim.lane
        return turn

    def _place(self, claim: Claim) -> None:
        router = self._router
        if claim.keys and claim.pin_changes != router.pin_changes:
            claim.pin_changes, slot_of = (
                router.pin_changes,
                router.placement(claim.selected[0]).slot,
            )
            further = claim.slots[len(claim.keys) :]
            claim.slots = [*(router.slots[slot_of(key)] for key in claim.keys), *further]

    def _blocked_slot(self, claims: Sequence[Claim]) -> Slot | None:
        for claim in claims:
            self._place(claim)
        return next((slot for claim in claims for slot in claim.slots if slot.is_blocked()), None)

    async def _until_unblocked(self, claims: Sequence[Claim], since: int) -> None:
        while slot := self._blocked_slot(claims):
            waited = (self._loop.now - min(since, slot.held_since or since)) / SECOND
            if waited >= self._router.dialer.timeout:
                if slot.master in self._router.cut_off:
                    raise ReplyError(
                        f"TRYAGAIN {slot.master} may have been replaced: this proxy reaches"
                        " neither the config server nor that master's replicas"
                    )
                if slot.held_since:
                    raise ReplyError(f"TRYAGAIN slot {slot.number} is held for a change of routes")
                raise ServerFault(slot.master, f"has no room for slot {slot.number}")
            slot.waiters += 1
            await any_of(self._loop, [slot.next_change()], self._router.dialer.timeout - waited)
            slot.waiters -= 1

    async def _fetch(self, claims: Sequence[Claim]) -> list[_Fetched]:
        """Move the claims' keys to their slots' masters, but for the big ones."""
        if self._router.read_only and any(claim.writes for claim in claims):
            refusal = ReplyError("READONLY the proxy refuses writes while its mirror is read-only")
            fetched = iter(await self._fetch([claim for claim in claims if not claim.writes]))
            return [refusal if claim.writes else next(fetched) for claim in claims]
        while True:
            ranges = self._router.topology.ranges
            fetches = [self._start_fetches(claim) for claim in claims]
            outcomes = [await _outcome(started) for started in fetches]
            if self._router.topology.ranges == ranges:  # a failover does not wait for a drain
                return outcomes

    def _start_fetches(self, claim: Claim) -> set[Fetch]:
        fetches: set[Fetch] = set()
        for key in claim.keys if any(slot.is_filling for slot in claim.slots) else ():
            for selected in claim.selected:
                if claim.reaches_further:
                    family = self.mover.fetch_family(key, selected)
                    fetches |= {f.then(lambda _: []) if claim.shows_its_keys else f for f in family}
                fetches |= self.mover.fetch(key, selected)
        return fetches


async def _outcome(fetches: set[Fetch]) -> _Fetched:
    first, unmoved = None, list[BigKey]()
    for fetch in fetches:
        try:
            unmoved += [big for big in await fetch if not big.has_moved]
        except ReplyError as error:
            first = first or _not_migrated(error)
    return first or unmoved


def _not_migrated(error: ReplyError) -> ReplyError:
    return ReplyError(f"TRYAGAIN a key could not be migrated: {str(error).removeprefix('ERR ')}")


@contextmanager
def parked(slots: Sequence[Slot]) -> Iterator[None]:
    """A change of these slots' routes waits for the block to end."""
    for slot in slots:
        slot.parked += 1
    try:
        yield
    finally:
        for slot in slots:
            slot.unpark()


def _joined(claims: Sequence[Claim]) -> Claim:
    slots = [slot for claim in claims for slot in claim.slots]
    lane = min((claim.lane for claim in claims), default=0)
    if lane and len({(slot.master, slot.source) for slot in slots}) > 1:
        lane = 0
    return Claim((), slots, (), writes=any(claim.writes for claim in claims), lane=lane)


def _pin(claim: Claim) -> None:
    for slot in claim.slots:
        slot.in_flight += 1


def _unpin(claim: Claim) -> None:
    for slot in claim.slots:
        slot.release()
