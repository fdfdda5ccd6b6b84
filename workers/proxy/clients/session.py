"""What a client has told the proxy about itself, and what it holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from core.users import User

if TYPE_CHECKING:
    from workers.proxy.commands.transactions import Transaction
    from workers.proxy.commands.watches import Watches
    from workers.proxy.servers.subscriber import Subscriber


@dataclass(slots=True)
class Session:
    id: int
    opened_at: int
    route_changes: int  # how many the worker had seen when the client came
    authenticated: bool
    user: User | None = None
    protocol: int = 2
    database: int = 0
    named_database: int = 0  # what it gave to SELECT, also where that changes nothing
    name: bytes = b""
    library_name: bytes = b""
    library_version: bytes = b""
    is_blocked: bool = False
    transaction: Transaction | None = None
    watches: Watches | None = None
    subscriber: Subscriber | None = None

    def only_listens(self) -> bool:
        return self.subscriber is not None and self.protocol == 2

    def is_plain(self) -> bool:
        """Whether its commands simply run."""
        if self.user is not None and self.user.rate:
            return False
        if self.subscriber is not None and self.subscriber.changes:
            return False
        return self.authenticated and self.transaction is None and not self.only_listens()
