"""Runs plans on the servers."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager

from core.commands.command import Route
from core.protocol.reply_reader import elements
from core.protocol.resp import ReplyError, checked, is_error, is_null, pack
from workers.proxy.execution.call import Call
from workers.proxy.execution.plans import Part, Plan
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.backend import Backend
from workers.proxy.servers.faults import ServerFault
from workers.proxy.servers.link import Link
from workers.proxy.servers.request import ANY_DATABASE

_MULTI, _EXEC = pack("MULTI"), pack("EXEC")


class NotRun(ReplyError):
    """A server refused a step or was out of reach, before anything ran anywhere."""


class WatchFailed(Exception):
    """A watched key has changed, and nothing ran."""


class Batch:
    """One server's share, as a MULTI on a link of its own."""

    def __init__(self, call: Call, link: Link | Backend, parts: list[Part]) -> None:
        self.link = link
        self.server = link.address
        self.runs_script = False
        self._call = call
        self._parts = parts
        self._queued: list[Future[bytes]] = []
        self._counted: list[int] = []  # the places of the steps among EXEC's replies
        self._answer: Future[bytes] | None = None  # to EXEC, once that is sent

    @property
    def outcome(self) -> bytes:
        """EXEC's reply; empty until it has come."""
        return self._answer.result() if self._answer and self._answer.done else b""

    def release(self) -> None:
        """EXEC ends a MULTI and a WATCH, whatever it answers."""
        assert isinstance(self.link, Link)
        ending = b"" if self._answer else pack("DISCARD" if self._queued else "UNWATCH")
        self._call.worker.links.give_back(self.link, ending)

    def queue(self) -> None:
        link, selected = self.link, ANY_DATABASE
        self._queued, self._counted, self._answer = [self._begin()], [], None
        for database, frame in (step for part in self._parts for step in part.steps):
            if database not in (selected, ANY_DATABASE):
                self._queued.append(link.ask(pack("SELECT", database)))
                selected = database
            self._counted.append(len(self._queued) - 1)
            self._queued.append(link.ask(frame))

    async def require_queued(self) -> None:
        try:
            for answer in self._queued:
                checked(await answer)
        except ReplyError as error:
            raise NotRun(str(error)) from None

    def execute(self) -> Future[bytes]:
        self._answer = self.link.ask(_EXEC, command=self._call.command)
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
        found = [] if is_error(self.outcome) else elements(self.outcome)
        replies = (found[at] if found else self.outcome for at in self._counted)
        for part in self._parts:
            yield id(part), part.reply([next(replies) for _ in part.steps])

    def _begin(self) -> Future[bytes]:
        return self.link.ask(_MULTI)


class _SharedBatch(Batch):
    """On the link of the plain commands, so that its order among them is known: see write_order.py.

    It must be queued and executed in one go, and it leaves the link in the database it found.
    """

    def release(self) -> None:
        pass

    def queue(self) -> None:
        super().queue()
        self._queued.append(self.link.ask(pack("SELECT", self._call.client.lane.database(0))))

    def _begin(self) -> Future[bytes]:
        assert isinstance(self.link, Backend)
        return self.link.ask(_MULTI, self._call.client.lane.database(0))


@asynccontextmanager
async def open_batches(
    call: Call, plans: Sequence[Plan], watching: dict[str, Link]
) -> AsyncIterator[list[Batch]]:
    """One for each server that has a part or is `watching`. It takes those links out."""
    shares: dict[str, list[Part]] = {address: [] for address in watching}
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
