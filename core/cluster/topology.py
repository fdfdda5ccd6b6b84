"""Which server owns each slot, as an immutable and versioned value."""

import functools
import hashlib
from collections.abc import Iterable
from itertools import groupby

import msgspec

from core.cluster.layout import Layout
from core.cluster.pins import Pins, changed_pin
from core.cluster.placement import Placement, placement_for
from core.cluster.slots import SLOT_COUNT

# Whatever carries pins has this version, so that a release which would skip them refuses it.
PINNED_FORMAT = 2
# The same for what tells of a move by replication or in pieces.
COPYING_FORMAT = 3


class SlotRange(msgspec.Struct, frozen=True):
    """Slots `first` to `last`, inclusive. While they move to `master`, `source` is set."""

    first: int
    last: int
    master: str
    source: str = ""

    @property
    def slots(self) -> range:
        return range(self.first, self.last + 1)


class Mirror(msgspec.Struct, frozen=True):
    """Another Redis, for moving in from it or back to it."""

    address: str
    answers: bool  # it does, and not the cluster
    writes_both: bool = False
    read_only: bool = False

    @property
    def mode(self) -> str:
        if self.read_only:
            return "read-only"
        return ("old-first" if self.answers else "new-first") if self.writes_both else "forward"


class Topology(msgspec.Struct, frozen=True):
    """`ranges` are sorted and cover every slot once."""

    version: int
    layout: Layout
    ranges: tuple[SlotRange, ...]
    replicas: dict[str, tuple[str, ...]] = {}  # of each master, those that are in sync
    run_ids: dict[str, str] = {}  # a master with another run_id has restarted, and is not trusted
    logins: dict[str, dict[str, str]] = {}  # by target and source, the user for copying keys
    mirror: Mirror | None = None
    pins: Pins = ()
    former_pins: Pins | None = None  # while keys move from where these put them; no slot moves then
    pins_since: int = 0  # the version in which either of the two last changed
    in_pieces: bool = False  # whether big keys go so; each move sets it as it begins

    @property
    def format(self) -> int:
        if self.in_pieces and self.ways:
            return COPYING_FORMAT
        return PINNED_FORMAT if self.pins or self.former_pins else 1

    @property
    def masters(self) -> list[str]:
        """Every server that may hold keys, sources of a move included, in slot order."""
        return servers_of(self.ranges)

    @property
    def digest(self) -> str:
        """The same for all topologies that send each key to the same place. It is stored."""
        return _digest(self.layout, self.ranges, self.mirror, self.pins, self.former_pins)

    @property
    def ways(self) -> list[tuple[str, str]]:
        """Each source and target between which keys are moving."""
        if self.former_pins is not None:
            return self.pin_ways(self.former_pins, self.pins)
        return list(dict.fromkeys((s.source, s.master) for s in self.ranges if s.source))

    def pin_ways(self, before: Pins, after: Pins) -> list[tuple[str, str]]:
        """In `db-per-slot` keys also move between the databases of the pin's own master."""
        if before == after:
            return []
        pin, gains = changed_pin(before, after)
        home = next(span.master for span in self.ranges if pin.slot in span.slots)
        others = [m for m in self.masters if m != home or not self.layout.has_client_databases]
        return [(other, home) if gains else (home, other) for other in others]

    def placement(self, selected: int) -> Placement:
        return placement_for(self.pins, selected)

    def login(self, source: str, target: str) -> str:
        return self.logins.get(target, {}).get(source, "")

    def routes_like(self, other: "Topology") -> bool:
        return self.digest == other.digest

    def places_like(self, other: "Topology") -> bool:
        """The same, whatever the mirror."""
        ours, theirs = ((t.layout, t.ranges, t.pins, t.former_pins) for t in (self, other))
        return ours == theirs

    def first_side(self) -> "Topology":
        """Where clients' requests go."""
        return self._other_redis() if self.mirror and self.mirror.answers else self

    def second_side(self) -> "Topology":
        return self if self.mirror is None or self.mirror.answers else self._other_redis()

    def _other_redis(self) -> "Topology":
        assert self.mirror is not None
        everything = (SlotRange(0, SLOT_COUNT - 1, self.mirror.address),)
        # With the pins, so that holding a slot of the cluster holds the same keys here.
        return Topology(self.version, Layout.FLAT, everything, mirror=self.mirror, pins=self.pins)

    def slots_using(self, server: str) -> list[int]:
        return [slot for slot, place in enumerate(by_slot(self.ranges)) if server in place]


Ranges = tuple[SlotRange, ...]
Place = tuple[str, str]  # a slot's master and source


@functools.lru_cache(256)
def _digest(
    layout: Layout, ranges: Ranges, mirror: Mirror | None, pins: Pins, former_pins: Pins | None
) -> str:
    places = [(s.first, s.master, s.source) for s in from_slots(by_slot(ranges))]
    routes: list[object] = [
        layout,
        places,
        mirror and (mirror.address, mirror.answers, mirror.mode),
    ]
    if pins or former_pins:
        routes += [pins, former_pins]
    return hashlib.sha256(msgspec.json.encode(routes)).hexdigest()[:16]


def servers_of(ranges: Ranges) -> list[str]:
    named = (server for span in ranges for server in (span.master, span.source))
    return [server for server in dict.fromkeys(named) if server]


def by_slot(ranges: Ranges) -> list[Place]:
    return [(span.master, span.source) for span in ranges for _ in span.slots]


def from_slots(places: Iterable[Place]) -> Ranges:
    ranges: list[SlotRange] = []
    for place, run in groupby(places):
        first = ranges[-1].last + 1 if ranges else 0
        ranges.append(SlotRange(first, first + len(list(run)) - 1, *place))
    return tuple(ranges)


def assigned(ranges: Ranges, slots: Iterable[int], master: str, source: str = "") -> Ranges:
    places = by_slot(ranges)
    for slot in slots:
        places[slot] = (master, source)
    return from_slots(places)


def renamed(ranges: Ranges, old: str, new: str) -> Ranges:
    def name(server: str) -> str:
        return new if server == old else server

    return tuple(SlotRange(s.first, s.last, name(s.master), name(s.source)) for s in ranges)


def spans(slots: Iterable[int]) -> list[tuple[int, int]]:
    """The slots as sorted, inclusive ranges."""
    runs = groupby(enumerate(sorted(slots)), key=lambda pair: pair[1] - pair[0])
    return [(run[0][1], run[-1][1]) for run in (list(pairs) for _, pairs in runs)]


def describe_slots(slots: Iterable[int]) -> str:
    return ", ".join(name_slots(*span) for span in spans(slots)).replace(", slots ", ", ")


def covering(ranges: Iterable[SlotRange]) -> tuple[SlotRange, ...]:
    """Sort the ranges. Raise ValueError, naming the slots, unless they cover each slot once."""
    ordered = tuple(sorted(ranges, key=lambda span: span.first))
    expected = 0
    for span in ordered:
        if not 0 <= span.first <= span.last < SLOT_COUNT:
            raise ValueError(
                f"slots [{span.first}, {span.last}] are not a range within 0 to {SLOT_COUNT - 1}"
            )
        if span.source == span.master:
            raise ValueError(f"{name_slots(span.first, span.last)} cannot migrate to their source")
        if span.first > expected:
            raise ValueError(f"gap: no group has {name_slots(expected, span.first - 1)}")
        if span.first < expected:
            shared = name_slots(span.first, min(span.last, expected - 1))
            raise ValueError(f"overlap: two groups have {shared}")
        expected = span.last + 1
    if expected < SLOT_COUNT:
        raise ValueError(f"gap: no group has {name_slots(expected, SLOT_COUNT - 1)}")
    return ordered


def name_slots(first: int, last: int) -> str:
    return f"slot {first}" if first == last else f"slots {first}-{last}"
