"""A worker's clients that have sent MONITOR.

Every worker of every proxy publishes its clients' commands on one reserved channel, for as long as
that has a subscriber; see features/monitor_source.py. No pattern hears a shard channel.
"""

import logging

from core.cluster.slots import RESERVED_PREFIX
from core.messages.control import Routes
from core.protocol.resp import decode
from workers.proxy.pubsub.subscriber import MAX_UNREAD, Recipient
from workers.proxy.pubsub.subscriber_links import SubscriberLinks, Subscription
from workers.proxy.routing.private_links import PrivateLinks
from workers.proxy.routing.router import Router

log = logging.getLogger(__name__)

CHANNEL = RESERVED_PREFIX + b"monitor:1"  # a message is lines as MONITOR shows them, without the +


class Monitors:
    def __init__(self, router: Router, pool: PrivateLinks) -> None:
        self._router = router
        self._pool = pool
        self._clients: dict[Recipient, bool] = {}  # with whether it has had its OK
        self._links: SubscriberLinks | None = None

    def add(self, client: Recipient, is_confirmed: bool = True) -> SubscriberLinks:
        self._clients[client] = is_confirmed
        if self._links is None:
            needed = [Subscription(b"s", CHANNEL)]
            self._links = SubscriberLinks(self._router, self._pool, needed, self._on_push)
            self._links.attach()
        return self._links

    def remove(self, client: Recipient) -> None:
        self._clients.pop(client, None)
        if self._links is not None and not self._clients:
            self._links.close()
            self._links = None

    def follow(self, routes: Routes) -> None:
        if self._links is not None:
            self._links.attach()

    def _on_push(self, address: str, frame: bytes) -> None:
        verb, _, payload = decode(frame)
        if verb != b"smessage":
            return
        lines = b"".join(b"+%b\r\n" % line for line in payload.splitlines())
        for client in [each for each, is_confirmed in self._clients.items() if is_confirmed]:
            if client.unsent > MAX_UNREAD:
                log.warning("closing monitor %d, which does not keep up", client.session.id)
                client.close()
            else:
                client.push(lines)
