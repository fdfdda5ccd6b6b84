"""Faults in each phase of a move by replication. One group is drained first, to be its target."""

import contextlib
from functools import partial

from tests.drill import overlaps, restarts
from tests.drill.blocks import BLOCK, BLOCKS
from tests.drill.stage import DOWN_TIME
from tests.support.config_server import Refused
from tests.support.waiting import wait_until

_KEY_MICROSECONDS = 100  # so that a snapshot of the drill's keys takes a moment
_DROP_RATE = 2000
# The line with which each begins, and about how many seconds it lasts.
_PHASES = {
    "sync": ("Migrate by replication", 1.5),
    "cut": ("update to", 0.03),
    "drop": ("Setslot Success", 1.0),
}


def one_or_two_faults(phase, stage):
    with _in_phase(stage, phase) as groups:
        harms = {stage.config: partial(stage.harm, service=stage.config)}
        for group in groups:
            replica = stage.dice.choice(group.replicas)
            harms[group.master] = partial(stage.crash, group=group)
            harms[replica] = partial(stage.harm, service=replica)
        victims = stage.dice.sample(list(harms), stage.dice.choice((1, 2, 2)))
        faults = {victim: stage.pick_fault() for victim in victims}
        for victim, fault in faults.items():
            harms[victim](fault)
        stage.linger(0, 3 * DOWN_TIME)
        overlaps.revive_all(stage, faults)
    rescues = [event["text"] for event in stage.config.history("rescue")]
    assert not any("has lost data" in text for text in rescues), "each group had a whole copy left"


def power_cut(stage):
    with _in_phase(stage, stage.dice.choice(list(_PHASES))):
        restarts.power_cut(stage)


@contextlib.contextmanager
def _in_phase(stage, phase):
    with contextlib.suppress(Refused):
        stage.config.ctl("migrate rate 0")
    _wait_for_job(stage)
    stage.delete_old_copies()
    stage.survey()
    source, target = stage.dice.sample(stage.groups, 2)
    stage.note(f"drain {target.master}")
    stage.config.ctl("drain", target.master.address)
    first = stage.dice.choice((0, BLOCKS // 2))
    moving = range(first, first + BLOCKS // 2)
    pinned = range(BLOCKS, 2 * BLOCKS)
    stage.groups = [
        source._replace(blocks=frozenset([*range(BLOCKS), *pinned])),
        target._replace(blocks=frozenset([*moving, *pinned])),
    ]
    stage.outcome.migrating = True
    source.master.value("CONFIG", "SET", "rdb-key-save-delay", _KEY_MICROSECONDS)
    line = f"migrate {first * BLOCK} {moving.stop * BLOCK - 1} {target.master.address}"
    stage.note(f"{line}, until its {phase}")
    order = stage.config.begin(f"{line} --by replication --rate {_DROP_RATE}")
    order.wait_for_line(_PHASES[phase][0])
    order.close()
    stage.linger(0, _PHASES[phase][1])
    yield stage.groups
    _wait_for_job(stage)
    stage.wait_until_healthy()
    source.master.value("CONFIG", "SET", "rdb-key-save-delay", 0)
    assert not (strays := stage.old_copies()), f"the move has left {strays[:3]} behind"


def _wait_for_job(stage):
    def is_over():
        with contextlib.suppress(Refused, ConnectionError, EOFError):  # the lead may change hands
            stage.config = stage.cluster.config
            return stage.config.ctl("migrate status")["state"] == "idle"

    wait_until(is_over, "the migration is over")


OVERLAPS = {f"faults in a copy's {phase}": partial(one_or_two_faults, phase) for phase in _PHASES}
RESTARTS = {"power cut in a copy": power_cut}
