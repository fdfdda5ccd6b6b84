"""What a client has told the proxy about itself, and what it holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from core.commands.command import Command
from core.settings.users import User
from workers.proxy.pubsub.subscriber import Subscriber
from workers.proxy.routing.watches import Watches
from workers.proxy.runtime.tasks import Future


class QueuedCommand(NamedTuple):
    command: Command
    args: list[bytes]
    frame: bytes


@dataclass(slots=True)
class Transaction:
    queued: list[QueuedCommand] = field(default_factory=list)
    size: int = 0
    doomed: bool = False


class Tracking(msgspec.Struct, kw_only=True):
    """What CLIENT TRACKING and CLIENT CACHING have set. It travels in the handover as it is."""

    bcast: bool = False
    prefixes: list[bytes] = []
    optin: bool = False
    optout: bool = False
    noloop: bool = False
    redirect: int = 0
    is_redirect_broken: bool = False
    caching: bool = False  # the next command is the exception to OPTIN or OPTOUT
    repeats_command: bool = False  # the last one was interrupted, and comes again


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
    # Ends its blocking command, with an error or not. The future tells whether that came in time.
    unblock: Callable[[bool], Future[bool]] | None = None
    no_evict: bool = False
    no_touch: bool = False
    is_monitor: bool = False
    tracking: Tracking | None = None
    is_redirect_target: bool = False  # another client has named it in CLIENT TRACKING
    invalidation_bytes: int = 0  # since it last had nothing to read
    transaction: Transaction | None = None
    watches: Watches | None = None
    subscriber: Subscriber | None = None

    def only_listens(self) -> bool:
        return self.subscriber is not None and self.protocol == 2

    def is_plain(self) -> bool:
        """Whether its commands simply run."""
        if self.subscriber is not None and self.subscriber.changes:
            return False
        if self.tracking is not None or self.no_touch or self.is_monitor:
            return False
        return self.authenticated and self.transaction is None and not self.only_listens()

    def drop_watches(self) -> None:
        watches, self.watches = self.watches, None
        if watches is not None:
            watches.release()
