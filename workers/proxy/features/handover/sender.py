"""Passes live clients from an old worker to a new one, with their sockets and their state.

A client is stopped, and goes once its requests are answered. Its links for subscriptions and WATCH
go with it, so the servers notice nothing. While it has TLS on any socket it cannot go, and stays.
So does one with a mode, such as tracking, that the new worker's release would forget.
"""

import errno
import logging
import os
import socket
import ssl
from collections import deque
from collections.abc import Callable

import msgspec

from workers.proxy.clients.client import Client
from workers.proxy.clients.session import Session
from workers.proxy.context import WorkerContext
from workers.proxy.features.handover.client_state import (
    AT_A_TIME,
    KNOWS_MODES,
    MAX_SOCKETS,
    SESSION_FIELDS,
    ClientState,
)
from workers.proxy.features.mirror import Mirror
from workers.proxy.runtime.tasks import Task, any_of, sleep
from workers.proxy.servers.link import Link

log = logging.getLogger(__name__)

_MAX_OUTPUT = 8 * 2**20
_ROUND_SECONDS = 0.001
_IDLE_SECONDS = 0.05
_BACKLOG_SECONDS = 30.0
_REST_SECONDS = 1.0


class Handover:
    def __init__(self, worker: WorkerContext, mirror: Mirror, receivers: list[str]) -> None:
        self._worker = worker
        self._mirror: Mirror | None = mirror  # until it has kept the handover waiting too long
        self._receivers = deque(map(_connected, receivers))
        self._receivers.rotate(
            worker.process.identity.row
        )  # so that old workers with few clients choose differently
        self._keeps_modes = all(address.endswith(KNOWS_MODES) for address in receivers)
        self._stopped: list[Client] = []
        self._is_jammed = False

    async def run(self, expects_more: Callable[[], bool]) -> None:
        """It goes on while still older workers may send clients here."""
        worker, pause = self._worker, _ROUND_SECONDS
        while self._receivers:
            plain = [client for client in worker.process.clients if not _has_tls(client.sock)]
            if not (plain or expects_more()):
                break
            waiting = [each for each in plain if not each.is_paused and self._may_go(each)]
            pause = _ROUND_SECONDS if waiting else min(2 * pause, _IDLE_SECONDS)
            while True:
                await self._await_mirror(_BACKLOG_SECONDS)  # while the clients are still served
                # A new worker that is behind must not make ever more clients stand still.
                for _ in range(0 if self._is_jammed else min(len(waiting), AT_A_TIME)):
                    if self._may_go(client := waiting.pop()):
                        client.pause()
                        self._stopped.append(client)
                await self._send_those_at_rest()
                await sleep(worker.loop, pause)
                if not (waiting and self._receivers):
                    break
        for client in self._stopped:
            client.resume()
        for receiver in self._receivers:
            receiver.close()

    def _may_go(self, client: Client) -> bool:
        return _can_travel(client) and (self._keeps_modes or not _has_modes(client))

    async def _await_mirror(self, seconds: float) -> None:
        """Or a client's next writes, in the new worker, would overtake those queued here."""
        loop, mirror = self._worker.loop, self._mirror
        if mirror is None or not mirror.queued_bytes:
            return
        if not await any_of(loop, [Task(loop, mirror.drain())], seconds):
            log.warning("handing over clients whose second writes are still queued; run `compare`")
            self._mirror = None

    async def _send_those_at_rest(self) -> None:
        self._is_jammed = False
        if resting := [client for client in self._stopped if client.is_at_rest()]:
            await self._await_mirror(_REST_SECONDS)
        for client in resting:
            if self._receivers and not self._is_jammed and client.is_at_rest():
                self._send(client)
        self._stopped = [client for client in self._stopped if client.is_paused]

    def _send(self, client: Client) -> None:
        if not self._may_go(client):
            client.resume()
            return
        subscribed, watched = (
            {address: link for address, link in links.items() if not link.closed}
            for links in _links(client.session)
        )
        links = [*subscribed.values(), *watched.values()]
        if client.unsent > _MAX_OUTPUT or not all(link.is_quiet() for link in links):
            return
        state = _pack(self._worker, client, list(subscribed), list(watched))
        self._receivers.rotate()
        try:
            with open(os.memfd_create("client-state"), "w+b") as file:
                file.write(msgspec.msgpack.encode(state))
                file.flush()
                descriptors = [file.fileno(), *(end.sock.fileno() for end in (client, *links))]
                socket.send_fds(self._receivers[0], [b"\0"], descriptors)
        except OSError as error:
            client.write(state.unsent)
            client.flush_soon()
            self._is_jammed = error.errno in (errno.EAGAIN, errno.ETOOMANYREFS)
            if not self._is_jammed:
                log.warning("cannot hand clients to a new worker: %s", error.strerror)
                self._receivers.popleft().close()
            return
        for end in (*links, client):  # only this process's descriptors: the connections live on
            end.close("was handed over")


def _connected(address: str) -> socket.socket:
    """If it fails, so does the first sending."""
    receiver = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    receiver.setblocking(False)
    receiver.connect_ex(address)
    return receiver


def _links(session: Session) -> tuple[dict[str, Link], dict[str, Link]]:
    subscribed = session.subscriber.links.by_address if session.subscriber else {}
    return subscribed, session.watches.links if session.watches else {}


def _has_tls(sock: socket.socket) -> bool:
    return isinstance(sock, ssl.SSLSocket)


def _has_modes(client: Client) -> bool:
    session = client.session
    is_told = session.tracking is not None or session.is_redirect_target or session.is_monitor
    return is_told or session.no_touch or client.pipeline.muted > 0


def _can_travel(client: Client) -> bool:
    """For now: one that has TLS only on the links of a WATCH can go after its EXEC."""
    sockets = [link.sock for links in _links(client.session) for link in links.values()]
    return not (client.is_ending or len(sockets) >= MAX_SOCKETS or any(map(_has_tls, sockets)))


def _pack(
    worker: WorkerContext, client: Client, subscribed_on: list[str], watched_on: list[str]
) -> ClientState:
    session = client.session
    transaction, watches = session.transaction, session.watches
    return ClientState(
        **{name: getattr(session, name) for name in SESSION_FIELDS},
        user=session.user.name if session.user else "",
        wrote_to=client.pipeline.wrote_to * (session.route_changes == worker.router.changes),
        unread=client.reader.unread(),
        unsent=client.take_output(),
        transaction=[queued.frame for queued in transaction.queued] if transaction else None,
        doomed=bool(transaction and transaction.doomed),
        subscriptions=list(session.subscriber.subscriptions) if session.subscriber else [],
        subscribed_on=subscribed_on,
        watching=watches is not None,
        watched_on=watched_on if watches and watches.hold(session.protocol) else [],
        watched_keys=watches.keys if watches else {},
        last_command=client.pipeline.last_command,
        muted=client.pipeline.muted,
        tracking=session.tracking,
    )
