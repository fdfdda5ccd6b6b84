"""Plans for the commands on a client's whole database, which is spread over all masters."""

import random
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from core.commands.command import MergeRule
from core.protocol.resp import Argument, ReplyError, checked, decode, error, pack
from workers.proxy.execution.batches import run_plan
from workers.proxy.execution.call import Call, handles
from workers.proxy.execution.plans import MERGES, Part, Plan, Step, on_every_master
from workers.proxy.routing.owned_keys import (
    COUNT_KEYS,
    Note,
    count_arguments,
    foreign_counts,
    read_notes,
)
from workers.proxy.servers.request import ANY_DATABASE

_KEYS = """
for db in pairs(sizes) do
  redis.call('select', db)
  for _, key in ipairs(redis.call('keys', ARGV[4])) do found[#found + 1] = key end
end
"""
# Several, since only the proxy can tell which of them the server owns. The first is drawn fairly.
_SAMPLE = """
local rank, wanted, few = math.floor(ARGV[4] * total), tonumber(ARGV[5]), tonumber(ARGV[6])
for _, note in ipairs(notes) do
  if note[3] ~= '' then wanted = 256 end
end
local function draw(db)
  redis.call('select', db)
  for _ = 1, math.min(wanted, 8 * sizes[db]) do
    found[#found + 1] = redis.call('randomkey') or nil
  end
  for _, key in ipairs(sizes[db] <= few and redis.call('keys', '*') or {}) do
    found[#found + 1] = key
  end
end
for db, keys in pairs(sizes) do
  rank = rank - keys
  if rank < 0 then draw(db) break end
end
for db in pairs(sizes) do
  if #found < wanted then draw(db) end
end
"""
# How many keys to draw, and up to what size a database is listed as well.
_FOR_RANDOMKEY, _FOR_DBSIZE = (16, 64), (64, 1000)


class _Answer(NamedTuple):
    """A master's."""

    master: str
    found: int
    owned: list[bytes]  # of those found
    size: int
    notes: list[Note]


def _scripted(
    call: Call, script: str, merge: Callable[[list[_Answer]], bytes], *arguments: Argument
) -> Plan:
    router = call.worker.router
    masters, databases = router.topology.masters, router.layout.databases(call.selected)
    script = f"{COUNT_KEYS} local found = {{}} {script} return {{found, total, notes}}"

    def part(master: str) -> Part:
        frame = pack("EVAL", script, 0, *count_arguments(router, master, databases), *arguments)
        return Part(master, [Step(ANY_DATABASE, frame)])

    def answer(master: str, reply: bytes) -> _Answer:
        found, size, notes = decode(reply)
        owned = call.worker.foreign_census.owned(master, found, call.selected)
        return _Answer(master, len(found), owned, size, read_notes(notes))

    return Plan(call, [*map(part, masters)], lambda all_: merge([*map(answer, masters, all_)]))


def _sampling(call: Call, merge: Callable[[list[_Answer]], bytes], sizes: tuple[int, int]) -> Plan:
    return _scripted(call, _SAMPLE, merge, f"{random.random():.12f}"[:12], *sizes)


def _being_dropped(answers: list[_Answer]) -> int:
    return foreign_counts(note for answer in answers for note in answer.notes).total()


def _not_dropping(answers: list[_Answer]) -> list[str]:
    """The masters whose foreign keys, if any, no note accounts for."""
    copies = Counter(note.copy for answer in answers for note in answer.notes if note.copy)
    return [a.master for a in answers if all(copies[note.copy] != 2 for note in a.notes)]


@handles("dbsize")
async def dbsize(call: Call) -> bytes:
    """Unlike in a transaction, it can wait for foreign keys to be counted."""
    worker, answers = call.worker, list[_Answer]()

    def keep(found: list[_Answer]) -> bytes:
        answers.extend(found)
        return _size(call, answers, {})

    async with worker.gate.passage(worker.gate.claim_everything()):
        checked(await run_plan(call, _counting(call, keep)))
    owned = await worker.foreign_census.count_owned(_not_dropping(answers), call.selected)
    return _size(call, answers, owned)


def _size(call: Call, answers: list[_Answer], owned: dict[str, int]) -> bytes:
    """`owned` is what scans have just counted."""
    census, masters = call.worker.foreign_census, _not_dropping(answers)
    if any(note.copy for answer in answers for note in answer.notes):
        census.forget_counts(call.selected)
    foreign = sum(census.known(master, call.selected) for master in masters if master not in owned)
    size = sum(owned.get(answer.master, answer.size) for answer in answers)
    return call.encode(max(size - foreign - _being_dropped(answers), 0))


def _counting(call: Call, merge: Callable[[list[_Answer]], bytes]) -> Plan:
    is_flat = call.worker.router.layout.has_client_databases
    return _sampling(call, merge, _FOR_DBSIZE) if is_flat else _scripted(call, "", merge)


def _dbsize(call: Call) -> Plan:
    return _counting(call, lambda answers: _size(call, answers, {}))


def _keys(call: Call) -> Plan:
    def merge(answers: list[_Answer]) -> bytes:
        return call.encode([*dict.fromkeys(key for answer in answers for key in answer.owned)])

    return _scripted(call, _KEYS, merge, call.args[1])


def _randomkey(call: Call) -> Plan:
    def merge(answers: list[_Answer]) -> bytes:
        if offers := {a.owned[0]: a.size * len(a.owned) / a.found for a in answers if a.owned}:
            return call.encode(random.choices([*offers], [*offers.values()])[0])
        if 0 < _being_dropped(answers) < sum(answer.size for answer in answers):
            return error("TRYAGAIN the masters are still dropping the keys of a migration")
        return call.encode(None)

    return _sampling(call, merge, _FOR_RANDOMKEY)


def _flushdb(call: Call) -> Plan:
    if call.worker.router.layout.has_client_databases:
        return on_every_master(call, call.frame, MERGES[MergeRule.FIRST], call.selected)
    named = call.session.named_database if call.named_database is None else call.named_database
    if named:
        raise ReplyError(
            f"ERR FLUSHDB is refused in database {named}: in the layout db-per-slot all databases"
            " are the same one, so it would delete every client's keys"
        )
    return on_every_master(call, pack("FLUSHALL", *call.args[1:]), MERGES[MergeRule.FIRST])


OWN_PLANS: dict[str, Callable[[Call], Plan]] = {
    "dbsize": _dbsize,
    "keys": _keys,
    "randomkey": _randomkey,
    "flushdb": _flushdb,
}
