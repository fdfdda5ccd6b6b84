"""A subscriber's own link to every master, kept up through faults and changes of the routes.

So a message published on any master, by a script too, arrives exactly once, and each master's
counts are those of the whole cluster.
"""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import NamedTuple

from core.protocol.keyspace_events import may_be_event
from core.protocol.resp import PROBE, ReplyError, checked, is_error, pack, text
from workers.proxy.routing.private_links import Kind, PrivateLinks
from workers.proxy.routing.router import Router
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Future, Task, all_of, any_of, sleep
from workers.proxy.servers.faults import ServerFault, SetupRefused, is_fault
from workers.proxy.servers.link import Link

_RETRY_SECONDS = 0.1

Told = dict[str, Future[bytes]]  # by master, the answer that marks the end


class Subscription(NamedTuple):
    kind: bytes  # b"" for a channel, b"p" for a pattern, b"s" for a shard channel
    name: bytes


class SubscriberLinks:
    def __init__(
        self,
        router: Router,
        pool: PrivateLinks,
        needed: Collection[Subscription],
        on_push: Callable[[str, bytes], None],
    ) -> None:
        """A new link subscribes to what is in `needed` by then."""
        self.by_address: dict[str, Link] = {}
        self._faults: dict[str, ReplyError] = {}  # why each master's last attempt failed
        self._ready: set[str] = set()  # whose link has confirmed what it began with
        self._router = router
        self._loop = router.dialer.loop
        self._pool = pool
        self._needed = needed
        self._on_push = on_push
        self._attempts: dict[str, Future[None]] = {}  # done once a master's first has ended
        self._closed: Future[None] = Future()

    def tell_all(self, verb: bytes, subscriptions: list[Subscription]) -> Told:
        return {a: _tell(link, verb, subscriptions) for a, link in self.by_address.items()}

    async def confirm(self, told: Told) -> None:
        """Until each master has what it was told, or is down. Raises if one refuses."""
        await all_of(self._loop, [*told.values(), *self.attach()], _RETRY_SECONDS)
        for address in list(self._router.servers):
            await self._confirm_on(address, told.get(address))
        if not self.by_address:
            raise ReplyError(str(next(iter(self._faults.values()), "ERR no master answers")))

    async def _confirm_on(self, address: str, mark: Future[bytes] | None) -> None:
        """A master that is only slow takes messages too. It is down if its shared link fails."""

        def is_lacking() -> bool:
            has_it = address in self._ready and (mark is None or mark.done)
            return not (has_it or self._closed.done) and address in self._router.servers

        deadline = self._loop.now + int(self._router.dialer.timeout * SECOND)
        while is_lacking():
            if isinstance(fault := self._faults.get(address), SetupRefused):
                raise SetupRefused(address, fault.problem)
            reply = await self._router.admin_backend(address).ask(PROBE)
            is_loading = reply.startswith(b"-LOADING ") or str(fault).startswith("LOADING ")
            if is_lacking() and (is_fault(reply) or is_loading):
                return
            if is_lacking() and self._loop.now > deadline:
                checked(reply)
                raise ServerFault(address, "does not confirm the subscription")
            await sleep(self._loop, _RETRY_SECONDS / 10)

    def attach(self) -> list[Future[None]]:
        """Follow the routes. The futures are done when each master has been tried."""
        for address in (*self._router.servers, *self.by_address):
            if address not in self._attempts:
                self._attempts[address] = Future()
                Task(self._loop, self._stay_attached(address))
        return list(self._attempts.values())

    def adopt(self, link: Link) -> None:
        link.on_push = partial(self._on_push, link.address)
        self.by_address[link.address] = link

    def close(self) -> None:
        """Links that hold nothing are kept: some clients subscribe anew for every message."""
        self._closed.resolve(None)
        while self.by_address:
            address, link = self.by_address.popitem()
            link.on_push = None
            if self._needed or not link.is_quiet():
                link.close("was given up")
            self._pool.keep(link, _kind(address))

    async def _stay_attached(self, address: str) -> None:
        router = self._router
        while (address in router.servers or address in self.by_address) and not self._closed.done:
            try:
                link = self.by_address.get(address) or await self._pool.find(_kind(address))
                if await self._would_replay(link) or self._closed.done:
                    self._pool.keep(link, _kind(address))
                else:
                    await self._listen(link)
            except ReplyError as error:
                self._faults[address] = error.with_traceback(None)
            self._attempts[address].resolve(None)
            if address in router.servers:
                await sleep(self._loop, _RETRY_SECONDS)
        self._attempts.pop(address).resolve(None)

    async def _would_replay(self, link: Link) -> bool:
        """A server that is loading its AOF publishes the keyspace events of old writes again."""
        if link.address in self.by_address or not any(may_be_event(s.name) for s in self._needed):
            return False
        reply = await link.within(self._router.dialer.timeout, link.ask(pack("DBSIZE")))
        if is_loading := reply.startswith(b"-LOADING "):
            self._faults[link.address] = ReplyError(text(reply[1:].strip()))
        return is_loading

    async def _listen(self, link: Link) -> None:
        address, attempt = link.address, self._attempts[link.address]
        self.adopt(link)
        self._faults.pop(address, None)

        def on_mark(reply: bytes) -> None:
            if not link.closed:
                self._ready.add(address)
            attempt.resolve(None)

        _tell(link, b"subscribe", self._needed).then(on_mark)
        while not (link.closed or self._closed.done) and address in self._router.servers:
            await any_of(self._loop, [link.ended, self._closed, self._router.next_routes], None)
        self._ready.discard(address)
        if not self._closed.done:
            # Take its last messages but no later ones: as a replica it repeats its successor's.
            ended = _tell(link, b"unsubscribe", self._needed)
            await any_of(self._loop, [ended], 2 * _RETRY_SECONDS)
        if self.by_address.pop(address, None):
            link.close("was given up")


def _kind(address: str) -> Kind:
    """Not vetted: a chosen master gets its subscribers before it is told."""
    return Kind(address, protocol=3, database=0, vet=False)


def _tell(link: Link, verb: bytes, subscriptions: Iterable[Subscription]) -> Future[bytes]:
    """These commands answer by pushes only, so a probe marks their end."""
    for kind, name in subscriptions:
        link.write(pack(kind + verb, name))
    marked = link.ask(PROBE)

    def judge() -> None:
        if is_error(marked.result()):
            link.close("refused to subscribe")

    marked.callbacks.append(judge)
    return marked
