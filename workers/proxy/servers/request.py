"""A request between its client's queue and its server's."""

from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from core.commands.command import Command, Route
from workers.proxy.runtime.spool import Extent
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.slot import Slot

ANY_DATABASE: Final = -1
_MAX_ANSWER: Final = 2**30
_TOO_LONG: Final = b"-ERR the command ran, but its reply is over 1 GB, too much to put together\r\n"
INTERNAL: Final = Command("other", "proxy", -1, "-", "-", Route.ANY, "-")


@mypyc_attr(allow_interpreted_subclasses=True)
class Owner:
    """Whoever waits for a request's reply."""

    def on_piece(self, request: "Request", piece: bytes) -> None:
        request.add_piece(piece)

    def on_reply(self, request: "Request") -> None:
        raise NotImplementedError


class ReplyHook:
    """Something to be done with a reply before its client gets it."""

    def takes_over(self, request: "Request") -> bool:
        """True if the request is on its way again, so that this reply does not count."""
        raise NotImplementedError


@final
class OnReply(ReplyHook):
    """For code that is not compiled, and so cannot make a subclass."""

    def __init__(self, takes_over: Callable[[], bool]) -> None:
        self._takes_over = takes_over

    def takes_over(self, request: "Request") -> bool:
        return self._takes_over()


@final
@mypyc_attr(acyclic=True)  # every request is answered, which unlinks it from its owner
class Request:
    def __init__(self, owner: Owner, command: Command, frame: bytes, database: i64) -> None:
        self.owner = owner
        self.command = command
        self.frame = frame
        self.database = database
        self.slot: Slot | None = None  # where it counts as in flight
        self.reply_hook: ReplyHook | None = None
        self.started_at: i64 = 0
        self.next_of_client: Request | None = None
        self.next_on_link: Request | None = None
        self.follows_select = False  # a SELECT's reply comes before its own
        self.shares_reply: i64 = 0  # on the first of several that each get one element of an array
        self.done = False
        self.failed = False
        self.pieces: list[bytes | Extent] | None = None  # a long reply's beginning
        self.reply = b""
        self.size: i64 = 0  # of the reply, as counted against its client

    def add_piece(self, piece: bytes | Extent) -> None:
        if self.pieces is None:
            self.pieces = []
        self.pieces.append(piece)

    def finish(self, reply: bytes, failed: bool) -> None:
        self.reply = reply
        self.failed = failed
        self.done = True
        self.owner.on_reply(self)

    def fail(self, error: bytes) -> None:
        self.pieces = None
        self.finish(error, True)

    def peek_reply(self) -> bytes | None:
        """None if a part of it is in a spool file."""
        if self.pieces is None:
            return self.reply
        parts = [piece for piece in self.pieces if isinstance(piece, bytes)]
        return b"".join([*parts, self.reply]) if len(parts) == len(self.pieces) else None

    def whole_reply(self) -> bytes:
        """The reply in memory, which uses up its spooled pieces."""
        if self.pieces is not None:
            parts: list[bytes] = []
            for piece in self.pieces:
                while isinstance(piece, Extent) and piece.size:
                    parts.append(piece.read_some())
                if isinstance(piece, bytes):
                    parts.append(piece)
            parts.append(self.reply)
            self.reply = b"".join(parts)
            self.pieces = None
        return self.reply


@final
class Question(Owner):
    """A request of the proxy's own. `answer` gets the reply's bytes, also if it is an error."""

    def __init__(self) -> None:
        self.answer: Future[bytes] = Future()

    def on_piece(self, request: Request, piece: bytes) -> None:
        request.size += len(piece)
        if request.size <= _MAX_ANSWER:
            request.add_piece(piece)
        else:
            request.pieces = None

    def on_reply(self, request: Request) -> None:
        self.answer.resolve(request.whole_reply() if request.size <= _MAX_ANSWER else _TOO_LONG)


WriteListener = Callable[[Request], None]  # gets each write when it is answered
