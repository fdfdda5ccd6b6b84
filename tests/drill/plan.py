"""What a seed stands for: a kind of round, a setup and a list of events."""

import itertools
from typing import NamedTuple

from tests.drill import copies, overlaps, partitions, restarts, singles
from tests.drill.singles import MASTER_FAULTS, PROMOTE
from tests.support.cluster import LAYOUTS

SINGLES, OVERLAPS, RESTARTS, PARTITIONS = "singles", "overlaps", "restarts", "partitions"
FAULTS = {
    SINGLES: singles.FAULTS,
    OVERLAPS: overlaps.FAULTS | copies.OVERLAPS,
    RESTARTS: restarts.FAULTS | copies.RESTARTS,
    PARTITIONS: partitions.FAULTS,
}
EVENTS = {PROMOTE: singles.promote} | {
    name: event for faults in FAULTS.values() for name, event in faults.items()
}
# Five and eight have no common factor, so 40 seeds in a row give each kind every setup.
_KINDS = (RESTARTS, SINGLES, PARTITIONS, OVERLAPS, SINGLES)
_SETUPS = list(itertools.product((None, "secret"), LAYOUTS, ("pair", "etcd")))


class Setup(NamedTuple):
    kind: str
    password: str | None
    layout: str
    store: str
    has_aof: bool

    def __str__(self):
        password, aof = "a" if self.password else "no", "AOFs" if self.has_aof else "no AOF"
        return f"{self.kind}, {self.store}, {self.layout}, {password} backend password, {aof}"


def setup_of(seed):
    kind = _KINDS[seed % len(_KINDS)]
    has_aof = kind == RESTARTS or (kind != SINGLES and seed % 3 == 0)
    return Setup(kind, *_SETUPS[seed % len(_SETUPS)], has_aof)


def faults_of(setup, only=()):
    """`only` names kinds of round, or faults."""
    return [
        name
        for name in FAULTS[setup.kind]
        if (not only or name in only or setup.kind in only)
        and (setup.store == "pair" or name not in restarts.STATE_FAULTS)
    ]


def choose_events(dice, names, count):
    """Each gets its turn. Half of the single faults hit a master, and promotions go with them."""
    on_master = [name for name in names if name in MASTER_FAULTS]
    others = [name for name in names if name not in MASTER_FAULTS]
    decks = [itertools.cycle(dice.sample(deck, len(deck))) for deck in (on_master, others) if deck]
    events = [next(decks[number % len(decks)]) for number in range(count)]
    events += [PROMOTE] * (count // 3 if on_master else 0)
    dice.shuffle(events)
    return events
