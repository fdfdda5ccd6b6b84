"""SCAN, with a cursor that holds all its state and so is good on any worker of any proxy.

From its low bits up, a cursor has the table's version, a stop on the way through the cluster, and
the server's own cursor there. A source is visited before its target, since keys move that way.
After a change of the table the scan goes back as far as a key could have slipped behind it.
"""

from typing import NamedTuple

from core.cluster.pins import changed_pin
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import Topology
from core.commands.keys import options
from core.protocol.resp import ReplyError, parse_integer
from workers.proxy.execution.call import Call, handles

_VERSION_BITS, _STOP_BITS = 16, 11  # cursors stay below 2**53, where JavaScript's numbers are exact
_DEFAULT_COUNT = 10
_BLOCK = 32  # slots on the move that are scanned together, first on the source, then on the master

_SCAN = """
local db, last, cursor, budget = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])
local pages = {}
repeat
  redis.call('select', db)
  local page = redis.pcall('scan', cursor, unpack(ARGV, 5))
  if page.err then return page end
  cursor, pages[#pages + 1] = page[1], page[2]
  if cursor ~= '0' then return {db, cursor, 0, pages} end
  budget = budget - redis.call('dbsize')
  db = db + 1
until db > last or budget <= 0
return {db, cursor, math.max(budget, 0), pages}
"""


class Visit(NamedTuple):
    server: str
    databases: range
    stop: int
    next_stop: int


@handles("scan")
async def scan(call: Call) -> bytes:
    if not (call.args[1].isdigit() and len(call.args[1]) <= 20 and int(call.args[1]) < 2**64):
        raise ReplyError("ERR invalid cursor")
    gate = call.worker.gate
    async with gate.passage(gate.claim_everything()):
        cursor, keys = await _advance(call, call.worker.router.topology, int(call.args[1]))
    return call.encode([b"%d" % cursor, keys])


async def _advance(call: Call, topology: Topology, cursor: int) -> tuple[int, list[bytes]]:
    flat, stamp = (
        topology.layout.has_client_databases,
        topology.version % (2**_VERSION_BITS - 1) + 1,
    )
    rest, its_stamp = divmod(cursor, 2**_VERSION_BITS)
    inner, stop = divmod(rest, 2**_STOP_BITS)
    if its_stamp != stamp:
        age = (stamp - its_stamp) % (2**_VERSION_BITS - 1)
        is_repinned = topology.version - age < topology.pins_since
        inner, stop = 0, 0 if flat or is_repinned else _last_safe_stop(stop)
    counts = [call.args[at + 1] for at, name in options(call.args, 2, _OPTIONS) if name == b"count"]
    budget = max(parse_integer(counts[-1]) or 1, 1) if counts else _DEFAULT_COUNT
    keys, user = list[bytes](), call.session.user
    while (visit := _visit(topology, stop, call.selected)) and budget > 0:
        first, last = visit.databases[0], visit.databases[-1]
        database, theirs, budget, pages = await call.worker.router.admin_backend(visit.server).call(
            "EVAL", _SCAN, 0, first, last, inner, min(budget, 2**31), *call.args[2:]
        )
        found = (key for page in pages for key in page if user is None or user.may_name(key))
        keys += call.worker.foreign_census.owned(visit.server, found, call.selected)
        inner = int(theirs)
        stop = visit.next_stop if database > last else visit.stop + 2 * (database - first)
    if visit is None:
        return 0, keys
    return (inner << _STOP_BITS | stop) << _VERSION_BITS | stamp, keys


def _visit(topology: Topology, stop: int, selected: int) -> Visit | None:
    """In `flat` a stop is a server. Otherwise each slot has two: its source, then its master."""
    if topology.layout.has_client_databases:
        sources = dict.fromkeys(source for source, _ in topology.ways)
        servers = [*sources, *dict.fromkeys(span.master for span in topology.ranges)]
        databases = topology.layout.databases(selected)
        return Visit(servers[stop], databases, stop, stop + 1) if stop < len(servers) else None
    if topology.former_pins is not None:
        return _visit_while_repinning(topology, stop)
    slot, at_master = divmod(stop, 2)
    span = next((span for span in topology.ranges if slot in span.slots), None)
    if span is None:
        return None
    block = slot - slot % _BLOCK
    end = min(span.last + 1, block + _BLOCK) if span.source else span.last + 1
    if span.source and not at_master:
        return Visit(span.source, range(slot, end), stop, 2 * max(block, span.first) + 1)
    return Visit(span.master, range(slot, end), 2 * slot + 1, 2 * end)


def _visit_while_repinning(topology: Topology, stop: int) -> Visit | None:
    """The slots in a circle, so that the pin's comes last if it gains keys, and else first."""
    pin, gains = changed_pin(topology.former_pins or (), topology.pins)
    if (done := stop // 2) >= SLOT_COUNT:
        return None
    slot = (pin.slot + gains + done) % SLOT_COUNT
    span = next(span for span in topology.ranges if slot in span.slots)
    count = min(span.last + 1 - slot, SLOT_COUNT - done)
    return Visit(span.master, range(slot, slot + count), 2 * done + 1, 2 * (done + count))


def _last_safe_stop(stop: int) -> int:
    """At a master the earlier slots are done. At a source, those of its block are half done."""
    slot, at_master = divmod(stop, 2)
    return 2 * (slot if at_master else slot - slot % _BLOCK)


_OPTIONS = {b"count": 1, b"match": 1, b"type": 1}
