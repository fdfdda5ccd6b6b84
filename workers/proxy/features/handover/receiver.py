"""A new worker's end of the handover. Only processes of the same user are let in."""

import contextlib
import logging
import os
import socket
import struct
from collections.abc import Callable

import msgspec

from core.settings.users import DEFAULT_USER
from workers.proxy.clients.client import Client
from workers.proxy.clients.session import Session
from workers.proxy.commands.dispatch import replay
from workers.proxy.context import WorkerContext
from workers.proxy.execution.access import may_hear
from workers.proxy.features.handover.client_state import (
    AT_A_TIME,
    MAX_SOCKETS,
    SESSION_FIELDS,
    ClientState,
)
from workers.proxy.routing.watches import Watches
from workers.proxy.runtime.loop import READ, Watcher
from workers.proxy.servers.link import Link
from workers.proxy.shared.counters import Counter

log = logging.getLogger(__name__)


class Receiver:
    def __init__(
        self, worker: WorkerContext, admit: Callable[[socket.socket, Session], Client]
    ) -> None:
        self.address = f"\0redisproxy-{os.urandom(12).hex()}"
        self._worker = worker
        self._admit = admit
        self._senders: list[Watcher] = []
        listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        listener.bind(self.address)
        listener.listen(1024)
        self._listener = Watcher(worker.loop, listener, READ, self._accept)

    def has_senders(self) -> bool:
        self._accept()  # clients may already be waiting in a connection that was not accepted
        return not all(sender.closed for sender in self._senders)

    def _accept(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(1024):
                self._let_in(self._listener.sock.accept()[0])

    def _let_in(self, sock: socket.socket) -> None:
        _, uid, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        if uid == os.getuid():
            watcher: Watcher = Watcher(
                self._worker.loop, sock, READ, lambda: self._receive(watcher)
            )
            self._senders.append(watcher)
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
                with open(descriptors[0], "rb") as file:
                    file.seek(0)
                    self._unpack(msgspec.msgpack.decode(file.read(), type=ClientState), sockets)
                for unclaimed in sockets:
                    unclaimed.close()

    def _unpack(self, state: ClientState, sockets: list[socket.socket]) -> None:
        """It takes the sockets that it uses out of the list."""
        worker = self._worker
        fields = {name: getattr(state, name) for name in SESSION_FIELDS}
        session = Session(route_changes=worker.router.changes if state.wrote_to else -1, **fields)
        if not self._log_in_again(session, state):
            log.info("closing client %d, whose user lost its access", session.id)
            return
        worker.count(Counter.CLIENTS)
        client = self._admit(sockets.pop(0), session)
        client.pipeline.wrote_to = state.wrote_to
        client.pipeline.wrote_at = client.pipeline.wrote_widely_at = worker.loop.now
        client.write(state.unsent)
        subscribed = [Link(worker.loop, sockets.pop(0), address) for address in state.subscribed_on]
        if state.subscriptions:
            session.subscriber = worker.subscribers.create(client)
            session.subscriber.adopt(state.subscriptions, subscribed)
            worker.count(Counter.SUBSCRIBERS)
        if state.watching:
            self._resume_watching(session, state, sockets)
        client.adopt_session()
        if state.transaction is not None:
            replay(worker, client, state.transaction, state.doomed)
        client.on_data(state.unread)
        client.flush_soon()

    def _log_in_again(self, session: Session, state: ClientState) -> bool:
        """As in Redis, a client is closed when its user goes, or may not keep its channels."""
        accounts = {user.name: user for user in self._worker.settings.accounts}
        if not (accounts and session.authenticated):
            session.authenticated = not accounts
            return True
        user = session.user = accounts.get(state.user or DEFAULT_USER)
        return user is not None and all(
            may_hear(user, name, kind == b"p") for kind, name in state.subscriptions
        )

    def _resume_watching(
        self, session: Session, state: ClientState, sockets: list[socket.socket]
    ) -> None:
        worker = self._worker
        watches = session.watches = Watches(worker.links, session.protocol)
        watches.keys, watches.failed = state.watched_keys, not state.watched_on
        for address, keys in watches.keys.items():
            for database, key in keys:
                slot = worker.router.slot_of(key, worker.router.layout.client_database(database))
                watches.slots[slot] = slot.moves
                watches.failed |= slot.master != address
        for address in state.watched_on:
            watches.links[address] = Link(worker.loop, sockets.pop(0), address)
            worker.links.adopt(watches.links[address], session.protocol, session.database)
