"""A new worker's end of the handover. Only processes of the same user are let in."""

import contextlib
import logging
import os
import socket
import struct
from collections.abc import Callable

import msgspec

from core.slots import key_slot
from core.users import DEFAULT_USER
from workers.proxy.board import Counter
from workers.proxy.clients.client import Client
from workers.proxy.clients.luggage import AT_A_TIME, MAX_SOCKETS, SESSION_FIELDS, Luggage
from workers.proxy.clients.session import Session
from workers.proxy.commands.access import may_hear
from workers.proxy.commands.dispatch import replay
from workers.proxy.commands.watches import Watches
from workers.proxy.runtime.loop import READ, Watcher
from workers.proxy.servers.link import Link
from workers.proxy.services import Services

log = logging.getLogger(__name__)


class Reception:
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
        self._accept()  # clients may already be waiting in a connection that was not accepted
        return not all(visitor.closed for visitor in self._visitors)

    def _accept(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(1024):
                self._let_in(self._listener.sock.accept()[0])

    def _let_in(self, sock: socket.socket) -> None:
        _, uid, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        if uid == os.getuid():
            watcher: Watcher = Watcher(self._proxy.loop, sock, READ, lambda: self._receive(watcher))
            self._visitors.append(watcher)
        else:
            sock.close()

    def _receive(self, watcher: Watcher) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(AT_A_TIME):
                data, descriptors, flags, _ = socket.recv_fds(watcher.sock, 1, MAX_SOCKETS + 1)
                if not data:
                    watcher.close()
                    return
                if flags & socket.MSG_CTRUNC:
                    log.error("lost a client in the handover: too many open files")
                    for descriptor in descriptors:
                        os.close(descriptor)
                    continue
                sockets = [socket.socket(fileno=descriptor) for descriptor in descriptors[1:]]
                with open(descriptors[0], "rb") as case:
                    case.seek(0)
                    self._unpack(msgspec.msgpack.decode(case.read(), type=Luggage), sockets)
                for unclaimed in sockets:
                    unclaimed.close()

    def _unpack(self, luggage: Luggage, sockets: list[socket.socket]) -> None:
        """It takes the sockets that it uses out of the list."""
        proxy = self._proxy
        fields = {name: getattr(luggage, name) for name in SESSION_FIELDS}
        session = Session(route_changes=proxy.router.changes if luggage.wrote_to else -1, **fields)
        if not self._log_in_again(session, luggage):
            log.info("closing client %d, whose user lost its access", session.id)
            return
        proxy.count(Counter.CLIENTS)
        client = self._admit(sockets.pop(0), session)
        client.pipeline.wrote_to = luggage.wrote_to
        client.pipeline.wrote_at = client.distrusts_cache_before = proxy.loop.now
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

    def _log_in_again(self, session: Session, luggage: Luggage) -> bool:
        """As in Redis, a client is closed when its user goes, or may not keep its channels."""
        accounts = {user.name: user for user in self._proxy.accounts}
        if not (accounts and session.authenticated):
            session.authenticated = not accounts
            return True
        user = session.user = accounts.get(luggage.user or DEFAULT_USER)
        return user is not None and all(
            may_hear(user, name, kind == b"p") for kind, name in luggage.subscriptions
        )

    def _resume_watching(
        self, session: Session, luggage: Luggage, sockets: list[socket.socket]
    ) -> None:
        proxy = self._proxy
        watches = session.watches = Watches(proxy.links, session.protocol)
        watches.keys, watches.failed = luggage.watched_keys, not luggage.watched_on
        for address, keys in watches.keys.items():
            for _, key in keys:
                slot = proxy.router.slots[key_slot(key)]
                watches.slots[slot] = slot.moves
                watches.failed |= slot.master != address
        for address in luggage.watched_on:
            watches.links[address] = Link(proxy.loop, sockets.pop(0), address)
            proxy.links.adopt(watches.links[address], session.protocol, session.database)
