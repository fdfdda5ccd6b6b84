"""Opens connections without stalling the loop: look up, connect, and greet a server."""

import errno
import os
import socket
import ssl
import threading
from collections.abc import Iterable
from typing import Any

from core.cluster.link_names import Signature, link_name
from core.protocol.address import is_ip, split_address
from core.protocol.resp import ReplyError, is_error, pack, parse_info
from workers.proxy.runtime.loop import READ, WRITE, Loop, Watcher
from workers.proxy.runtime.secure import secure, until_ready
from workers.proxy.runtime.sockets import tune
from workers.proxy.runtime.tasks import Future, any_of
from workers.proxy.servers.faults import (
    HungUp,
    NoAnswer,
    NotListening,
    ServerFault,
    is_fault,
    raise_if_error,
    refusal_reply,
)
from workers.proxy.servers.link import Link
from workers.system.tls import STARTTLS, STARTTLS_REPLY

Target = tuple[socket.AddressFamily, Any]


class Dialer:
    """Every failure is a ServerFault, but for a server's own BUSY or LOADING."""

    def __init__(
        self,
        loop: Loop,
        password: str,
        timeout: float,
        tls: ssl.SSLContext | None,
        signature: Signature | None = None,
    ) -> None:
        self.tls = tls
        self.loop = loop
        self.password = password
        self.timeout = timeout
        self.name = link_name(signature)  # by which others can tell that it lives
        self.run_ids: dict[str, str] = {}
        self.masters: list[str] | None = None  # the only servers that pass the vetting
        self.mirror_endpoint: tuple[str, str, ssl.SSLContext | None] = ("", "", None)  # see _way_in
        self._lookups: dict[str, Future[list[Target]]] = {}

    async def open_link(self, address: str, protocol: int, database: int, vet: bool = True) -> Link:
        """A link that is logged in, speaks `protocol`, and has proved that `database` exists."""
        try:
            return await self._greet(address, protocol, database, vet)
        except HungUp:
            # Until it has a name it looks like a stale MIGRATE, and `KeyMove.settle` closes those.
            return await self._greet(address, protocol, database, vet)

    async def _greet(self, address: str, protocol: int, database: int, vet: bool) -> Link:
        if vet:
            self._require_master(address)
        link = Link(self.loop, await self.connect(address), address)
        password, _ = self._way_in(address)
        greeting = {"AUTH": pack("AUTH", password)} if password else {}
        if protocol == 3:
            greeting["HELLO 3"] = pack("HELLO", 3)
        if database:
            greeting["SELECT"] = pack("SELECT", database)
        if vet and address in self.run_ids:
            greeting["INFO"] = pack("INFO")
        greeting["a name"] = pack("CLIENT", "SETNAME", self.name)
        answers = {step: link.ask(frame) for step, frame in greeting.items()}
        if not await any_of(self.loop, [answers["a name"]], self.timeout):
            link.time_out(self.timeout)
        elif link.closed and not _has_refused(answers.values()):
            raise HungUp(address, link.ended.result())
        try:
            for step, answer in answers.items():
                raise_if_error(_judge(address, step, answer.result(), database))
            if vet:
                self._require_master(address)
            if "INFO" in answers:
                self._vet(address, parse_info(answers["INFO"].result()))
        except ReplyError:
            link.close("was given up")
            raise
        link.assume_database(database)
        return link

    def _way_in(self, address: str) -> tuple[str, ssl.SSLContext | None]:
        """The mirror's other Redis has a password and TLS of its own."""
        return (
            self.mirror_endpoint[1:]
            if address == self.mirror_endpoint[0]
            else (self.password, self.tls)
        )

    def _require_master(self, address: str) -> None:
        """A deposed master has no run_id in the routes to be checked against."""
        if self.masters is not None and address not in self.masters:
            raise ServerFault(address, "is no longer a master")

    def _vet(self, address: str, info: dict[str, str]) -> None:
        """A master that restarted may be empty, and one that was demoted is out of date."""
        if self.run_ids.get(address, info["run_id"]) != info["run_id"]:
            raise ServerFault(address, "has restarted, and the config server has not cleared it")
        if info["role"] != "master":
            raise ServerFault(address, "is no longer a master")

    async def connect(self, address: str, starttls: bool = False) -> socket.socket:
        problem, is_refused, is_silent = "", True, False
        for family, target in await self._resolve(address):
            sock = None
            try:
                sock = socket.socket(family)  # it fails when the process is out of files
                await self._connect_to(sock, target)
                return await self._secure(sock, address, starttls)
            except OSError as error:
                if sock is not None:
                    sock.close()
                problem = error.strerror or str(error)
                is_refused &= isinstance(error, ConnectionRefusedError)
                is_silent = isinstance(error, TimeoutError)
        kind = NotListening if is_refused else NoAnswer if is_silent else ServerFault
        raise kind(address, f"cannot be reached: {problem}")

    async def _connect_to(self, sock: socket.socket, target: Any) -> None:
        sock.setblocking(False)
        code = sock.connect_ex(target)
        if code == errno.EINPROGRESS:
            await until_ready(self.loop, sock, WRITE, self.timeout)
            code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code:
            raise OSError(code, os.strerror(code))
        tune(sock)

    async def _secure(self, sock: socket.socket, address: str, starttls: bool) -> socket.socket:
        _, tls = self._way_in(address)
        if tls is None:
            return sock
        if starttls:
            sock.send(STARTTLS)
            await until_ready(self.loop, sock, READ, self.timeout)
            if sock.recv(len(STARTTLS_REPLY)) != STARTTLS_REPLY:
                raise OSError("it does not offer TLS; set control_tls there too")
        return await secure(self.loop, sock, tls, split_address(address)[0], self.timeout)

    async def _resolve(self, address: str) -> list[Target]:
        host, port = split_address(address)
        if is_ip(host):
            return [(socket.AF_INET6 if ":" in host else socket.AF_INET, (host, port))]
        try:
            lookup = self._lookups.get(address) or self._look_up(address, host, port)
            if not await any_of(self.loop, [lookup], self.timeout):
                raise TimeoutError(errno.ETIMEDOUT, "no answer from DNS")
            return lookup.result()
        except OSError as error:
            kind = NoAnswer if isinstance(error, TimeoutError) else ServerFault
            raise kind(address, f"cannot be resolved: {error.strerror}") from None

    def _look_up(self, address: str, host: str, port: int) -> Future[list[Target]]:
        """getaddrinfo blocks, so it gets a thread: at most one for each address."""
        ours, theirs = socket.socketpair()
        lookup = self._lookups[address] = Future[list[Target]]()
        outcome: list[Any] = []

        def ask() -> None:
            with theirs:
                try:
                    outcome.append(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
                except OSError as error:
                    outcome.append(error)
                theirs.shutdown(socket.SHUT_WR)  # wakes the loop, even if a fork holds a copy

        def collect() -> None:
            watcher.close()
            del self._lookups[address]
            if isinstance(outcome[0], OSError):
                lookup.fail(outcome[0])
            else:
                lookup.resolve([(found[0], found[4]) for found in outcome[0]])

        watcher = Watcher(self.loop, ours, READ, collect)
        threading.Thread(target=ask, daemon=True).start()
        return lookup


def _has_refused(answers: Iterable[Future[bytes]]) -> bool:
    replies = (answer.result() for answer in answers)
    return any(is_error(reply) and not is_fault(reply) for reply in replies)


def _judge(address: str, step: str, reply: bytes, database: int) -> bytes:
    """Turn a reply to the greeting into the error that clients should see, if it is one."""
    if not is_error(reply) or is_fault(reply):
        return reply
    if reply.startswith(b"-NOAUTH"):
        raise ServerFault(address, "wants a password; set backend_password")
    if reply.startswith(b"-ERR max number of clients"):  # it comes before any step is read
        return refusal_reply(address, "the connection", reply)
    if step == "a name" or b"without any password configured" in reply:
        return b""
    if b"DB index is out of range" in reply:
        raise ServerFault(address, f"has too few databases; set `databases {database + 1}` on it")
    return refusal_reply(address, "backend_password" if step == "AUTH" else step, reply)
