"""CLIENT TRACKING: which of a worker's clients must hear of which key, and when.

A reply and the report of a change come on different links, in any order. So while a command runs,
the invalidations of its keys are held back, and they follow its reply.
"""

from collections import OrderedDict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from core.cluster.slots import is_reserved
from core.messages.control import Routes
from workers.proxy.clients.client import Client
from workers.proxy.clients.redirects import Keys, Redirects, send_invalidation
from workers.proxy.clients.session import Tracking
from workers.proxy.pubsub.subscriber import push_frame
from workers.proxy.routing.change_feed import ChangeFeed
from workers.proxy.routing.router import Router
from workers.proxy.routing.tracking import without_overlaps

_MAX_REMEMBERED = 64 * 2**20  # in a worker; beyond it the oldest keys are invalidated
_COST_OF_A_KEY = 400


class Interest(NamedTuple):
    """Clients with the same one share their links to the masters."""

    prefixes: tuple[bytes, ...]  # none unless BCAST
    writer: int  # the client's id under NOLOOP, which needs links of its own; else 0


class Tracker:
    """One client's tracking."""

    def __init__(
        self, client: Client, options: Tracking, audience: "Audience", redirects: Redirects
    ) -> None:
        self.options = options
        self.audience = audience
        self.keys: set[bytes] = set()  # that it has read, and not been told of since
        self.is_starting = False  # it has cached nothing yet
        self._client = client
        self._redirects = redirects
        self._in_use: set[bytes] = set()
        self._may_block = False
        self._held: dict[bytes, None] = {}
        self._holds_all = False

    def may_have_cached(self, key: bytes) -> bool:
        return key in self.keys or key.startswith(self.audience.interest.prefixes)

    def hold(self, keys: Iterable[bytes], may_block: bool) -> None:
        """Until `release`. A client that may wait for long is told at once too."""
        self._in_use, self._may_block = set(keys), may_block

    def invalidate_after_reply(self) -> None:
        self._holds_all = True

    def release(self) -> None:
        held, holds_all = self._held, self._holds_all
        self._in_use, self._held, self._holds_all = set(), {}, False
        if holds_all:
            self._send(None)
        else:
            for key in held:
                self._send([key])

    def invalidate(self, keys: Keys) -> None:
        if self.is_starting:
            return
        if keys is None:
            self._holds_all |= bool(self._in_use)
        elif self._in_use:
            self._held |= dict.fromkeys(filter(self._in_use.__contains__, keys))
            keys = keys if self._may_block else [key for key in keys if key not in self._in_use]
        if keys != []:
            self._send(keys)

    def _send(self, keys: Keys) -> None:
        user = self._client.session.user
        if not self.options.redirect:
            send_invalidation(self._client, keys)
            return
        if keys is not None and user is not None:
            keys = list(filter(user.may_name, keys))
        if keys != []:
            self._redirects.send(self.options.redirect, keys, self._on_missing)

    def _on_missing(self, target: int) -> None:
        session = self._client.session
        if session.tracking is not None and session.tracking.redirect == target:
            session.tracking.is_redirect_broken = True
            if session.protocol == 3 and self._client.unsent == 0:
                self._client.push(push_frame([b"tracking-redir-broken", target], 3))


class Audience:
    """The clients with one interest, and the keys that they have read."""

    def __init__(self, router: Router, interest: Interest) -> None:
        self.interest = interest
        self.members: set[Tracker] = set()
        self.feed = ChangeFeed(router, interest.prefixes, bool(interest.writer), self.on_change)
        self.size = 0
        self._readers: OrderedDict[bytes, set[Tracker]] = OrderedDict()

    def remember(self, tracker: Tracker, keys: list[bytes]) -> None:
        for key in keys if tracker in self.members else ():
            if key not in tracker.keys:
                tracker.keys.add(key)
                self._readers.setdefault(key, set()).add(tracker)
                self.size += len(key) + _COST_OF_A_KEY

    def forget_oldest(self) -> None:
        self._invalidate(next(iter(self._readers)))

    def remove(self, tracker: Tracker) -> None:
        self.members.remove(tracker)
        while tracker.keys:
            key = tracker.keys.pop()
            self.size -= len(key) + _COST_OF_A_KEY
            self._readers[key].remove(tracker)
            if not self._readers[key]:
                del self._readers[key]

    def on_change(self, keys: Keys) -> None:
        if keys is None:
            self._readers.clear()
            self.size = 0
            for tracker in self.members:
                tracker.keys.clear()
        else:
            keys = [key for key in keys if not is_reserved(key)]
        if keys is None or self.interest.prefixes:
            for tracker in list(self.members):
                tracker.invalidate(keys)
        else:
            for key in keys:
                self._invalidate(key)

    def _invalidate(self, key: bytes) -> None:
        readers = self._readers.pop(key, ())
        for tracker in readers:  # all first, as telling one may close another
            tracker.keys.remove(key)
            self.size -= len(key) + _COST_OF_A_KEY
        for tracker in readers:
            tracker.invalidate([key])


class Trackers:
    def __init__(self, router: Router, redirects: Redirects) -> None:
        self._router = router
        self._redirects = redirects
        self._trackers: dict[Client, Tracker] = {}
        self._audiences: dict[Interest, Audience] = {}
        self._routes: object = None

    def of(self, client: Client) -> Tracker | None:
        return self._trackers.get(client)

    def start(self, client: Client, options: Tracking) -> Tracker:
        """Or go on with other options."""
        interest = Interest(without_overlaps(options.prefixes), client.session.id * options.noloop)
        earlier = self._trackers.get(client)
        if earlier is not None and earlier.audience.interest == interest:
            client.session.tracking = earlier.options = options
            return earlier
        self.stop(client)
        if interest not in self._audiences:
            self._audiences[interest] = Audience(self._router, interest)
        audience = self._audiences[interest]
        tracker = self._trackers[client] = Tracker(client, options, audience, self._redirects)
        audience.members.add(tracker)
        audience.feed.attach()
        client.session.tracking = options
        if earlier is not None:
            tracker.invalidate_after_reply()
        return tracker

    def stop(self, client: Client) -> None:
        client.session.tracking = None
        if (tracker := self._trackers.pop(client, None)) is not None:
            tracker.audience.remove(tracker)
            if not tracker.audience.members:
                self._audiences.pop(tracker.audience.interest).feed.close()

    async def arm(self, tracker: Tracker, keys: dict[str, list[bytes]]) -> None:
        """Before these keys are read, by master. Those that cannot be tracked count as changed."""
        audience = tracker.audience
        if not keys.keys() <= audience.feed.links.keys():
            await audience.feed.until_tried()
        armed = {
            address: audience.feed.arm(address, names, partial(audience.remember, tracker, names))
            for address, names in keys.items()
        }
        for address, answer in armed.items():
            if not await answer:
                tracker.invalidate(keys[address])
        self._make_room()

    def invalidate_all(self, client: Client) -> None:
        """For the client's own cache, and for those that redirect to it."""
        if client in self._trackers:
            self._trackers[client].invalidate(None)
        if client.session.is_redirect_target:
            send_invalidation(client, None, is_redirected=True)

    def follow(self, routes: Routes) -> None:
        """Held slots count as a change, since this worker may be the last to hear the outcome."""
        before, self._routes = self._routes, (routes.topology, routes.held)
        for audience in list(self._audiences.values()):
            audience.feed.attach()
            if before != self._routes:
                audience.on_change(None)

    def _make_room(self) -> None:
        excess = sum(audience.size for audience in self._audiences.values()) - _MAX_REMEMBERED
        if excess > 0:
            largest = max(self._audiences.values(), key=lambda audience: audience.size)
            goal = max(largest.size - excess, 0)
            while largest.size > goal:
                largest.forget_oldest()
