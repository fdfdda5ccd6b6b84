"""The control protocol: JSON lines from config server to proxy, and from master to worker.

It carries state, not steps. Each `Routes` says everything, so a proxy that missed some is right
again after the next. Unknown fields and messages are skipped, so a release may add either.
"""

from typing import Annotated, Any

import msgspec

from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import COPYING_FORMAT, Topology

PROTOCOL = COPYING_FORMAT  # the newest. A sender states the oldest that holds what it knows
PROXY_GREETING = b":proxy"
PULSE_SECONDS = 0.5
SILENCE_SECONDS = 3.0  # after which a link counts as broken
MASTER_SECONDS = 20.0  # a worker's patience with its master, which is silent while it re-executes
MAX_MESSAGE = 64 * 2**20

_Slot = Annotated[int, msgspec.Meta(ge=0, lt=SLOT_COUNT)]


class Message(msgspec.Struct, frozen=True, tag=True, omit_defaults=True):
    pass


class Hello(Message, frozen=True):
    """`instance` tells a proxy that reconnects from another one with the same address."""

    protocol: int
    address: str
    instance: str
    password: str = ""
    term: int = 0
    topology: Topology | None = None
    reads: int = 1  # the newest format of routes that it may be given


class Routes(Message, frozen=True):
    term: int
    serial: int
    topology: Topology
    held: tuple[tuple[_Slot, _Slot], ...] = ()  # inclusive ranges of slots
    log_level: int | None = None
    joining: tuple[str, ...] = ()  # masters that are about to get their first slots
    switching_to: str = ""  # the other Redis, while a change of the mirror is prepared
    zones: dict[str, str] = {}
    lease: float = 0.0  # see `lease_seconds`; 0 if no master is replaced without an operator
    alone_since: int = 0  # the revision from which no standby holds the state; 0 if one does
    cut_off: tuple[str, ...] = ()  # for workers: masters that are held as their lease has run out

    @property
    def held_slots(self) -> frozenset[int]:
        return frozenset(slot for first, last in self.held for slot in range(first, last + 1))


class Vote(Message, frozen=True):
    """These routes are in force, and nothing is in flight in the slots that they hold."""

    term: int
    serial: int


class Traffic(msgspec.Struct, array_like=True, omit_defaults=True):
    """Of one slot. A request with keys in several counts once in each, in one of three ways."""

    requests: int = 0  # whose first key is here; over all slots, each request once
    failures: int = 0
    microseconds: int = 0
    joined_requests: int = 0  # that began in another group, and have their first key of this here
    joined_failures: int = 0
    joined_microseconds: int = 0
    further_requests: int = 0  # that this group has counted in another slot

    @property
    def in_group(self) -> "Traffic":
        """Over a group's slots, each request that touched the group once."""
        return Traffic(
            self.requests + self.joined_requests,
            self.failures + self.joined_failures,
            self.microseconds + self.joined_microseconds,
        )

    @property
    def in_slot(self) -> int:
        return self.requests + self.joined_requests + self.further_requests

    def add(self, other: "Traffic") -> None:
        self.requests += other.requests
        self.failures += other.failures
        self.microseconds += other.microseconds
        self.joined_requests += other.joined_requests
        self.joined_failures += other.joined_failures
        self.joined_microseconds += other.joined_microseconds
        self.further_requests += other.further_requests


class Pulse(Message, frozen=True):
    """A proxy's sign of life. `traffic`, by slot, is that of the last `seconds`."""

    term: int = 0
    version: int = 0
    hears_leader: bool = False
    clients: int = 0
    seconds: float = 0.0
    traffic: dict[int, Traffic] = {}
    alone_since: int = 0  # by its latest routes


class Beat(Message, frozen=True):
    """A config server's sign of life."""

    leading: bool


class Refusal(Message, frozen=True):
    reason: str


class Goodbye(Message, frozen=True):
    """The proxy has stopped serving, so no change needs to wait for it."""


class Ask(Message, frozen=True):
    id: int
    topic: str  # not a Topic: an unknown one must decode, to be answered with null
    detail: Any = None


class Answer(Message, frozen=True):
    id: int
    value: Any = None


_KINDS = {kind.__name__: kind for kind in Message.__subclasses__()}


class _Envelope(msgspec.Struct):
    type: str


def encode_message(message: msgspec.Struct) -> bytes:
    return msgspec.json.encode(message) + b"\n"


def decode_message(line: bytes) -> Message | None:
    """None for a kind that this release does not know. Raises ValueError for anything broken."""
    try:
        kind = _KINDS.get(msgspec.json.decode(line, type=_Envelope).type)
        return None if kind is None else msgspec.json.decode(line, type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"not a control message: {error}") from None


def lease_seconds(down_time: float) -> float:
    """How long a proxy may use a master with no word from the config server or its replicas."""
    return min(0.6 * down_time, 2.0)


def is_older(ours: Topology, theirs: Topology) -> bool:
    """Whether using `ours` could undo a change of routes that `theirs` has."""
    return ours.version <= theirs.version and not ours.routes_like(theirs)
