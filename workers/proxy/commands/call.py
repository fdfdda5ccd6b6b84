"""One decoded request, and the register of the handlers that take it."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

from core.command import Command
from core.command_keys import key_positions
from core.resp import encode
from workers.proxy.client import Client
from workers.proxy.services import Services
from workers.proxy.session import Session


@dataclass(slots=True)
class Call:
    proxy: Services
    client: Client
    command: Command
    args: list[bytes]
    frame: bytes

    @property
    def session(self) -> Session:
        return self.client.session

    def keys(self) -> list[bytes]:
        return [self.args[at] for at in key_positions(self.command.keys, self.args)]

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
