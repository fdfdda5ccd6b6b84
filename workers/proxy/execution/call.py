"""One decoded request, and the register of the handlers that take it."""

from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from core.cluster.placement import Placement
from core.commands.command import Command, How, Route
from core.commands.keys import key_positions
from core.commands.script_keys import ScriptUse
from core.protocol.resp import encode, is_error, pack
from workers.proxy.clients.client import Client
from workers.proxy.clients.session import Session
from workers.proxy.context import WorkerContext
from workers.proxy.servers.request import Request


@dataclass(slots=True)
class Call:
    worker: WorkerContext
    client: Client
    command: Command
    args: list[bytes]
    frame: bytes
    selected: int  # the client's database; in a transaction, as of this command
    hidden_keys: Sequence[bytes] = ()  # that a script uses without declaring them
    is_queued: bool = False
    script: ScriptUse | None = None  # of EVAL and EVALSHA, once its text is known
    named_database: int | None = None  # by an earlier SELECT of its transaction

    @property
    def session(self) -> Session:
        return self.client.session

    @property
    def placement(self) -> Placement:
        return self.worker.router.placement(self.selected)

    def key_names(self) -> list[bytes]:
        return [*(self.args[at] for at in self.key_positions()), *self.hidden_keys]

    def key_positions(self) -> list[int]:
        return key_positions(self.command.keys, self.args)

    def place(self, key: bytes) -> tuple[str, int]:
        """The master and the database of a key, as the routes are now."""
        router, slot = self.worker.router, self.placement.slot(key)
        return router.slots[slot].master, router.layout.database(slot, self.selected)

    def rewritten(self, args: list[bytes]) -> "Call":
        """Another command, on behalf of this one."""
        command = self.worker.table.find(args)
        assert command is not None
        return replace(self, command=command, args=args, frame=pack(*args), script=None)

    def announce(self, reply: bytes) -> None:
        """The mirror, the cache and replica reads hear of a write that is a step of a task."""
        if self.command.is_write:
            database = self.worker.router.layout.database(0, self.selected)
            request = Request(self.client.pipeline, self.command, self.frame, database)
            request.reply, request.failed = reply, is_error(reply)
            self.client.pipeline.note_write(request)

    def encode(self, value: object) -> bytes:
        return encode(value, self.session.protocol)


# A handler returns the reply; or a coroutine for it, which runs alone among its client's
# requests; or None if it has put a request into the client's pipeline by itself.
Steps = Coroutine[Any, Any, bytes]
Outcome = bytes | Steps | None
Handler = Callable[[Call], Outcome]
H = TypeVar("H", bound=Handler)

HANDLERS: dict[str, Handler] = {}


def handles(*names: str) -> Callable[[H], H]:
    """Register a handler under a command's name, a `how` or a route of `commands.txt`."""

    def register(handler: H) -> H:
        HANDLERS.update(dict.fromkeys(names, handler))
        return handler

    return register


def handler_for(command: Command) -> Handler:
    if command.route is Route.ALL:
        return HANDLERS.get(command.name, HANDLERS[Route.ALL])
    if command.route is not Route.PROXY:
        return HANDLERS[command.route]
    return HANDLERS[command.name if command.how is How.PLAIN else command.how]
