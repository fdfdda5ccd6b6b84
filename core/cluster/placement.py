"""The slot of a key under a set of pins. Stored data depends on these rules never changing.

A pinned database has all its keys. Elsewhere a hash tag decides first, then a pin's prefix.
"""

import functools
from typing import Final, final

from mypy_extensions import i64

from core.cluster.pins import Pin, Pins
from core.cluster.slots import hash_tag, key_slot, slot_within

_UNPINNED: Final = -1


@final
class Placement:
    """For the clients of one database."""

    def __init__(self, pins: Pins, selected: int) -> None:
        self.pins = [pin for pin in pins if pin.database is None or pin.database == selected]
        self.database_pin: Pin | None = None
        self._has_pins = len(self.pins) > 0
        self._database_slot: i64 = _UNPINNED
        self._prefixes: list[bytes] = []
        self._owners: list[Pin] = []  # of each prefix
        self._slots: list[int] = []
        first_bytes = bytearray(256)
        for pin in self.pins:
            if not pin.prefixes:
                self.database_pin, self._database_slot = pin, pin.slot
            for prefix in pin.prefixes:
                self._prefixes.append(prefix.encode())
                self._owners.append(pin)
                self._slots.append(pin.slot)
                if prefix:
                    first_bytes[prefix.encode()[0]] = 1
        self._first_bytes = bytes(first_bytes)  # most keys are told apart by this alone

    def slot(self, key: bytes) -> i64:
        return self.slot_within(key, 0, len(key)) if self._has_pins else key_slot(key)

    def slot_within(self, frame: bytes, start: i64, end: i64) -> i64:
        if self._has_pins:
            if self._database_slot != _UNPINNED:
                return self._database_slot
            if start == end or self._first_bytes[frame[start]] != 0:
                found = self._find(frame, start, end)
                if found != _UNPINNED:
                    return self._slots[found]
        return slot_within(frame, start, end)

    def pin_of(self, key: bytes) -> Pin | None:
        if self.database_pin is not None:
            return self.database_pin
        found = self._find(key, 0, len(key))
        return None if found == _UNPINNED else self._owners[found]

    def _find(self, frame: bytes, start: i64, end: i64) -> i64:
        for index in range(len(self._prefixes)):
            prefix = self._prefixes[index]
            size: i64 = len(prefix)
            at: i64 = 0
            while at < size and start + at < end and frame[start + at] == prefix[at]:
                at += 1
            if at == size and (size > 0 or start == end):
                return index if hash_tag(frame[start:end]) is None else _UNPINNED
        return _UNPINNED


placement_for: Final = functools.lru_cache(256)(Placement)
