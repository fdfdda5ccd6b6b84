"""Which slots should move where."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import Ranges, by_slot, from_slots


class Transfer(NamedTuple):
    source: str
    target: str
    slots: list[int]


def transfers(ranges: Ranges, goal: Ranges) -> list[Transfer]:
    """What it takes to get from `ranges` to `goal`: one transfer for each pair of masters."""
    moving: dict[tuple[str, str], list[int]] = {}
    for slot, ((now, _), (then, _)) in enumerate(zip(by_slot(ranges), by_slot(goal), strict=True)):
        if now != then:
            moving.setdefault((now, then), []).append(slot)
    return [Transfer(source, target, slots) for (source, target), slots in moving.items()]


def under_way(ranges: Ranges) -> list[Transfer]:
    return transfers(before_moves(ranges), ranges)


def before_moves(ranges: Ranges) -> Ranges:
    return from_slots((source or master, "") for master, source in by_slot(ranges))


def after_moves(ranges: Ranges) -> Ranges:
    return from_slots((master, "") for master, _ in by_slot(ranges))


def rebalanced(ranges: Ranges, masters: Sequence[str]) -> Ranges:
    """Even shares for `masters`, with the fewest moves."""
    owned = _owned(ranges, masters)
    share, extra = divmod(SLOT_COUNT, len(owned))
    richest_first = sorted(owned, key=lambda master: -len(owned[master]))
    for rank, master in enumerate(richest_first):
        del owned[master][share + (rank < extra) :]
    return _filled(owned)


def drained(ranges: Ranges, masters: Sequence[str]) -> Ranges:
    """Only the slots of servers other than `masters` move, to those that have the fewest."""
    return _filled(_owned(ranges, masters))


def _owned(ranges: Ranges, masters: Sequence[str]) -> dict[str, list[int]]:
    places = by_slot(ranges)
    return {m: [slot for slot, place in enumerate(places) if place[0] == m] for m in masters}


def _filled(owned: dict[str, list[int]]) -> Ranges:
    """Give out the slots that nobody owns, in runs, so that the table stays short.

    A run goes first to the master that it follows. `rebalanced` takes from the end of a range, so
    draining a master that was just added gives every slot back.
    """
    owners = {slot: master for master, slots in owned.items() for slot in slots}
    free = [slot for slot in range(SLOT_COUNT) if slot not in owners]
    follows = dict(owners)
    for slot in free:
        follows[slot] = follows.get(slot - 1, "")
    reach = Counter(follows.values())
    counts = {master: len(slots) for master, slots in owned.items()}
    for _ in free:
        counts[min(counts, key=lambda m: (counts[m], counts[m] >= reach[m]))] += 1
    due = Counter({master: counts[master] - len(owned[master]) for master in owned})
    for slot in free:
        if due[follows[slot]]:
            owners[slot] = follows[slot]
            due[follows[slot]] -= 1
    # A run that is just what a master is due stays whole, so that it comes from one source.
    for _, group in groupby([slot for slot in free if slot not in owners], follows.get):
        run = list(group)
        if taker := next((master for master in due if due[master] == len(run)), None):
            owners.update(dict.fromkeys(run, taker))
            due[taker] = 0
    owners.update(zip([slot for slot in free if slot not in owners], due.elements(), strict=True))
    return from_slots((owners[slot], "") for slot in range(SLOT_COUNT))
