"""A subscriber's own link to every master, kept up through faults and changes of the routes.

So a message published on any master, by a script too, arrives exactly once, and each master's
counts are those of the whole cluster.
"""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import NamedTuple

from core.resp import ReplyError, is_error, pack
from workers.proxy.routing.router import Router
from workers.proxy.runtime.tasks import Future, Task, any_of, sleep
from workers.proxy.servers.link import Link
from workers.proxy.servers.private_links import Kind, PrivateLinks

_RETRY_SECONDS = 0.1
_PING = pack("PING")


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
        self.fault = b""  # why a master could not be reached, the last time one could not
        self._router = router
        self._loop = router.dialer.loop
        self._pool = pool
        self._needed = needed
        self._on_push = on_push
        self._attempts: dict[str, Future[None]] = {}  # done once a master's first has ended
        self._closed: Future[None] = Future()

    def tell_all(self, verb: bytes, subscriptions: list[Subscription]) -> list[Future[bytes]]:
        return [_tell(link, verb, subscriptions) for link in self.by_address.values()]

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
                if self._closed.done:
                    self._pool.keep(link, _kind(address))
                else:
                    await self._listen(link)
            except ReplyError as error:
                self.fault = error.reply
            self._attempts[address].resolve(None)
            if address in router.servers:
                await sleep(self._loop, _RETRY_SECONDS)
        self._attempts.pop(address).resolve(None)

    async def _listen(self, link: Link) -> None:
        address, attempt = link.address, self._attempts[link.address]
        self.adopt(link)
        _tell(link, b"subscribe", self._needed).callbacks.append(lambda: attempt.resolve(None))
        while not (link.closed or self._closed.done) and address in self._router.servers:
            await any_of(self._loop, [link.ended, self._closed, self._router.next_routes], None)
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
    """These commands answer by pushes only, so a PING marks their end."""
    for kind, name in subscriptions:
        link.write(pack(kind + verb, name))
    marked = link.ask(_PING)

    def judge() -> None:
        if is_error(marked.result()):
            link.close("refused to subscribe")

    marked.callbacks.append(judge)
    return marked
