"""Pins: named sets of keys that stay in one slot, as if the name were their hash tag."""

import functools
import re
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from core.cluster.layout import Layout
from core.cluster.slots import key_slot

MAX_PINS = 64
_MAX_PREFIXES = 32
_MAX_PREFIX = 200
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


class Pin(msgspec.Struct, frozen=True):
    """With no prefixes, it has the whole of `database`. The prefix "" is only the empty key."""

    name: str
    prefixes: tuple[str, ...] = ()
    database: int | None = None  # None is any

    @property
    def slot(self) -> int:
        return key_slot(self.name.encode())

    @property
    def line(self) -> str:
        """The console line that adds it."""
        is_known = known_pins().get(self.name) == self.prefixes
        options = [] if self.database is None else ["--db", str(self.database)]
        prefixes = () if is_known and not options else self.prefixes
        return shlex.join(["pin", "add", self.name, *prefixes, *options])

    def clashes_with(self, other: "Pin") -> bool:
        """Whether a key could belong to both. A whole database goes before any prefix."""
        if not (self.prefixes and other.prefixes):
            return (self.prefixes, self.database) == (other.prefixes, other.database)
        meets = None in (self.database, other.database) or self.database == other.database
        return meets and any(
            covers(a, b) or covers(b, a) for a in self.prefixes for b in other.prefixes
        )


Pins = tuple[Pin, ...]


def covers(prefix: str, key: str) -> bool:
    return key.startswith(prefix) if prefix else not key


@functools.cache
def known_pins() -> dict[str, tuple[str, ...]]:
    lines = Path(__file__).with_name("known_pins.txt").read_text().splitlines()
    rows = filter(None, (shlex.split(line, comments=True) for line in lines))
    return {name: tuple(prefixes) for name, *prefixes in rows}


def make_pin(name: str, prefixes: Iterable[str] = (), database: int | None = None) -> Pin:
    """Raises ValueError with the cause."""
    if not _NAME.fullmatch(name):
        raise ValueError(f"{name!r} is not a name for a pin; use letters, digits, `-`, `_` and `.`")
    given = tuple(dict.fromkeys(prefixes))
    if not given and database is None:
        if name not in known_pins():
            raise ValueError(
                f"pin {name} needs prefixes or a database; only {', '.join(known_pins())} bring"
                " their own"
            )
        given = known_pins()[name]
    if len(given) > _MAX_PREFIXES:
        raise ValueError(f"a pin may have at most {_MAX_PREFIXES} prefixes")
    for prefix in given:
        if not prefix.isprintable() or len(prefix) > _MAX_PREFIX:
            raise ValueError(f"a prefix must be printable, and at most {_MAX_PREFIX} characters")
        if "{" in prefix:
            raise ValueError(f"the prefix {prefix!r} has a brace; a key's hash tag wins over a pin")
        if prefix.endswith("*"):
            raise ValueError(f"the prefix {prefix!r} is no pattern; leave out the *")
    return Pin(name, given, database)


def with_pin(pins: Pins, added: Pin, layout: Layout) -> Pins:
    """A pin of the same name gains the prefixes. Raises ValueError with the cause."""
    if added.database is not None and not layout.has_client_databases:
        raise ValueError(f"pin {added.name} names a database, which needs the layout `flat`")
    others = [pin for pin in pins if pin.name != added.name]
    for pin in (pin for pin in pins if pin.name == added.name):
        if pin.database != added.database or bool(pin.prefixes) != bool(added.prefixes):
            raise ValueError(f"pin {pin.name} exists as `{pin.line}`; choose another name")
        added = make_pin(pin.name, pin.prefixes + added.prefixes, pin.database)
    for pin in filter(added.clashes_with, others):
        raise ValueError(f"pin {added.name} would share keys with pin {pin.name} (`{pin.line}`)")
    if len(others) >= MAX_PINS:
        raise ValueError(f"there may be at most {MAX_PINS} pins")
    return tuple(sorted([*others, added], key=lambda pin: pin.name))


def changed_pin(before: Sequence[Pin], after: Sequence[Pin]) -> tuple[Pin, bool]:
    """The one pin in which the two differ, and whether it gains keys."""
    pin = max(set(before) ^ set(after), key=lambda pin: len(pin.prefixes))
    return pin, pin in after
