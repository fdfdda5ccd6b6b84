"""Commands that keep sets of keys in one slot."""

import shlex
from typing import Any

from console.commands.moves import JOB_OPTIONS, follow_job
from console.result import Result, aligned
from console.table import Operator, command
from console.words import Words
from core.cluster.pins import Pin, Pins, make_pin, with_pin
from core.cluster.topology import Topology, by_slot
from workers.control.cluster.unsteered import require_steered
from workers.control.errors import Refused
from workers.control.migration.repinning import check_repinning

_MOST_WORDS = 1000


@command(
    f"pin add NAME [PREFIX ...] [--db N] {JOB_OPTIONS}",
    "Keep the keys with these prefixes, of a known library or of a database, in one slot",
    changes=True,
)
async def add(operator: Operator, words: Words) -> Result:
    name, *prefixes = words.take(1, _MOST_WORDS)
    database = words.number(words.option("--db"), 0, 2**31 - 1) if words.flag("--db") else None
    topology = operator.leader.migration.require_idle().topology
    try:
        added = make_pin(name, prefixes, database)
        pins = with_pin(topology.pins, added, topology.layout)
    except ValueError as error:
        raise Refused(str(error)) from None
    (pin,) = (pin for pin in pins if pin.name == name)
    return await _repin(operator, words, pins, pin, added.line)


@command(f"pin remove NAME {JOB_OPTIONS}", "Spread a pin's keys over the slots again", changes=True)
async def remove(operator: Operator, words: Words) -> Result:
    (name,) = words.take(1)
    pins = operator.leader.migration.require_idle().topology.pins
    for pin in (pin for pin in pins if pin.name == name):
        rest = tuple(other for other in pins if other is not pin)
        return await _repin(operator, words, rest, pin, f"pin remove {name}")
    raise Refused(f"there is no pin {name!r}; see `pin list`")


@command("pin list", "Each pin, with its slot and its master")
async def list_(operator: Operator, words: Words) -> Result:
    words.take(0)
    topology = operator.cluster.state.topology
    pins = sorted({*topology.pins, *(topology.former_pins or ())}, key=lambda pin: pin.line)
    rows = [_describe(topology, pin) | {"state": _state(topology, pin)} for pin in pins]
    cells = [
        [
            *(str(row[name]) for name in ("name", "slot", "master", "state")),
            "any" if row["database"] is None else str(row["database"]),
            shlex.join(row["prefixes"]) or "(every key)",
        ]
        for row in rows
    ]
    table = [["PIN", "SLOT", "MASTER", "STATE", "DB", "PREFIXES"], *cells]
    return Result({"pins": rows}, aligned(table) if rows else ["There are no pins"])


async def _repin(operator: Operator, words: Words, pins: Pins, pin: Pin, what: str) -> Result:
    leader, topology = operator.leader, operator.cluster.state.topology
    data, rate = _describe(topology, pin), words.rate(leader.cluster.settings.migrate_rate)
    if pins == topology.pins:
        return Result({**data, "state": "done", "keys_moved": 0}, [f"{pin.name} is pinned already"])
    if words.flag("--dry-run"):
        await check_repinning(leader.cluster, pins, dry_run=True)
        way = "to" if pin in pins else "away from"
        line = f"move the keys of pin {pin.name} {way} slot {pin.slot} of {data['master']}"
        return Result({**data, "state": "planned"}, [line])
    if not words.flag("--force"):
        await require_steered(leader.cluster, topology.masters)
    progress = await leader.carry_out(leader.migration.submit_pins(pins, rate, operator.who, what))
    return await follow_job(operator, words, progress, 0, "done", data)


def _describe(topology: Topology, pin: Pin) -> dict[str, Any]:
    return {
        "name": pin.name,
        "prefixes": list(pin.prefixes),
        "database": pin.database,
        "slot": pin.slot,
        "master": by_slot(topology.ranges)[pin.slot][0],
    }


def _state(topology: Topology, pin: Pin) -> str:
    if pin not in topology.pins:
        return "removing"
    return "pinned" if topology.former_pins is None or pin in topology.former_pins else "adding"
