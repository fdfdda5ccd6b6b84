"""A client's subscriptions, held on a link of its own to every master.

So a message published on any master, by a script too, arrives exactly once, and each master's
counts are those of the whole cluster.
"""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from core.keyspace_events import Event, named_database, read_event, with_database
from core.resp import ReplyError, decode, encode, glob_escaped, is_error, pack
from core.slots import is_reserved, key_slot
from workers.proxy.clients.client import Client
from workers.proxy.routing.router import Router
from workers.proxy.runtime.tasks import Future, Task, all_of, any_of, sleep
from workers.proxy.servers.link import Link

log = logging.getLogger(__name__)

MAX_UNREAD = 32 * 2**20  # Redis' own default for a subscriber
_CONFIRM_SECONDS = 1.0
_RETRY_SECONDS = 0.1
_PING = pack("PING")


class Subscription(NamedTuple):
    kind: bytes  # b"" for a channel, b"p" for a pattern, b"s" for a shard channel
    name: bytes


class Subscriber:
    def __init__(self, router: Router, client: Client) -> None:
        self.subscriptions: dict[Subscription, Subscription] = {}  # each with the servers' form
        self.fault = b""  # why a master could not be reached, the last time one could not
        self._router = router
        self._client = client
        self._served: dict[Subscription, list[Subscription]] = {}  # the reverse
        self.links: dict[str, Link] = {}
        self._attempts: dict[str, Future[None]] = {}  # done once a master's first has ended
        self._withheld: list[bytes] | None = None
        self._withheld_size = 0
        self._shards = 0
        self._closed = False

    def count(self, kind: bytes) -> int:
        """As Redis reports it: shard channels apart, the other two together."""
        return self._shards if kind == b"s" else len(self.subscriptions) - self._shards

    async def add(self, wanted: list[Subscription]) -> None:
        confirmations, fresh = [], []
        for subscription in wanted:
            if subscription not in self.subscriptions:
                fresh.append(self._remember(subscription))
            confirmations.append(
                self.confirmation(subscription.kind, b"subscribe", subscription.name)
            )
        self._withheld = confirmations  # no message may overtake them
        await self._tell_all(b"subscribe", fresh)
        withheld, self._withheld, self._withheld_size = self._withheld, None, 0
        if not self.links:
            self._forget(wanted)
            raise ReplyError(self.fault[1:-2].decode(errors="replace") or "ERR no master answers")
        self._client.push(b"".join(withheld))

    async def remove(self, unwanted: list[Subscription]) -> None:
        """Messages that the servers sent before they heard of this still arrive."""
        leaving = set(unwanted)
        theirs = {self.subscriptions[ours] for ours in leaving & self.subscriptions.keys()}
        await self._tell_all(b"unsubscribe", [s for s in theirs if leaving >= set(self._served[s])])
        for subscription in unwanted:
            self._forget([subscription])
            self._client.push(
                self.confirmation(subscription.kind, b"unsubscribe", subscription.name)
            )

    def confirmation(self, kind: bytes, verb: bytes, name: bytes | None) -> bytes:
        return push_frame([kind + verb, name, self.count(kind)], self._client.session.protocol)

    def attach(self) -> list[Future[None]]:
        """Follow the routes. The futures are done when each master has been tried."""
        for address in (*self._router.servers, *self.links):
            if address not in self._attempts:
                self._attempts[address] = Future()
                Task(self._client.loop, self._stay_attached(address))
        return list(self._attempts.values())

    def close(self) -> None:
        self._closed = True
        for link in list(self.links.values()):
            link.close("was given up")

    def adopt(self, subscriptions: list[Subscription], links: list[Link]) -> None:
        """Go on with the links on which another worker had subscribed."""
        for subscription in subscriptions:
            self._remember(subscription)
        for link in links:
            self._hear(link)
        self.attach()

    def _remember(self, ours: Subscription) -> Subscription:
        theirs = self.subscriptions[ours] = self._servers_form(ours)
        self._served.setdefault(theirs, []).append(ours)
        self._shards += ours.kind == b"s"
        return theirs

    def _hear(self, link: Link) -> None:
        link.on_push = lambda message: self._on_message(link.address, message)
        self.links[link.address] = link

    def _forget(self, subscriptions: Iterable[Subscription]) -> None:
        for ours in subscriptions:
            if (theirs := self.subscriptions.pop(ours, None)) is not None:
                self._shards -= ours.kind == b"s"
                self._served[theirs].remove(ours)
                if not self._served[theirs]:
                    del self._served[theirs]

    async def _tell_all(self, verb: bytes, subscriptions: list[Subscription]) -> None:
        told = [_tell(link, verb, subscriptions) for link in self.links.values()]
        await all_of(self._client.loop, [*told, *self.attach()], _CONFIRM_SECONDS)
        if not self.links:
            await all_of(self._client.loop, self.attach(), self._router.dialer.timeout)

    async def _stay_attached(self, address: str) -> None:
        router, loop = self._router, self._client.loop
        while (address in router.servers or address in self.links) and not self._closed:
            try:
                # Not vetted: a chosen master gets its subscribers before it is told.
                link = self.links.get(address) or await router.dialer.open_link(
                    address, 3, 0, vet=False
                )
                await self._listen(link)
            except ReplyError as error:
                self.fault = error.reply
            self._attempts[address].resolve(None)
            if address in router.servers:
                await sleep(loop, _RETRY_SECONDS)
        self._attempts.pop(address).resolve(None)

    async def _listen(self, link: Link) -> None:
        address, loop = link.address, link.loop
        self._hear(link)
        confirmed = _tell(link, b"subscribe", self._served)
        confirmed.callbacks.append(lambda: self._attempts[address].resolve(None))
        while not (link.closed or self._closed) and address in self._router.servers:
            await any_of(loop, [link.ended, self._router.next_routes], None)
        if not self._closed:
            # Take its last messages but no later ones: as a replica it repeats its successor's.
            await any_of(loop, [_tell(link, b"unsubscribe", self._served)], 2 * _RETRY_SECONDS)
        link.close("was given up")
        del self.links[address]

    def _servers_form(self, ours: Subscription) -> Subscription:
        """Where each slot has a database, one database's events are those of all."""
        if self._router.layout.has_client_databases or ours.kind == b"s":
            return ours
        if named_database(ours.name) is None:
            return ours
        pattern = ours.name if ours.kind == b"p" else glob_escaped(ours.name)
        return Subscription(b"p", with_database(pattern, b"[0-9]*"))

    def _on_message(self, address: str, frame: bytes) -> None:
        verb, name, *rest = decode(frame)
        if not verb.endswith(b"message"):
            return
        theirs = Subscription(verb.removesuffix(b"message"), name)
        channel, payload = rest if theirs.kind == b"p" else (name, rest[0])
        event = read_event(channel, payload)
        if is_reserved(channel) or (event and self._is_own_doing(address, event)):
            return
        for ours in self._served.get(theirs, ()):
            shown = channel
            if event and not self._router.layout.has_client_databases:
                number = named_database(ours.name)
                number = self._client.session.named_database if number is None else number
                shown = with_database(channel, b"%d" % number)
            if ours.kind == b"p" or shown == ours.name:
                words = [ours.kind + b"message", *[ours.name] * (ours.kind == b"p"), shown, payload]
                self._deliver(push_frame(words, self._client.session.protocol))

    def _is_own_doing(self, address: str, event: Event) -> bool:
        """Whether an event comes from the proxy's moving of keys, and not from a command."""
        slot = self._router.slots[key_slot(event.key)]
        if is_reserved(event.key):
            return True
        if event.name in (b"move_from", b"move_to"):
            return not self._router.layout.has_client_databases
        if event.name == b"del":
            return address == slot.source
        return event.name == b"restore" and bool(slot.source)

    def _deliver(self, frame: bytes) -> None:
        client = self._client
        if client.unsent + self._withheld_size > MAX_UNREAD:
            log.warning("closing subscriber %d, which does not keep up", client.session.id)
            client.close()
        elif self._withheld is None:
            client.push(frame)
        else:
            self._withheld.append(frame)
            self._withheld_size += len(frame)


class Subscribers:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._all: set[Subscriber] = set()

    def create(self, client: Client) -> Subscriber:
        subscriber = Subscriber(self._router, client)
        self._all.add(subscriber)
        return subscriber

    def remove(self, subscriber: Subscriber) -> None:
        self._all.discard(subscriber)
        subscriber.close()

    def realign(self) -> Future[None]:
        """Done when every subscriber is on every master, so that publishing there may begin."""
        attempts = [attempt for subscriber in self._all for attempt in subscriber.attach()]
        loop = self._router.dialer.loop
        return Task(loop, all_of(loop, attempts, _CONFIRM_SECONDS))


def push_frame(words: Sequence[object], protocol: int) -> bytes:
    frame = encode(words, protocol)
    return b">" + frame[1:] if protocol == 3 else frame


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
