"""Keyspace notifications name a server's database. Clients know only their own."""

import re
from typing import NamedTuple

_NUMBERED = re.compile(rb"(__key[a-z*]+@)([0-9]+)(__.*)", re.DOTALL)
_EVENT = re.compile(rb"__key(space|event)@[0-9]+__:(.*)", re.DOTALL)


class Event(NamedTuple):
    key: bytes
    name: bytes


def read_event(channel: bytes, message: bytes) -> Event | None:
    match = _EVENT.fullmatch(channel)
    if match is None:
        return None
    return Event(match[2], message) if match[1] == b"space" else Event(message, match[2])


def may_be_event(subscription: bytes) -> bool:
    """Whether a channel or a pattern may get notifications."""
    literal = re.split(rb"[*?\[\\]", subscription, maxsplit=1)[0]
    return literal.startswith(b"__key") or (
        literal != subscription and b"__key".startswith(literal)
    )


def named_database(subscription: bytes) -> int | None:
    """The database that a channel or a pattern of notifications spells out."""
    match = _NUMBERED.fullmatch(subscription)
    return int(match[2][:18]) if match else None


def with_database(subscription: bytes, database: bytes) -> bytes:
    return _NUMBERED.sub(lambda match: match[1] + database + match[3], subscription)
