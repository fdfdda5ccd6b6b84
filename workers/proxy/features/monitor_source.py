"""Publishes the commands of this worker's clients while anybody in the cluster runs MONITOR.

They are shown as the clients sent them, so nothing that the proxy does by itself appears.
"""

import re
import time
from contextlib import suppress
from typing import Any, NamedTuple

from core.commands.command import Command, Reason
from core.commands.secrets import may_carry_secret
from core.messages.topics import Topic
from core.protocol.request_reader import arguments
from core.protocol.resp import ReplyError, decode, is_error, pack, parse_integer
from workers.proxy.clients.client import Client
from workers.proxy.clients.hooks import RequestHook
from workers.proxy.clients.split import Split
from workers.proxy.commands.clients import peer_name
from workers.proxy.commands.connection import existing_database
from workers.proxy.context import WorkerContext
from workers.proxy.pubsub.monitors import CHANNEL
from workers.proxy.routing.router import Lane
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Task, sleep
from workers.proxy.servers.request import Request
from workers.proxy.servers.slot import Slot

_POLL_SECONDS = 0.25
_GRACE_SECONDS = 2  # a monitor is not subscribed for a moment when it changes worker or master
_MAX_SHOWN = 64 * 1024  # of one command's arguments
_MAX_QUEUED = 4 * 2**20
_COST_OF_A_LINE = 40  # its time, database and address
# Redis hides its administrative commands.
_HIDDEN = (
    *("monitor", "config", "slowlog"),
    *("client|list", "client|kill", "client|unblock", "client|no-evict"),
)
_SPECIAL = re.compile(rb'[^ -~]|["\\]')
_ESCAPES = {
    bytes([byte]): b"\\" + bytes([letter])
    for byte, letter in zip(b'\n\r\t\a\b"\\', b'nrtab"\\', strict=True)
}


class _Entry(NamedTuple):
    """A command, or an EXEC with the commands that it runs."""

    time: float
    address: str
    database: int  # before the first command
    commands: list[tuple[bytes, int | None]]  # the words as shown, and the number if it is a SELECT


class MonitorSource:
    def __init__(self, worker: WorkerContext) -> None:
        self._worker = worker
        self._wanted_at = 0
        self._entries: list[_Entry] = []
        self._size = 0
        self._left_out = 0
        self._is_publishing = False
        command = worker.table.named(b"monitor")
        if command is not None and not command.refusal:
            worker.process.topics[Topic.START_MONITOR] = self._start
            Task(worker.loop, self._poll())

    def hooks_for(self, client: Client) -> list[RequestHook]:
        return [] if self._worker.on_command is None else [_Shown(self, client)]

    def show(self, client: Client, command: Command, args: list[bytes]) -> None:
        transaction = client.session.transaction
        entry = _Entry(time.time(), peer_name(client), client.session.named_database, [])
        if command.name == "exec" and transaction is not None and not transaction.doomed:
            for queued in transaction.queued:
                self._add(entry, queued.command, queued.args)
        self._add(entry, command, args)
        if entry.commands:
            self._entries.append(entry)
            if not self._is_publishing:
                self._is_publishing = True
                Task(self._worker.loop, self._publish())

    def _add(self, entry: _Entry, command: Command, args: list[bytes]) -> None:
        if command.blacklisted is Reason.ADMIN or command.name.startswith(_HIDDEN):
            return
        if self._size > _MAX_QUEUED:
            self._left_out += 1
            return
        if may_carry_secret(command.name) and command.name != "acl|whoami":
            shown = 2 if command.name == "hello" and b"".join(args[1:2]) in (b"2", b"3") else 1
            args = [*args[:shown], *[b"(redacted)"] * len(args[shown:])]
        words = _quoted(args)
        entry.commands.append((words, parse_integer(args[1]) if command.name == "select" else None))
        self._size += len(words) + _COST_OF_A_LINE

    async def _start(self, detail: Any) -> None:
        self._wanted_at = self._worker.loop.now
        self._turn(True)

    async def _poll(self) -> None:
        worker, question = self._worker, pack("PUBSUB", "SHARDNUMSUB", CHANNEL)
        while True:
            with suppress(ReplyError):
                if decode(await worker.masters.ask_any(question))[1]:
                    await self._start(None)
                elif worker.loop.now - self._wanted_at > _GRACE_SECONDS * SECOND:
                    self._turn(False)
            await sleep(worker.loop, _POLL_SECONDS)

    def _turn(self, on: bool) -> None:
        if on != (self._worker.on_command is not None):
            self._worker.on_command = self.show if on else None
            for client in self._worker.process.clients:
                client.adopt_session()

    async def _publish(self) -> None:
        """One message at a time, so that the lines keep their order on any master."""
        router = self._worker.router
        while self._entries:
            entries, left_out = self._entries, self._left_out
            self._entries, self._size, self._left_out = [], 0, 0
            lines = [line for entry in entries for line in await self._lines(entry)]
            note = _line(time.time(), 0, "proxy", b'"(%d commands left out)"' % left_out)
            frame = pack("SPUBLISH", CHANNEL, b"\n".join([*lines, note] if left_out else lines))
            masters = router.topology.masters if router.ready else []
            backends = [router.admin_backend(address, "monitor") for address in masters]
            backend = min(backends, key=lambda each: bool(each.fault), default=None)
            if backend is None or is_error(await backend.ask(frame)):
                self._left_out += left_out + len(lines)
        self._is_publishing = False

    async def _lines(self, entry: _Entry) -> list[bytes]:
        """As in Redis, a line has the database that is selected once its command has run."""
        lines, database = [], entry.database
        for words, named in entry.commands:
            if named is not None:
                with suppress(ReplyError):
                    database = await existing_database(self._worker, named)
            lines.append(_line(entry.time, database, entry.address, words))
        return lines


class _Shown(RequestHook):
    def __init__(self, source: MonitorSource, client: Client) -> None:
        self._source = source
        self._client = client

    def sends(self, request: Request, slot: Slot, lane: Lane) -> bool:
        return self._show(request)

    def sends_split(self, request: Request, split: Split, lane: Lane) -> bool:
        return self._show(request)

    def _show(self, request: Request) -> bool:
        args = arguments(request.frame)
        if request.command.accepts(len(args)):
            self._source.show(self._client, request.command, args)
        return False


def _line(at: float, database: int, address: str, words: bytes) -> bytes:
    return b"%.6f [%d %b] %b" % (at, database, address.encode(), words)


def _quoted(args: list[bytes]) -> bytes:
    words, room = [], _MAX_SHOWN
    for word in args:
        words.append(b'"%b"' % _SPECIAL.sub(_escaped, word[:room]))
        if len(word) >= room:
            words.append(b'"(truncated)"')
            break
        room -= len(word) + 1
    return b" ".join(words)


def _escaped(match: re.Match[bytes]) -> bytes:
    return _ESCAPES.get(match[0]) or b"\\x%02x" % match[0][0]
