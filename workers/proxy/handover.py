"""Passes live clients from an old worker to a new one, with their sockets and their state.

A client is stopped, and goes once its requests are answered. Its links for subscriptions and WATCH
go with it, so the servers notice nothing. What has TLS on any socket cannot go, and stays.
"""

import contextlib
import errno
import logging
import os
import socket
import ssl
import struct
from collections.abc import Callable
from itertools import cycle

import msgspec

from workers.proxy.board import Counter
from workers.proxy.client import Client
from workers.proxy.commands.dispatch import replay
from workers.proxy.commands.watches import Watches
from workers.proxy.link import Link
from workers.proxy.loop import READ, Watcher
from workers.proxy.services import Services
from workers.proxy.session import Session
from workers.proxy.subscriber import Subscription
from workers.proxy.tasks import sleep

log = logging.getLogger(__name__)

_AT_A_TIME = 64  # so that each client's pause is short however many there are
_MAX_SOCKETS = 250  # the kernel takes 253 in one message
_MAX_OUTPUT = 8 * 2**20
_ROUND_SECONDS = 0.001


class Luggage(msgspec.Struct, kw_only=True):
    """A release must read the previous one's, so a new field needs a default."""

    id: int
    opened_at: int
    authenticated: bool
    user: str
    protocol: int
    database: int
    named_database: int
    name: bytes
    library_name: bytes
    library_version: bytes
    wrote_to: int  # 0 if its writes may be on any master
    unread: bytes
    unsent: bytes
    transaction: list[bytes] | None
    doomed: bool
    subscriptions: list[Subscription]
    subscribed_on: list[str]  # the servers of the sockets that follow the client's own
    watching: bool
    watched_on: list[str]  # and of those after them
    watched_keys: dict[str, list[tuple[int, bytes]]]
    watched_slots: list[int]


async def hand_over(proxy: Services, addresses: list[str], reception: "Reception") -> None:
    """It goes on while still older workers may send clients here."""
    exits = [_connected(address) for address in addresses]
    turns = cycle(exits)
    staying: set[Client] = set()
    while True:
        waiting = [client for client in proxy.clients - staying if not client.is_leaving]
        stopped = [client for client in proxy.clients if client.is_leaving]
        if not (waiting or stopped or reception.has_visitors()):
            break
        for _ in range(1 + len(waiting) // _AT_A_TIME):
            for client in (waiting.pop() for _ in range(min(len(waiting), _AT_A_TIME))):
                if _can_travel(client):
                    client.prepare_to_leave()
                    stopped.append(client)
                else:
                    staying.add(client)
            staying.update(
                c for c in stopped if c.is_at_rest() and not _send(proxy, c, next(turns))
            )
            stopped = [client for client in stopped if client.is_leaving]
            await sleep(proxy.loop, _ROUND_SECONDS)
    for exit_ in exits:
        exit_.close()


def _connected(address: str) -> socket.socket:
    """If it fails, so does each sending."""
    exit_ = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    exit_.setblocking(False)
    exit_.connect_ex(address)
    return exit_


def _links(session: Session) -> tuple[dict[str, Link], dict[str, Link]]:
    subscribed = session.subscriber.links if session.subscriber else {}
    return subscribed, session.watches.links if session.watches else {}


def _can_travel(client: Client) -> bool:
    sockets = [
        client.sock,
        *(link.sock for links in _links(client.session) for link in links.values()),
    ]
    if client.input_ended:
        return False
    return len(sockets) <= _MAX_SOCKETS and not any(isinstance(s, ssl.SSLSocket) for s in sockets)


def _send(proxy: Services, client: Client, exit_: socket.socket) -> bool:
    """False if the client must stay for good. Otherwise it has gone, or is tried again."""
    if not _can_travel(client):
        client.stay()
        return False
    subscribed, watched = (
        {a: k for a, k in links.items() if not k.closed} for links in _links(client.session)
    )
    links = [*subscribed.values(), *watched.values()]
    if client.unsent > _MAX_OUTPUT or not all(link.is_quiet() for link in links):
        return True
    luggage = _pack(proxy, client, list(subscribed), list(watched))
    try:
        with open(os.memfd_create("luggage"), "w+b") as case:
            case.write(msgspec.msgpack.encode(luggage))
            case.flush()
            descriptors = [case.fileno(), *(end.sock.fileno() for end in (client, *links))]
            socket.send_fds(exit_, [b"\0"], descriptors)
    except OSError as error:
        client.write(luggage.unsent)
        client.flush_soon()
        if not isinstance(error, BlockingIOError) and error.errno != errno.ETOOMANYREFS:
            log.warning("client %d cannot be handed over: %s", client.session.id, error.strerror)
            client.stay()
        return client.is_leaving
    for end in (*links, client):  # only this process's descriptors: the connections live on
        end.close("was handed over")
    return True


def _pack(
    proxy: Services, client: Client, subscribed_on: list[str], watched_on: list[str]
) -> Luggage:
    session = client.session
    transaction, watches = session.transaction, session.watches
    return Luggage(
        **{name: getattr(session, name) for name in _PLAIN_FIELDS},
        user=session.user.name if session.user else "",
        wrote_to=client.pipeline.wrote_to * (session.route_changes == proxy.router.changes),
        unread=client.reader.unread(),
        unsent=client.take_output(),
        transaction=[call.frame for call in transaction.calls] if transaction else None,
        doomed=bool(transaction and transaction.doomed),
        subscriptions=list(session.subscriber.subscriptions) if session.subscriber else [],
        subscribed_on=subscribed_on,
        watching=watches is not None,
        watched_on=watched_on if watches and watches.hold(session.protocol) else [],
        watched_keys=watches.keys if watches else {},
        watched_slots=[slot.number for slot in watches.slots] if watches else [],
    )


_PLAIN_FIELDS = (
    *("id", "opened_at", "authenticated", "protocol", "database", "named_database"),
    *("name", "library_name", "library_version"),
)


class Reception:
    """A new worker's end. Only processes of the same user are let in."""

    def __init__(self, proxy: Services, admit: Callable[[socket.socket, Session], Client]) -> None:
        self.address = f"\0redisproxy-{os.urandom(12).hex()}"
        self._proxy = proxy
        self._admit = admit
        self._visitors: list[Watcher] = []
        listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        listener.bind(self.address)
        listener.listen(1024)
        self._listener = Watcher(proxy.loop, listener, READ, self._accept)

    def has_visitors(self) -> bool:
        return not all(visitor.closed for visitor in self._visitors)

    def _accept(self) -> None:
        sock, _ = self._listener.sock.accept()
        _, uid, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        if uid == os.getuid():
            watcher: Watcher = Watcher(self._proxy.loop, sock, READ, lambda: self._receive(watcher))
            self._visitors.append(watcher)
        else:
            sock.close()

    def _receive(self, watcher: Watcher) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_AT_A_TIME):
                data, descriptors, _, _ = socket.recv_fds(watcher.sock, 1, _MAX_SOCKETS + 1)
                if not data:
                    watcher.close()
                    return
                with open(descriptors[0], "rb") as case:
                    case.seek(0)
                    luggage = msgspec.msgpack.decode(case.read(), type=Luggage)
                self._unpack(luggage, [socket.socket(fileno=fd) for fd in descriptors[1:]])

    def _unpack(self, luggage: Luggage, sockets: list[socket.socket]) -> None:
        proxy = self._proxy
        fields = {name: getattr(luggage, name) for name in _PLAIN_FIELDS}
        session = Session(route_changes=proxy.router.changes if luggage.wrote_to else -1, **fields)
        session.user = next((user for user in proxy.accounts if user.name == luggage.user), None)
        if not proxy.accounts:
            session.authenticated = True
        elif luggage.user and session.user is None:  # as in Redis, when a user is deleted
            for sock in sockets:
                sock.close()
            return
        proxy.count(Counter.CLIENTS)
        client = self._admit(sockets.pop(0), session)
        client.pipeline.wrote_to = luggage.wrote_to
        client.write(luggage.unsent)
        subscribed = [
            Link(proxy.loop, sockets.pop(0), address) for address in luggage.subscribed_on
        ]
        if luggage.subscriptions:
            session.subscriber = proxy.subscribers.create(client)
            session.subscriber.adopt(luggage.subscriptions, subscribed)
            proxy.count(Counter.SUBSCRIBERS)
        if luggage.watching:
            self._resume_watching(session, luggage, sockets)
        client.adopt_session()
        if luggage.transaction is not None:
            replay(proxy, client, luggage.transaction, luggage.doomed)
        client.on_data(luggage.unread)
        client.flush_soon()

    def _resume_watching(
        self, session: Session, luggage: Luggage, sockets: list[socket.socket]
    ) -> None:
        proxy = self._proxy
        watches = session.watches = Watches(proxy.links, session.protocol)
        watches.keys, watches.failed = luggage.watched_keys, not luggage.watched_on
        slots = [proxy.router.slots[number] for number in luggage.watched_slots]
        watches.slots = {slot: slot.moves for slot in slots}
        watches.failed |= any(slot.master not in watches.keys for slot in slots)
        for address in luggage.watched_on:
            watches.links[address] = Link(proxy.loop, sockets.pop(0), address)
            proxy.links.adopt(watches.links[address], session.protocol, session.database)
        for sock in sockets:
            sock.close()
