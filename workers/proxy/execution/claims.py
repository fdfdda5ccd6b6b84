"""Which keys and databases a command will touch, and whether they may lie so far apart."""

from collections.abc import Callable, Sequence

from core.cluster.pin_advice import suggest_pin
from core.cluster.pins import Pin
from core.cluster.slots import hash_tag
from core.commands.command import How
from core.commands.keys import options, sort_options
from core.messages.advice import Kind
from core.protocol.resp import ReplyError, parse_integer
from workers.proxy.clients.gate import Claim
from workers.proxy.execution.call import Call
from workers.proxy.servers.slot import Slot
from workers.proxy.shared.counters import Counter


def claim_for(call: Call) -> Claim:
    claim = call.worker.gate.claim(call.key_names(), call.selected)
    claim.writes = call.command.is_write
    if not claim.keys:
        claim.slots = [keyless_slot(call)]
    if call.command.how in _WIDENINGS:
        _WIDENINGS[call.command.how](call, claim)
    lane = call.client.lane
    claim.lane = lane.number if list(claim.selected) == [lane.selected] else 0
    return claim


def keyless_slot(call: Call) -> Slot:
    """Where a command runs that names no key."""
    pin = call.placement.database_pin
    return call.worker.router.slots[0 if pin is None else pin.slot]


def reaches_further(call: Call) -> bool:
    """Whether it may touch keys that it does not name."""
    return call.command.how in _WIDENINGS and claim_for(call).reaches_further


def masters_of(claim: Claim) -> set[str]:
    return {slot.master for slot in claim.slots}


def is_one_place(call: Call) -> bool:
    """Whether all of the client's keys are in one database of one server."""
    router = call.worker.router
    return router.layout.has_client_databases and len(router.servers) == 1


def crossslot(call: Call, why: str, keys: Sequence[bytes] = ()) -> ReplyError:
    """`keys` are those of the call unless given."""
    advice = cure(call, keys or call.key_names())
    return ReplyError(f"CROSSSLOT Keys in request are in different groups, and {why}; {advice}")


def cure(call: Call, keys: Sequence[bytes]) -> str:
    by_tag = "give them one hash tag, as in {user1}:a and {user1}:b"
    pin = suggested_pin(call, keys)
    return f"say `{pin.line}` at the console, or {by_tag}" if pin else by_tag


def require_splitting(call: Call, keys: Sequence[bytes] = ()) -> None:
    if call.worker.settings.cross_group == "refuse":
        raise crossslot(call, "cross_group is set to refuse", keys)


def cross_groups(call: Call, keys: Sequence[bytes] = ()) -> None:
    """The command is about to run without being atomic."""
    require_splitting(call, keys)
    call.worker.count(Counter.CROSS_GROUP)
    if call.worker.process.adviser.may_look(Kind.PIN):
        suggested_pin(call, keys or call.key_names())


def suggested_pin(call: Call, keys: Sequence[bytes]) -> Pin | None:
    """`check` hears of it too."""
    topology = call.worker.router.topology
    if pin := suggest_pin(keys, topology.pins, topology.layout, call.selected):
        call.worker.process.adviser.note(Kind.PIN, pin.line, pin)
    return pin


def _widen_script(call: Call, claim: Claim) -> None:
    """One that builds keys may use a whole declared key as their hash tag."""
    claim.reaches_further = True
    claim.shows_its_keys = call.script is not None and not call.script.guarded
    if not claim.keys and call.placement.database_pin is not None:
        claim.keys = [b""]  # any key stands for a pinned database
    elif call.script is not None and call.script.guarded and call.script.builds_tags:
        bare = [k for k in claim.keys if hash_tag(k) is None and not call.placement.pin_of(k)]
        tagged = call.worker.gate.claim([b"{%b}" % k for k in bare if b"}" not in k], call.selected)
        claim.keys, claim.slots = [*claim.keys, *tagged.keys], [*claim.slots, *tagged.slots]


def _widen_sort(call: Call, claim: Claim) -> None:
    """A pattern names keys, and only a tag or a pin can promise that they are in the key's slot."""
    key = call.args[1]
    own_tag = key if (tag := hash_tag(key)) is None else tag
    for at, option in sort_options(call.args):
        before_star, star, _ = call.args[at + 1].partition(b"*")
        if option not in (b"by", b"get") or not star:
            continue
        claim.reaches_further = True
        if call.placement.pin_of(before_star or b"*") is (pin := call.placement.pin_of(key)) and (
            pin or hash_tag(before_star) == own_tag
        ):
            claim.keys = [before_star, *claim.keys]
            claim.slots = [claim.slots[0], *claim.slots]
        elif is_one_place(call):
            claim.slots = [*claim.slots, *call.worker.router.slots]
        else:
            raise ReplyError(
                f"CROSSSLOT SORT's {option.decode().upper()} pattern may name keys of other"
                " slots; give it the key's hash tag, before the *"
            )


def _widen_database(call: Call, claim: Claim) -> None:
    """MOVE and COPY ... DB name a second database."""
    if call.command.name == "move":
        named = [call.args[2]]
    else:
        named = [call.args[at + 1] for at, _ in options(call.args, 3, {b"db": 1})]
    if named and not call.worker.router.layout.has_client_databases:
        raise ReplyError(
            f"ERR {call.command.name.upper()} cannot name a database in the layout db-per-slot,"
            " where a key's slot decides its database"
        )
    others = (parse_integer(number) for number in named)
    claim.selected = [*claim.selected, *(n for n in others if n is not None and n >= 0)]
    destination = call.args[1 if call.command.name == "move" else 2]
    for selected in claim.selected[1:]:
        slot = call.worker.router.slot_of(destination, selected)
        if slot.number != call.placement.slot(destination) and not is_one_place(call):
            raise ReplyError(
                f"CROSSSLOT a pin gives the key another slot in database {selected};"
                " use DUMP and RESTORE"
            )
        claim.slots = [*claim.slots, slot]


_WIDENINGS: dict[How, Callable[[Call, Claim], None]] = {
    How.SCRIPT: _widen_script,
    How.SORT: _widen_sort,
    How.DATABASE: _widen_database,
}
