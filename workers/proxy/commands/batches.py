"""Runs plans on the servers."""

from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack

from core.command import Route
from core.reply_reader import elements
from core.resp import ReplyError, checked, decode, is_error, is_null, pack
from workers.proxy.clients.request import ANY_DATABASE
from workers.proxy.commands.call import Call
from workers.proxy.commands.journal import locked
from workers.proxy.commands.plans import Part, Plan
from workers.proxy.commands.watches import Watches
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.backend import server_bit
from workers.proxy.servers.link import Link

_MULTI, _EXEC = pack("MULTI"), pack("EXEC")


class NotRun(ReplyError):
    """A server refused a step or was out of reach, before anything ran anywhere."""


class WatchFailed(Exception):
    """A watched key has changed, and nothing ran."""


class _Batch:
    """One server's share, as a MULTI on a link of its own."""

    def __init__(self, call: Call, link: Link, parts: list[Part]) -> None:
        self.link = link
        self._call = call
        self._parts = parts
        self._queued: list[Future[bytes]] = []
        self._counted: list[int] = []  # the places of the steps among EXEC's replies
        self._executed = False

    def release(self) -> None:
        """EXEC ends a MULTI and a WATCH, whatever it answers."""
        if not self._executed:
            self.link.close("was given up")
        self._call.proxy.links.give_back(self.link)

    def queue(self) -> None:
        link, selected = self.link, ANY_DATABASE
        self._queued, self._counted, self._executed = [link.ask(_MULTI)], [], False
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
        self._executed = True
        return self.link.ask(_EXEC, self._call.command)

    def results(self, reply: bytes) -> Iterator[tuple[int, bytes]]:
        """Each part's id with its reply."""
        found = [] if is_error(reply) else elements(reply)
        replies = (found[at] if found else reply for at in self._counted)
        for part in self._parts:
            yield id(part), part.reply([next(replies) for _ in part.steps])


async def run_atomically(
    call: Call, plans: Sequence[Plan], watches: Watches | None = None
) -> list[bytes]:
    """Each plan's reply. A server runs its share in one step, and none unless all have queued."""
    shares: dict[str, list[Part]] = {address: [] for address in (watches.links if watches else ())}
    for part in (part for plan in plans for part in plan.parts):
        shares.setdefault(part.server, []).append(part)
    async with AsyncExitStack() as stack:
        batches = []
        for address, parts in shares.items():
            link = await _link_for(call, address, parts, watches)
            batches.append(_Batch(call, link, parts))
            stack.callback(batches[-1].release)
            call.client.pipeline.wrote_to |= server_bit(address) * bool(parts)
        if len(batches) == 1:
            outcomes = [await _run_alone(batches[0])]
        else:
            outcomes = await _run_together(call, batches, watches, stack)
    replies = {
        key: reply for b, o in zip(batches, outcomes, strict=True) for key, reply in b.results(o)
    }
    return [plan.reply([replies[id(part)] for part in plan.parts]) for plan in plans]


async def run_plan(call: Call, plan: Plan) -> bytes:
    """For a command by itself. What is one step on each server needs no link of its own."""
    steps = [step for part in plan.parts for step in part.steps]
    if len(steps) > len({part.server for part in plan.parts}) or call.command.route is Route.BLOCK:
        return (await run_atomically(call, [plan]))[0]
    replies = {}
    for wave in _sources_first(call, [part.server for part in plan.parts]):
        answers = {
            part.server: call.client.lane.by_address[part.server].ask(frame, database, call.command)
            for part in plan.parts
            for database, frame in part.steps
            if part.server in wave
        }
        for address, answer in answers.items():
            call.client.pipeline.wrote_to |= server_bit(address) * call.command.is_write
            replies[address] = await answer
    return plan.reply([replies[part.server] for part in plan.parts])


def _sources_first(call: Call, servers: list[str]) -> list[set[str]]:
    """Keys move from a source to its target, so in this order a sweep over both misses none."""
    sources = {span.source for span in call.proxy.router.topology.ranges}
    return [sources.intersection(servers), set(servers) - sources]


async def _link_for(call: Call, address: str, parts: list[Part], watches: Watches | None) -> Link:
    if watches and address in watches.links:
        return watches.links.pop(address)
    highest = max((step.database for part in parts for step in part.steps), default=0)
    selected = call.proxy.router.layout.client_database(max(highest, 0))
    try:
        return await call.proxy.links.take(address, call.session.protocol, selected)
    except ReplyError as error:
        raise NotRun(str(error)) from None


async def _run_alone(batch: _Batch) -> bytes:
    batch.queue()
    reply = await batch.execute()
    if reply.startswith(b"-EXECABORT"):
        await batch.require_queued()
    if is_null(reply):
        raise WatchFailed
    return checked(reply)


async def _run_together(
    call: Call, batches: list[_Batch], watches: Watches | None, stack: AsyncExitStack
) -> list[bytes]:
    """Watched servers come first in `batches`, and the very first decides."""
    watched = [batch for batch in batches if watches and batch.link.address in watches.keys]
    if watches and len(watched) > 1:
        await stack.enter_async_context(locked(call.proxy, watches.keys))
        for batch in watched[1:]:
            await _require_unchanged(batch.link, watches.keys[batch.link.address])
    for batch in batches:
        batch.queue()
    for batch in batches:
        await batch.require_queued()
    outcomes: dict[_Batch, bytes] = {}
    if watched:
        outcomes[watched[0]] = checked(await watched[0].execute())
        if is_null(outcomes[watched[0]]):
            raise WatchFailed
    for wave in _sources_first(call, [batch.link.address for batch in batches]):
        answers = {b: b.execute() for b in batches if b.link.address in wave and b not in outcomes}
        outcomes |= {batch: await answer for batch, answer in answers.items()}
    if overtaken := [batch for batch in batches if is_null(outcomes[batch])]:
        for batch in overtaken:  # half a transaction would be worse
            await _run_alone(batch)
        raise ReplyError(
            "ERR the transaction ran, but a watched key in another group changed while it"
            " committed; give the watched keys one hash tag to rule this out"
        )
    return [outcomes[batch] for batch in batches]


async def _require_unchanged(link: Link, keys: list[tuple[int, bytes]]) -> None:
    """Without using up the WATCH. Reading a key makes its expiry count."""
    for database, key in keys:
        link.ask(pack("SELECT", database))
        link.ask(pack("EXISTS", key))
    report = await link.ask(pack("CLIENT", "INFO"))
    if is_error(report) or b"d" in decode(report).partition(b" flags=")[2].split()[0]:
        raise WatchFailed
