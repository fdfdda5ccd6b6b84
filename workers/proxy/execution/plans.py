"""A command as work for the servers: steps for each, and how their replies become one.

Keys in several databases of a server are brought into one, and Redis itself runs the command
there. All steps of a server run in one MULTI, so nobody sees the keys out of place.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from core.cluster.slots import RESERVED_PREFIX
from core.commands.command import How, MergeRule, Route
from core.commands.keys import with_keys
from core.commands.merge import merge_arrays, merge_replies
from core.protocol.lua import in_database
from core.protocol.resp import decode, is_error, is_null, pack
from workers.proxy.execution.call import Call
from workers.proxy.execution.claims import keyless_slot, reaches_further
from workers.proxy.execution.guarded_scripts import clients_reply, frame_to_send
from workers.proxy.servers.request import ANY_DATABASE

SCRATCH = RESERVED_PREFIX + b"scratch:"
_HEAVY_BYTES = 256 * 1024
# A script may have left a key of the same name where this one is brought. It stands aside.
_BRING = """
if redis.call('memory', 'usage', ARGV[1]) then redis.pcall('rename', ARGV[1], ARGV[4]) end
redis.call('select', ARGV[2])
redis.call('move', ARGV[1], ARGV[3])
"""
_RETURN = """
redis.call('move', ARGV[1], ARGV[2])
if redis.call('memory', 'usage', ARGV[4]) then redis.pcall('rename', ARGV[4], ARGV[1]) end
"""


class Step(NamedTuple):
    database: int
    frame: bytes


@dataclass(slots=True)
class Part:
    server: str
    steps: list[Step]
    answer: int = 0  # the step whose reply counts

    def reply(self, replies: list[bytes]) -> bytes:
        return next(filter(is_error, replies[: self.answer]), replies[self.answer])


Merge = Callable[[list[bytes]], bytes]
MERGES: dict[MergeRule, Merge] = {rule: partial(merge_replies, rule) for rule in MergeRule}


@dataclass(slots=True)
class Plan:
    call: Call
    parts: list[Part]
    merge: Merge = MERGES[MergeRule.FIRST]

    def conclude(self, replies: list[bytes]) -> bytes:
        """Once, when every part has run. Returns the command's reply."""
        reply = next(filter(is_error, replies), None) or self.merge(replies)
        reply = clients_reply(self.call, reply)
        self.call.announce(reply)
        return reply


class Payload(NamedTuple):
    """A key's value on its way between servers."""

    dump: bytes
    milliseconds: int  # to live; 0 is for ever


def on_every_master(call: Call, frame: bytes, merge: Merge, database: int = ANY_DATABASE) -> Plan:
    masters = call.worker.router.topology.masters
    return Plan(call, [Part(master, [Step(database, frame)]) for master in masters], merge)


def falls_apart(call: Call) -> bool:
    """Whether the command treats each key by itself."""
    return call.command.route is Route.SPLIT or call.command.how is How.STREAM


def written_keys(call: Call) -> list[bytes]:
    keys, how = call.key_names(), call.command.how
    if how in (How.SCRIPT, How.ASK_KEYS):  # its keys cannot be given other names
        return keys
    if not call.command.is_write:
        return []
    if how in (How.TO_LAST, How.SORT, How.DATABASE):
        return keys[1:] or keys
    return keys[:1] if how is How.TO_FIRST else keys


def home(call: Call) -> tuple[str, int]:
    """The server and the database in which the command runs."""
    keys = call.key_names()
    if not keys:
        router = call.worker.router
        return keyless_slot(call).master, router.layout.database(0, call.selected)
    return call.place(keys[0] if reaches_further(call) else [*written_keys(call), *keys][0])


async def heavy_keys(calls: Iterable[Call]) -> set[bytes]:
    """Of the keys that are only read in another database, those that are too big to copy."""
    sizes = {}
    for call in calls:
        server, database = home(call)
        for key in () if falls_apart(call) else set(call.key_names()) - set(written_keys(call)):
            its_server, its_database = call.place(key)
            if its_server == server and its_database != database:
                question = pack(*in_database(its_database, "MEMORY", "USAGE", key))
                sizes[key] = call.worker.router.admin_backend(server).ask(question)
    return {key for key, size in sizes.items() if (decode(await size) or 0) > _HEAVY_BYTES}


def keyed_plan(
    call: Call, heavy: Collection[bytes] = (), brought: Mapping[bytes, Payload | None] = {}
) -> Plan:
    """`brought` has the keys that live on other servers, which the command may only read."""
    if falls_apart(call) and call.key_names():
        return _plan_by_place(call)
    server, database = home(call)
    # A move counts as a change for WATCH, so a key that is only read is copied if that is cheap.
    moved = {*written_keys(call), *heavy}
    before: list[Step] = []
    after: list[Step] = []
    stand_ins: dict[bytes, bytes] = {}
    for key in dict.fromkeys(call.key_names()):
        its_database = call.place(key)[1]
        if key not in brought and its_database == database:
            continue
        if key not in brought and key in moved:
            terms = (0, key, its_database, database, SCRATCH + b"aside:%d" % len(before))
            before.append(Step(database, pack("EVAL", _BRING, *terms)))
            after.append(Step(database, pack("EVAL", _RETURN, *terms)))
            continue
        scratch = stand_ins[key] = SCRATCH + b"%d" % len(stand_ins)
        after.append(Step(database, pack("UNLINK", scratch)))
        if key not in brought:
            before.append(Step(its_database, pack("COPY", key, scratch, "DB", database)))
        elif payload := brought[key]:
            before.append(
                Step(database, pack("RESTORE", scratch, payload.milliseconds, payload.dump))
            )
    args = list(call.args)
    for at in call.key_positions():
        args[at] = stand_ins.get(args[at], args[at])
    command = Step(database, pack(*args) if stand_ins else frame_to_send(call))
    return Plan(call, [Part(server, [*before, command, *after], len(before))])


def _plan_by_place(call: Call) -> Plan:
    positions, how = call.key_positions(), call.command.how
    places: dict[tuple[str, int, int], list[int]] = {}
    for at in positions:
        # Streams are answered in the order asked, so each gets a part unless all are together.
        places.setdefault((*call.place(call.args[at]), at * (how is How.STREAM)), []).append(at)
    if len({place[:2] for place in places}) == 1:
        server, database, _ = next(iter(places))
        return Plan(call, [Part(server, [Step(database, call.frame)])])
    parts = [
        Part(server, [Step(database, pack(*with_keys(call.command.keys, call.args, kept)))])
        for (server, database, _), kept in places.items()
    ]
    if how is How.STREAM:
        return Plan(call, parts, join_streams)
    rule = call.command.merge_rule
    if rule is MergeRule.ARRAY:
        return Plan(call, parts, partial(merge_arrays, list(places.values())))
    return Plan(call, parts, MERGES[rule])


def join_streams(replies: list[bytes]) -> bytes:
    """Each is null, or an array (in RESP3 a map) of one stream."""
    found = [reply for reply in replies if not is_null(reply)]
    if not found:
        return replies[0]
    return found[0][:1] + b"%d\r\n" % len(found) + b"".join(r.partition(b"\n")[2] for r in found)
