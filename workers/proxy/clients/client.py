"""A client's connection: reads its requests, starts each in order, and writes the replies.

    socket ─► RequestReader ─┬─ one key, slot open ──────────────────► Backend ─► Link ─► server
                             ├─ MGET and kin ─► Split ─► a part each ─┘                      │
                             ├─ either of these, if a hook takes it (hooks.py)               │
                             └─ anything else ─► Host.dispatch (commands/, the gate)         │
    socket ◄─ Pipeline (in order) ◄──────────────────────────────────── ReplyReader ◄────────┘

Requests start strictly in the order sent. One that must wait holds back those behind it.
While its requests or replies are large, a client is `is_bulk`, and large_traffic.py picks its lane.
"""

import contextlib
import socket
import ssl
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from core.commands.command import Command
from core.protocol.request_reader import BEFORE_AUTH, Limits, RequestReader
from core.protocol.resp import ProtocolError, error
from workers.proxy.clients.hooks import RequestHook
from workers.proxy.clients.large_traffic import LargeClient, LargeTraffic
from workers.proxy.clients.pipeline import LARGE, Pipeline
from workers.proxy.clients.session import Session
from workers.proxy.clients.split import MAX_SPLIT_WORDS, Split
from workers.proxy.clients.states import LINGERING, OPEN, PAUSED, Event, after
from workers.proxy.routing.router import Router
from workers.proxy.runtime.connection import Connection
from workers.proxy.runtime.loop import Loop
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.request import INTERNAL, Request
from workers.proxy.servers.slot import Slot

_READ_AHEAD: Final = 2**20
# A client that writes everything before it reads would deadlock if the proxy stopped reading too.
_READ_AHEAD_WHILE_UNREAD: Final = 96 * 2**20
_LINGER_SECONDS: Final = 1.0


@mypyc_attr(allow_interpreted_subclasses=True)
class Host:
    """What clients need from their worker."""

    def __init__(
        self, loop: Loop, router: Router, direct: dict[bytes, Command], limits: Limits, output: int
    ) -> None:
        self.loop = loop
        self.router = router
        self.direct = direct
        self.limits = limits
        self.output_limit = output
        self.large_traffic = LargeTraffic(router)
        self.requests: i64 = 0

    def dispatch(self, client: "Client", frame: bytes) -> bool:
        """False if the request cannot start yet."""
        raise NotImplementedError

    def hooks_for(self, client: "Client") -> list[RequestHook]:
        return []

    def on_client_closed(self, client: "Client") -> None:
        raise NotImplementedError


@final
class Client(Connection):
    def __init__(self, host: Host, sock: socket.socket, session: Session) -> None:
        super().__init__(host.loop, sock)
        self.session = session
        self.pipeline = Pipeline(
            self, host.output_limit, host.router.meter, host.router.write_listeners
        )
        self.reader = RequestReader(BEFORE_AUTH)
        self.lane = host.router.lane(2, 0)
        self.task_request: Request | None = None  # a task is at work on it; nothing later starts
        self.at_gate: i64 = 0  # how many of its requests wait there
        self._state = OPEN
        self._host = host
        self._router = host.router
        self._slots = host.router.slots
        self._gone: Future[None] | None = None
        self._direct = False
        self._hooks: list[RequestHook] = []
        self._counts_as_waiting = False
        self._large: LargeClient | None = None
        self.adopt_session()

    def adopt_session(self) -> None:
        """Act on a change of `session`."""
        session = self.session
        large = self._large
        self.lane = (
            self._router.lane(session.protocol, session.database) if large is None else large.lane()
        )
        self.reader.limits = self._host.limits if session.authenticated else BEFORE_AUTH
        self._direct = session.is_plain() and not self.pipeline.discarding
        self._hooks = self._host.hooks_for(self)

    @property
    def is_paused(self) -> bool:
        return self._state is PAUSED

    @property
    def is_ending(self) -> bool:
        """Whether it will take no request beyond those that it has."""
        return self._state is not OPEN and self._state is not PAUSED

    def answer(self, reply: bytes, command: Command = INTERNAL) -> None:
        self.pipeline.add(command, b"").finish(reply, reply.startswith(b"-"))

    def push(self, message: bytes) -> None:
        """Send something that answers no request, after the replies that are ready."""
        if not (self.pipeline.discarding or self._state is LINGERING):
            self.pipeline.push(message)
            self.flush_soon()

    def gone(self) -> Future[None]:
        """Done when a blocking command must end: the client is paused, or ending."""
        if self._gone is None:
            self._gone = Future()
        if self._state is not OPEN:
            self._gone.resolve(None)
        return self._gone

    def interrupt(self, frame: bytes) -> None:
        """A blocking command ends unanswered: for good, or to start again as `frame`."""
        if self.is_ending:
            self.quit()
        else:
            self.pipeline.deliver()
            if self.pipeline.muted:  # the empty reply must not use up a CLIENT REPLY SKIP
                self.pipeline.muted += 1
            unread, self.reader = self.reader.unread(), RequestReader(self.reader.limits)
            self.reader.feed(frame + unread)

    def pause(self) -> None:
        """Start no further request until `resume`."""
        self._advance(Event.PAUSE)
        if self.is_bulk:
            self.flush_soon()  # so that its links are read again

    def is_at_rest(self) -> bool:
        return self._state is PAUSED and self.pipeline.is_empty()

    def resume(self) -> None:
        self._advance(Event.RESUME)
        self.flush_soon()

    def forward(self, request: Request, slot: Slot) -> None:
        backend = self.lane.backends[slot.number]
        if request.command.is_write:
            self.pipeline.wrote_to |= backend.bit
        self.lane.send(request, slot, backend)

    def split(self, command: Command, frame: bytes) -> Split:
        return Split(self.pipeline, command, frame, self._slots, self.lane)

    def quit(self) -> None:
        """Close once the requests so far are answered."""
        self._advance(Event.QUIT)
        self.flush_soon()

    def wind_down(self) -> None:
        """Serve what the client has sent so far, then close."""
        self._advance(Event.RESUME)
        if self.reading:
            self.receive()
        self._advance(Event.INPUT_END)
        self._start_requests()
        if self.pipeline.is_empty() and self.unsent == 0:
            self.close()
        else:
            self.flush_soon()

    def is_deadlocked(self) -> bool:
        """It neither reads nor may send, so only its own timeout could free it."""
        return self.unsent > 0 and self.reader.backlog_size >= _READ_AHEAD_WHILE_UNREAD

    def on_data(self, data: bytes) -> None:
        if self._state.keeps_input:
            self.reader.feed(data)
            self._go_on()

    def on_input_end(self, reason: str) -> None:
        self._advance(Event.INPUT_END)
        is_done = self.pipeline.is_empty() and not (self.unsent or self.batch_size or self.at_gate)
        if self._state is LINGERING or (is_done and not self._is_tls and not self.reader.unread()):
            self.close()
        else:
            self.set_reading(False)
            self.flush_soon()

    def on_output_end(self, reason: str) -> None:
        """As with Redis, the writes that it sent before it left still run."""
        self.pipeline.discarding = True
        self.adopt_session()

    def flush(self) -> None:
        pipeline = self.pipeline
        pipeline.deliver()
        super().flush()
        self._go_on()
        if pipeline.is_empty() and self.unsent == 0:
            pipeline.rest()
            if self._state is not OPEN and self._advance(Event.ALL_SENT):
                self._linger()

    def close(self, reason: str = "") -> None:
        if not self.closed:
            super().close(reason)
            self.pipeline.discarding = True
            self._advance(Event.CLOSE)
            self.pipeline.deliver()
            self._count_as_waiting(False)
            self.reader = RequestReader(BEFORE_AUTH)
            if self._large is not None:
                self._large.review(may_pause=False)
            self._host.on_client_closed(self)

    def _advance(self, event: Event) -> bool:
        """True if the state has changed."""
        before, self._state = self._state, after(self._state, event)
        if self._state is OPEN and before is not OPEN:
            self._gone = None
        elif self._state is not OPEN and self._gone is not None:
            self._gone.resolve(None)
        return self._state is not before

    def _go_on(self) -> None:
        self._start_requests()
        if self.is_bulk or self.reader.begun_size() >= LARGE:
            self._review_links()
        self._pace_input()
        is_prompt = self.task_request is None and not self.closed
        self._count_as_waiting(is_prompt and self.pipeline.unanswered > 0)

    def _large_client(self) -> LargeClient:
        if self._large is None:
            self._large = LargeClient(self._host.large_traffic, self, self.pipeline, self.session)
            self.is_bulk = True
        return self._large

    def _choose_lane(self, frame: bytes) -> bool:
        """False if the request must wait until the earlier ones are answered."""
        large = self._large_client()
        may_start = large.prepare_for(frame)
        self.lane = large.lane()
        return may_start

    def _review_links(self) -> None:
        large = self._large_client()
        large.review(may_pause=self.task_request is None and self._state is not PAUSED)
        self.lane = large.lane()
        if self.pipeline.is_cut_off:
            self._advance(Event.QUIT)
        elif large.has_ended() and self.reader.begun_size() < LARGE:
            self._large, self.is_bulk = None, False

    def _count_as_waiting(self, waiting: bool) -> None:
        if waiting != self._counts_as_waiting:
            self._counts_as_waiting = waiting
            self.loop.waiting_clients += 1 if waiting else -1

    def _start_requests(self) -> None:
        reader, host = self.reader, self._host
        try:
            while self._may_start() and reader.next():
                is_large = self.is_bulk or host.large_traffic.is_large(reader.frame)
                if is_large and not self._choose_lane(reader.frame):
                    reader.repeat = True
                    return
                if not (self._direct and self.at_gate == 0 and self._start_directly(reader)):
                    reader.repeat = self.pipeline.unordered_reads > 0 or not host.dispatch(
                        self, reader.frame
                    )
                    if reader.repeat:
                        return
                host.requests += 1
        except ProtocolError as problem:
            self.answer(error(f"ERR Protocol error: {problem}"))
            self.quit()

    def _may_start(self) -> bool:
        is_free = self.task_request is None and self._state.starts_requests
        return is_free and self.pipeline.has_room()

    def _start_directly(self, reader: RequestReader) -> bool:
        """The hot path. A server checks the arity, so that the error is Redis' own."""
        frame = reader.frame
        command = self._host.direct.get(frame[reader.name_start : reader.name_end])
        if command is None or reader.count < 2:
            return False
        if not command.is_read and (self._router.read_only or self.pipeline.unordered_reads):
            return False
        if command.is_split and reader.count != 1 + command.words_per_key:
            return self._split_directly(command, reader)
        slot = self._slots[self.lane.placement.slot_within(frame, reader.key_start, reader.key_end)]
        if not slot.is_open_to(command, self.lane.number):
            return False
        if self._hooks and not self._is_permitted(command, frame):
            return False
        request = self.pipeline.add(command, frame)
        for hook in self._hooks:
            if hook.sends(request, slot, self.lane):
                return True
        self.forward(request, slot)
        return True

    def _split_directly(self, command: Command, reader: RequestReader) -> bool:
        if (reader.count - 1) % command.words_per_key or reader.count > MAX_SPLIT_WORDS:
            return False
        split = self.split(command, reader.frame)
        if not (split.is_open(command, self.lane) and self._is_permitted(command, reader.frame)):
            return False
        request = self.pipeline.add(command, reader.frame)
        for hook in self._hooks:
            if hook.sends_split(request, split, self.lane):
                return True
        split.send(request, self.lane)
        return True

    def _is_permitted(self, command: Command, frame: bytes) -> bool:
        for hook in self._hooks:  # noqa: SIM110 - all() would box each answer
            if not hook.permits(command, frame):
                return False
        return True

    def _pace_input(self) -> None:
        limit = _READ_AHEAD_WHILE_UNREAD if self.unsent else _READ_AHEAD
        if self.reader.limits is BEFORE_AUTH:
            limit = _READ_AHEAD
        state = self._state
        wanted = state.reads and (state is LINGERING or self.reader.backlog_size < limit)
        if wanted != self.reading:
            self.set_reading(wanted)

    def _linger(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            if isinstance(self.sock, ssl.SSLSocket):
                self.sock.unwrap()  # says goodbye, and does not wait for the answer
        with contextlib.suppress(OSError):
            self.sock.shutdown(socket.SHUT_WR)
        self.set_reading(True)
        self.receive()
        if not self.closed:
            self.loop.later(_LINGER_SECONDS, self.close)
