"""The pin that would keep some keys together. Pure."""

import re
from collections.abc import Sequence

from core.cluster.layout import Layout
from core.cluster.pins import Pin, Pins, covers, known_pins, make_pin, with_pin
from core.cluster.placement import placement_for
from core.cluster.slots import hash_tag

_MOST_KEYS = 64
_MOST_PREFIXES = 4


def suggest_pin(keys: Sequence[bytes], pins: Pins, layout: Layout, selected: int) -> Pin | None:
    """None if no pin could do it."""
    keys, placement = keys[:_MOST_KEYS], placement_for(pins, selected)
    for pin in _candidates(keys, [pin for pin in map(placement.pin_of, keys) if pin], pins):
        try:
            after = placement_for(with_pin(pins, make_pin(*pin), layout), selected)
        except ValueError:
            continue
        if len({after.slot(key) for key in keys}) == 1:
            return make_pin(*pin)
    return None


def _candidates(
    keys: Sequence[bytes], present: list[Pin], pins: Pins
) -> list[tuple[str, Sequence[str], int | None]]:
    names = [key.decode(errors="replace") for key in keys if hash_tag(key) is None]
    known = [
        (name, prefixes, None)
        for name, prefixes in known_pins().items()
        if any(covers(prefix, key) for prefix in prefixes for key in names)
    ]
    if present:
        pin = present[0]
        names = [key for key in names if not any(covers(p, key) for p in pin.prefixes)]
    prefixes = _prefixes(names)
    if not 0 < len(prefixes) <= _MOST_PREFIXES:
        return [*known]
    if present:
        return [*known, (pin.name, prefixes, pin.database)]
    tags = [tag.decode(errors="replace") for key in keys if (tag := hash_tag(key))]
    name = re.sub(r"[^A-Za-z0-9]+", "-", prefixes[0]).strip("-")[:32] or "keys"
    name += "-2" * any(pin.name == name for pin in pins)
    return [*known, (tags[0] if tags else name, prefixes, None)]


def _prefixes(keys: list[str]) -> list[str]:
    """Each key up to its first colon, or else to its first digit, which is likely an id."""
    found = sorted({re.findall(r"^(?:[^:]*:|\D+|.*)", key)[0] for key in keys})
    return [p for at, p in enumerate(found) if not any(covers(q, p) for q in found[:at])]
