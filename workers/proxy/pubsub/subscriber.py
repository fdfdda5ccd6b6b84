"""A client's subscriptions, and the messages that it gets for them.

Changes go to the masters at once, without waiting for one another, and are confirmed in order. A
subscription's messages come after its confirmation and before that of its end.
"""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from core.cluster.scratch import MUTE, UNMUTE
from core.cluster.slots import is_reserved
from core.protocol.keyspace_events import Event, named_database, read_event, with_database
from core.protocol.resp import ReplyError, decode, encode, glob_escaped
from workers.proxy.pubsub.subscriber_links import SubscriberLinks, Subscription, Told
from workers.proxy.routing.mover import way_of
from workers.proxy.routing.owned_keys import is_owned
from workers.proxy.routing.private_links import PrivateLinks
from workers.proxy.routing.router import Router
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Future, Task, all_of, any_of
from workers.proxy.servers.link import Link

log = logging.getLogger(__name__)

MAX_UNREAD = 32 * 2**20  # Redis' own default for a subscriber
_CONFIRM_SECONDS = 1.0
_LATE_EVENTS = SECOND
_REMOVALS = (b"del", b"expired", b"evicted", b"hexpired")  # all that befalls a foreign key


class SessionView(Protocol):
    id: int
    protocol: int
    named_database: int


class Recipient(Protocol):
    """The client, as far as its subscriptions need it."""

    @property
    def session(self) -> SessionView: ...

    @property
    def unsent(self) -> int: ...

    def push(self, message: bytes) -> None: ...

    def close(self) -> None: ...


class Subscriber:
    def __init__(self, router: Router, pool: PrivateLinks, client: Recipient) -> None:
        self.subscriptions: dict[Subscription, Subscription] = {}  # confirmed; with servers' form
        self.wanted: dict[Subscription, Subscription] = {}  # the same after the changes under way
        self.changes = 0  # under way
        self.realigned_at = 0
        self._needed: Counter[Subscription] = Counter()  # the servers' forms of `wanted`
        self._coming: Counter[Subscription] = Counter()  # and of those yet to be confirmed
        self.links = SubscriberLinks(router, pool, self._needed, self._on_push)
        self._router = router
        self._client = client
        self._served: dict[Subscription, list[Subscription]] = {}  # `subscriptions` reversed
        self._last_change: Future[None] | None = None
        self._early: dict[str, deque[bytes]] = {}  # by master; the first awaits its confirmation
        self._early_size = 0
        self._shards = 0
        self._muted_until: dict[str, int] = {}  # by master; a time, as UNMUTE may be lost

    def add(self, added: list[Subscription]) -> Future[None]:
        """Done when it has been confirmed to the client."""
        coming = Counter(map(self._want, added))
        self._coming.update(coming)
        told = self.links.tell_all(b"subscribe", list(coming))

        def confirm(problem: ReplyError | None) -> None:
            self._coming -= coming
            if problem is not None:
                raise problem
            for ours in added:
                self._remember(ours)
                self._confirm(ours.kind, b"subscribe", ours.name)

        return self._change(told, confirm)

    def remove(self, kind: bytes, named: list[Subscription]) -> Future[None]:
        """With none named, all of that kind. What the servers sent before still arrives."""
        removed = named or [ours for ours in self.wanted if ours.kind == kind]
        told = self.links.tell_all(b"unsubscribe", self._unwant(removed))

        def confirm(problem: ReplyError | None) -> None:
            for ours in removed:
                self._forget(ours)
                self._confirm(kind, b"unsubscribe", ours.name)
            if not removed:
                self._confirm(kind, b"unsubscribe", None)

        return self._change(told, confirm)

    def adopt(self, subscriptions: list[Subscription], links: list[Link]) -> None:
        """Go on with the links on which another worker had subscribed."""
        for ours in subscriptions:
            self._want(ours)
            self._remember(ours)
        for link in links:
            self.links.adopt(link)
        self.links.attach()

    def _change(self, told: Told, confirm: Callable[[ReplyError | None], None]) -> Future[None]:
        loop, earlier = self._router.dialer.loop, self._last_change
        self.links.attach()

        async def finish() -> None:
            problem = None
            try:
                await self.links.confirm(told)
            except ReplyError as error:
                problem = error
            if earlier is not None:
                await any_of(loop, [earlier], None)
            try:
                confirm(problem)
            finally:
                self.changes -= 1
                if not self.changes and len(self.wanted) > len(self.subscriptions):  # one failed
                    failed = self.wanted.keys() - self.subscriptions.keys()
                    self.links.tell_all(b"unsubscribe", self._unwant(failed))
                for address in list(self._early):
                    self._release_early(address)

        self.changes += 1
        self._last_change = Task(loop, finish())
        return self._last_change

    def _want(self, ours: Subscription) -> Subscription:
        if ours not in self.wanted:
            self.wanted[ours] = self._servers_form(ours)
            self._needed[self.wanted[ours]] += 1
        return self.wanted[ours]

    def _unwant(self, subscriptions: Iterable[Subscription]) -> list[Subscription]:
        """Returns the servers' forms that are no longer needed."""
        needless = []
        for theirs in filter(None, [self.wanted.pop(ours, None) for ours in subscriptions]):
            self._needed[theirs] -= 1
            if not self._needed[theirs]:
                del self._needed[theirs]
                needless.append(theirs)
        return needless

    def _remember(self, ours: Subscription) -> None:
        if ours not in self.subscriptions:
            theirs = self.subscriptions[ours] = self.wanted.get(ours) or self._servers_form(ours)
            self._served.setdefault(theirs, []).append(ours)
            self._shards += ours.kind == b"s"

    def _forget(self, ours: Subscription) -> None:
        if (theirs := self.subscriptions.pop(ours, None)) is not None:
            self._shards -= ours.kind == b"s"
            self._served[theirs].remove(ours)
            if not self._served[theirs]:
                del self._served[theirs]

    def _confirm(self, kind: bytes, verb: bytes, name: bytes | None) -> None:
        """Redis counts shard channels apart, and the other two kinds together."""
        count = self._shards if kind == b"s" else len(self.subscriptions) - self._shards
        self._client.push(push_frame([kind + verb, name, count], self._client.session.protocol))

    def _servers_form(self, ours: Subscription) -> Subscription:
        """Where each slot has a database, one database's events are those of all."""
        if self._router.layout.has_client_databases or ours.kind == b"s":
            return ours
        if named_database(ours.name) is None:
            return ours
        pattern = ours.name if ours.kind == b"p" else glob_escaped(ours.name)
        return Subscription(b"p", with_database(pattern, b"[0-9]*"))

    def _on_push(self, address: str, frame: bytes) -> None:
        client = self._client
        if client.unsent + self._early_size > MAX_UNREAD:
            log.warning("closing subscriber %d, which does not keep up", client.session.id)
            client.close()
        elif address in self._early or not self._deliver(address, frame):
            self._early.setdefault(address, deque()).append(frame)
            self._early_size += len(frame)

    def _release_early(self, address: str) -> None:
        frames = self._early[address]
        while frames and self._deliver(address, frames[0]):
            self._early_size -= len(frames.popleft())
        if not frames:
            del self._early[address]

    def _deliver(self, address: str, frame: bytes) -> bool:
        """False if the message must wait, as its subscription is yet to be confirmed."""
        verb, name, *rest = decode(frame)
        if not verb.endswith(b"message"):
            return True
        theirs = Subscription(verb.removesuffix(b"message"), name)
        if theirs not in self._served:
            return theirs not in self._coming
        channel, payload = rest if theirs.kind == b"p" else (name, rest[0])
        event = read_event(channel, payload)
        if is_reserved(channel) or (event and self._is_own_doing(address, channel, event)):
            return True
        for ours in self._served[theirs]:
            shown = channel
            if event and not self._router.layout.has_client_databases:
                number = named_database(ours.name)
                number = self._client.session.named_database if number is None else number
                shown = with_database(channel, b"%d" % number)
            if ours.kind == b"p" or shown == ours.name:
                words = [ours.kind + b"message", *[ours.name] * (ours.kind == b"p"), shown, payload]
                self._client.push(push_frame(words, self._client.session.protocol))
        return True

    def _is_own_doing(self, address: str, channel: bytes, event: Event) -> bool:
        """Whether an event comes from the proxy's moving of keys, and not from a command."""
        now, marks = self._router.dialer.loop.now, (event.key, event.name)
        if MUTE in marks or UNMUTE in marks:
            self._muted_until[address] = now + SECOND * (MUTE in marks)
            return True
        if is_reserved(event.key) or now < self._muted_until.get(address, 0):
            return True
        if event.name in (b"move_from", b"move_to"):
            return not self._router.layout.has_client_databases
        selected = self._router.layout.client_database(named_database(channel) or 0)
        if not is_owned(self._router, address, event.key, selected):
            return not self._may_have_owned(address, event)
        if event.name not in (b"del", b"restore"):
            return False
        way = way_of(self._router, event.key, selected)
        if way is None or way.source == way.target:
            return False
        return event.name == b"restore" or address == way.source

    def _may_have_owned(self, address: str, event: Event) -> bool:
        """Whether the event may date from before a change of routes."""
        if address not in self._router.topology.masters:
            return True
        is_recent = self._router.dialer.loop.now - self.realigned_at < _LATE_EVENTS
        return is_recent and event.name not in _REMOVALS


class Subscribers:
    def __init__(self, router: Router, pool: PrivateLinks) -> None:
        self._router = router
        self._pool = pool
        self._all: set[Subscriber] = set()

    def create(self, client: Recipient) -> Subscriber:
        subscriber = Subscriber(self._router, self._pool, client)
        self._all.add(subscriber)
        return subscriber

    def remove(self, subscriber: Subscriber) -> None:
        self._all.discard(subscriber)
        subscriber.links.close()

    def realign(self) -> Future[None]:
        """Done when every subscriber is on every master, so that publishing there may begin."""
        attempts = [attempt for each in self._all for attempt in each.links.attach()]
        loop = self._router.dialer.loop
        for each in self._all:
            each.realigned_at = loop.now
        return Task(loop, all_of(loop, attempts, _CONFIRM_SECONDS))


def push_frame(words: Sequence[object], protocol: int) -> bytes:
    frame = encode(words, protocol)
    return b">" + frame[1:] if protocol == 3 else frame
