"""Which server owns each slot, as an immutable and versioned value."""

from collections.abc import Iterable

import msgspec

from core.layout import Layout
from core.slots import SLOT_COUNT


class SlotRange(msgspec.Struct, frozen=True):
    """Slots `first` to `last`, inclusive. While they move to `master`, `source` is set."""

    first: int
    last: int
    master: str
    source: str = ""

    @property
    def slots(self) -> range:
        return range(self.first, self.last + 1)


class Topology(msgspec.Struct, frozen=True):
    """`ranges` are sorted and cover every slot once."""

    version: int
    layout: Layout
    ranges: tuple[SlotRange, ...]
    replicas: dict[str, tuple[str, ...]] = {}  # of each master, those that are in sync

    @property
    def masters(self) -> list[str]:
        """Every server that may hold keys, sources of a move included, in slot order."""
        named = (server for span in self.ranges for server in (span.master, span.source))
        return [server for server in dict.fromkeys(named) if server]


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
