"""A client's state as it travels from an old worker to a new one, perhaps of another release."""

import msgspec

from workers.proxy.clients.session import Tracking
from workers.proxy.pubsub.subscriber_links import Subscription

MAX_SOCKETS = 250  # the kernel takes 253 in one message
AT_A_TIME = 64  # clients; so that each one's pause is short however many there are
SESSION_FIELDS = (
    *("id", "opened_at", "authenticated", "protocol", "database", "named_database"),
    *("name", "library_name", "library_version"),
    *("no_evict", "no_touch", "is_monitor", "is_redirect_target"),
)
# Ends the address of a receiver that knows the fields from `muted` on. An older one skips them.
KNOWS_MODES = "+modes"


class ClientState(msgspec.Struct, kw_only=True):
    """A release must read the previous one's, so a new field needs a default."""

    id: int
    opened_at: int
    authenticated: bool
    user: str
    protocol: int
    database: int
    named_database: int
    name: bytes
    library_name: bytes
    library_version: bytes
    wrote_to: int  # 0 if its writes may be on any master
    unread: bytes
    unsent: bytes
    transaction: list[bytes] | None
    doomed: bool
    subscriptions: list[Subscription]
    subscribed_on: list[str]  # the servers of the sockets that follow the client's own
    watching: bool
    watched_on: list[str]  # and of those after them
    watched_keys: dict[str, list[tuple[int, bytes]]]
    last_command: str = ""
    no_evict: bool = False
    muted: int = 0
    no_touch: bool = False
    is_monitor: bool = False
    is_redirect_target: bool = False
    tracking: Tracking | None = None
