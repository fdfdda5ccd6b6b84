"""A server's connection, opened on demand and opened again after a fault."""

import itertools
import logging
from collections.abc import Callable
from typing import Any, Final, final

from mypy_extensions import i64

from core.commands.command import Command
from core.protocol.resp import Argument, ReplyError, decode, pack
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Future, Task
from workers.proxy.servers.dialer import Dialer
from workers.proxy.servers.faults import fault_reply, no_answer_within
from workers.proxy.servers.link import Link
from workers.proxy.servers.request import ANY_DATABASE, INTERNAL, Question, Request

log: Final = logging.getLogger(__name__)

_NUMBERS: Final = itertools.count()
_RETIRE_SECONDS: Final = 0.2


@final
class Backend:
    def __init__(
        self,
        dialer: Dialer,
        address: str,
        protocol: int,
        database: int,
        vet: bool,
        on_stray: Callable[[str, Request, int], None],
    ) -> None:
        self.address = address
        self.number: i64 = next(_NUMBERS)
        self.bit: i64 = 0  # see Router.bit
        self.fresh_as_of: i64 = 0  # for a replica: it has every write answered before then
        self.fault = b""  # why the last attempt failed, until one succeeds
        self.is_bulk = False  # see Loop.line_up
        self._dialer = dialer
        self._protocol = protocol
        self._database = database
        self._vet = vet
        self._on_stray = on_stray
        self._link: Link | None = None
        self._waiting: list[Request] = []  # not sent, so certain not to have run
        self._waiting_since: i64 = 0
        self._connecting = False
        self._silent = False  # it timed out, and has not answered since
        self._retired = False
        self._paused = False

    def send(self, request: Request) -> None:
        link = self._link
        if link is not None and link.usable and not self._waiting:
            link.send(request)
            return
        if not self._waiting:
            self._waiting_since = self._dialer.loop.now
        self._waiting.append(request)
        self._reconnect()

    def ask(
        self, frame: bytes, database: i64 = ANY_DATABASE, command: Command = INTERNAL
    ) -> Future[bytes]:
        question = Question()
        self.send(Request(question, command, frame, database))
        return question.answer

    async def call(self, *args: Argument) -> Any:
        """Run a command in whichever database, and decode its reply. An error is raised."""
        return decode(await self.ask(pack(*args)))

    def is_idle(self) -> bool:
        return not self._waiting and (self._link is None or not self._link.is_waiting())

    def set_paused(self, paused: bool) -> None:
        """Only for one that a single client has."""
        self._paused = paused and not self._retired
        if self._link is not None:
            self._link.set_paused(self._paused)

    def check_deadline(self) -> None:
        """Called several times a second. A server that is making progress never times out."""
        timeout = self._dialer.timeout
        overdue = self._dialer.loop.now - int(timeout * SECOND)
        link = self._link
        link_is_late = link is not None and link.is_stalled_for(timeout)
        if link_is_late or (self._waiting and self._waiting_since < overdue):
            self._silent = True
            self._note_fault(fault_reply(self.address, no_answer_within(timeout)))
            if link is not None:
                link.time_out(timeout)
            self._reconnect()
        if self._silent:  # a long pipeline must not wait the full time for each of its windows
            self._fail_waiting(self.fault)

    def retire(self) -> None:
        """The server has left the routes. What it does not answer very soon gets an error."""
        self._retired = True
        self.set_paused(False)
        self._dialer.loop.later(_RETIRE_SECONDS, self.hang_up)

    def hang_up(self) -> None:
        self._retired = True
        self._fail_waiting(fault_reply(self.address, "is no longer a master"))
        if self._link is not None:
            self._link.close("is no longer a master")

    def _reconnect(self) -> None:
        if not self._connecting:
            self._connecting = True
            Task(self._dialer.loop, self._connect())

    async def _connect(self) -> None:
        loop = self._dialer.loop
        try:
            if self._link is not None:  # requests on a new link must not overtake those on the old
                self._link.set_paused(False)
                await self._link.ended
            started = loop.now
            link = await self._dialer.open_link(
                self.address, self._protocol, self._database, self._vet
            )
        except ReplyError as problem:
            self._silent = loop.now - started >= int(self._dialer.timeout * SECOND * 0.9)
            self._note_fault(problem.reply)
            self._fail_waiting(problem.reply)
        else:
            self._adopt(link)
        finally:
            self._connecting = False
        if self._waiting or (self._silent and not self._retired):
            self._reconnect()

    def _adopt(self, link: Link) -> None:
        if self.fault:
            log.info("server %s answers again", self.address)
        self.fault = b""
        self._silent = False
        self._link = link
        link.on_stray = lambda request, database: self._on_stray(self.address, request, database)
        if link.usable:
            link.is_bulk = self.is_bulk
            link.set_paused(self._paused)
            link.gather_if_near()
            waiting, self._waiting = self._waiting, []
            for request in waiting:
                link.send(request)
        if self._retired:
            link.retire()

    def _note_fault(self, fault: bytes) -> None:
        if fault != self.fault:
            log.warning("%s", fault.decode(errors="replace").strip("-\r\n").removeprefix("ERR "))
        self.fault = fault

    def _fail_waiting(self, error: bytes) -> None:
        waiting, self._waiting = self._waiting, []
        for request in waiting:
            request.fail(error)
