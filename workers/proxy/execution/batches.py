"""Runs plans on the servers."""

from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager

from core.commands.command import Route
from core.protocol.reply_reader import elements
from core.protocol.resp import ReplyError, checked, is_error, is_null, pack
from workers.proxy.execution.call import Call
from workers.proxy.execution.plans import Part, Plan, Step
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.backend import Backend
from workers.proxy.servers.faults import ServerFault
from workers.proxy.servers.link import Link
from workers.proxy.servers.request import ANY_DATABASE

MULTI, EXEC = pack("MULTI"), pack("EXEC")


class NotRun(ReplyError):
    """A server refused a step or was out of reach, before anything ran anywhere."""


class WatchFailed(Exception):
    """A watched key has changed, and nothing ran."""


class Multi:
    """Steps on their way into a MULTI, each behind a SELECT if it needs one."""

    def __init__(self, link: Link | Backend, begun: Future[bytes], steps: Iterable[Step]) -> None:
        self.answers = [begun]
        self._counted: list[int] = []  # the places of the steps among EXEC's replies
        selected = ANY_DATABASE
        for database, frame in steps:
            if database not in (selected, ANY_DATABASE):
                self.answers.append(link.ask(pack("SELECT", database)))
                selected = database
            self._counted.append(len(self.answers) - 1)
            self.answers.append(link.ask(frame))

    async def require_queued(self) -> None:
        await _require_all(self.answers)

    def replies(self, outcome: bytes) -> list[bytes]:
        """Each step's, from EXEC's. An error stands for all."""
        found = [] if is_error(outcome) else elements(outcome)
        return [found[at] if found else outcome for at in self._counted]


class Batch:
    """One server's share, as a MULTI on a link of its own."""

    def __init__(self, call: Call, link: Link | Backend, parts: list[Part]) -> None:
        self.link = link
        self.server = link.address
        self.parts = parts
        self.runs_script = False
        self.may_watch_on = False  # something is watched on its link after its EXEC
        self._call = call
        self._watching: list[Future[bytes]] = []
        self._multi: Multi | None = None
        self._answer: Future[bytes] | None = None  # to EXEC, once that is sent

    @property
    def outcome(self) -> bytes:
        """EXEC's reply; empty until it has come."""
        return self._answer.result() if self._answer and self._answer.done else b""

    def release(self) -> None:
        """EXEC ends a MULTI and a WATCH, whatever it answers."""
        assert isinstance(self.link, Link)
        if self._answer:
            ending = pack("UNWATCH") if self.may_watch_on else b""
        else:
            ending = pack("DISCARD" if self._multi else "UNWATCH")
        self._call.worker.links.give_back(self.link, ending)

    def watch(self, database: int, key: bytes) -> None:
        self._watching += map(self.link.ask, (pack("SELECT", database), pack("WATCH", key)))

    def queue(self, *closing: Step) -> None:
        steps = [step for part in self.parts for step in part.steps]
        self._multi, self._answer = Multi(self.link, self._begin(), [*steps, *closing]), None

    async def require_queued(self) -> None:
        assert self._multi is not None
        await _require_all([*self._watching, *self._multi.answers])

    def execute(self) -> Future[bytes]:
        self._answer = self.link.ask(EXEC, command=self._call.command)
        if self.runs_script:
            self._call.worker.process.running_scripts.note_answer(self.server, self._answer)
        return self._answer

    async def run_alone(self, plans: Sequence[Plan]) -> list[bytes]:
        """For plans that have all their parts here. Returns their replies."""

        def conclude(reply: bytes) -> list[bytes]:
            return [] if is_error(reply) or is_null(reply) else replies_to(plans, [self])

        self.queue()
        replies = await self.execute().then(conclude)
        if self.outcome.startswith(b"-EXECABORT"):
            await self.require_queued()
        if is_null(checked(self.outcome)):
            raise WatchFailed
        return replies

    def results(self) -> Iterator[tuple[int, bytes]]:
        """Each part's id with its reply."""
        assert self._multi is not None
        return by_part(self.parts, self._multi.replies(self.outcome))

    def _begin(self) -> Future[bytes]:
        return self.link.ask(MULTI)


class _SharedBatch(Batch):
    """On the link of the plain commands, so that its order among them is known: see write_order.py.

    It must be queued and executed in one go, and it leaves the link in the database it found.
    """

    def release(self) -> None:
        pass

    def queue(self, *closing: Step) -> None:
        super().queue(*closing)
        assert self._multi is not None
        back = pack("SELECT", self._call.client.lane.database(0))
        self._multi.answers.append(self.link.ask(back))

    def _begin(self) -> Future[bytes]:
        assert isinstance(self.link, Backend)
        return self.link.ask(MULTI, self._call.client.lane.database(0))


@asynccontextmanager
async def open_batches(
    call: Call, plans: Sequence[Plan], watching: dict[str, Link], others: Iterable[str] = ()
) -> AsyncIterator[list[Batch]]:
    """One for each server that has a part, is `watching` or in `others`. It takes those links."""
    shares: dict[str, list[Part]] = {address: [] for address in (*watching, *others)}
    for part in (part for plan in plans for part in plan.parts):
        shares.setdefault(part.server, []).append(part)
    scripted = {p.server for plan in plans if plan.call.command.runs_script for p in plan.parts}
    batches: list[Batch] = []
    is_shared = call.worker.router.orders_writes and len(shares) == 1 and not watching
    try:
        for address, parts in shares.items():
            if is_shared:
                batches.append(_SharedBatch(call, _shared_link(call, address), parts))
            else:
                link = watching.pop(address, None) or await _link_for(call, address, parts)
                link.is_bulk = call.client.is_bulk
                batches.append(Batch(call, link, parts))
            batches[-1].runs_script = address in scripted
            call.client.pipeline.wrote_to |= call.worker.router.bit(address) * bool(parts)
        yield batches
    finally:
        for batch in batches:
            batch.release()


async def queue_all(batches: list[Batch]) -> None:
    for batch in batches:
        batch.queue()
    for batch in batches:
        await batch.require_queued()


async def execute_all(batches: list[Batch]) -> None:
    for answer in [batch.execute() for batch in batches]:
        await answer


async def _require_all(answers: list[Future[bytes]]) -> None:
    """They come in order, so waiting for the last saves wake-ups."""
    await answers[-1]
    try:
        for answer in answers:
            checked(await answer)
    except ReplyError as error:
        raise NotRun(str(error)) from None


def by_part(parts: list[Part], replies: list[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each part's id with its reply, from the replies to their steps."""
    rest = iter(replies)
    for part in parts:
        yield id(part), part.reply([next(rest) for _ in part.steps])


def replies_to(plans: Sequence[Plan], batches: list[Batch]) -> list[bytes]:
    replies = {key: reply for batch in batches for key, reply in batch.results()}
    return [plan.conclude([replies[id(part)] for part in plan.parts]) for plan in plans]


async def run_plan(call: Call, plan: Plan) -> bytes:
    """For a command by itself. What is one step on each server needs no link of its own."""
    steps = [step for part in plan.parts for step in part.steps]
    if len(steps) > len({part.server for part in plan.parts}) or call.command.route is Route.BLOCK:
        async with open_batches(call, [plan], {}) as batches:
            if len(batches) == 1:
                return (await batches[0].run_alone([plan]))[0]
            await queue_all(batches)
            await execute_all(batches)
        return replies_to([plan], batches)[0]

    def ask(part: Part) -> Future[bytes]:
        ((database, frame),) = part.steps
        call.client.pipeline.wrote_to |= call.worker.router.bit(part.server) * call.command.is_write
        answer = _shared_link(call, part.server).ask(frame, database, call.command)
        if call.command.runs_script:
            call.worker.process.running_scripts.note_answer(part.server, answer)
        return answer

    if len(plan.parts) == 1:
        return await ask(plan.parts[0]).then(lambda reply: plan.conclude([reply]))
    replies: dict[str, bytes] = {}
    for wave in sources_first(call, [part.server for part in plan.parts]):
        answers = {part.server: ask(part) for part in plan.parts if part.server in wave}
        replies |= {address: await answer for address, answer in answers.items()}
    return plan.conclude([replies[part.server] for part in plan.parts])


def sources_first(call: Call, servers: list[str]) -> list[set[str]]:
    """Keys move from a source to its target, so in this order a sweep over both misses none."""
    sources = {source for source, to in call.worker.router.topology.ways if source != to}
    return [sources.intersection(servers), set(servers) - sources]


def _shared_link(call: Call, address: str) -> Backend:
    if (backend := call.client.lane.by_address.get(address)) is None:  # a failover does not wait
        raise NotRun(str(ServerFault(address, "is no longer a master")))
    return backend


async def _link_for(call: Call, address: str, parts: list[Part]) -> Link:
    highest = max((step.database for part in parts for step in part.steps), default=0)
    selected = call.worker.router.layout.client_database(max(highest, 0))
    try:
        return await call.worker.links.take(address, call.session.protocol, selected)
    except ReplyError as error:
        raise NotRun(str(error)) from None
