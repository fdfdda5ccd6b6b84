"""Commands that run where their keys are."""

from collections.abc import Callable

from core.command import Route
from core.command_keys import options, sort_options, stream_options
from core.command_table import wrong_arity
from core.resp import ReplyError, decode, pack, parse_integer
from core.slots import hash_tag
from workers.proxy.commands.call import Call, Outcome, handles
from workers.proxy.commands.long_split import split_in_rounds
from workers.proxy.gate import Claim
from workers.proxy.slot import Slot
from workers.proxy.split import MAX_SPLIT_WORDS, words_per_key

CROSSSLOT = "CROSSSLOT Keys in request don't hash to the same slot"


@handles(Route.KEY)
def forward(call: Call) -> None:
    claim = claim_for(call, call.keys())
    slot = _only_slot(claim)
    client = call.client
    request = client.pipeline.add(call.command, call.frame)
    call.proxy.gate.admit(client, claim, request, lambda: client.forward(request, slot))


@handles(Route.SPLIT)
def split(call: Call) -> Outcome:
    if (len(call.args) - 1) % words_per_key(call.command):
        raise wrong_arity(call.command.name)
    if len(call.args) > MAX_SPLIT_WORDS:
        return split_in_rounds(call)
    client = call.client
    parts = client.split(call.command, call.frame)
    claim = Claim(call.keys(), parts.slots, [call.session.database])
    request = client.pipeline.add(call.command, call.frame)
    call.proxy.gate.admit(client, claim, request, lambda: parts.send(request, client.lane))
    return None


@handles("ask-keys")
async def ask_for_keys(call: Call) -> bytes:
    """Only a server can tell where this learned command's keys are."""
    question = pack("COMMAND", "GETKEYS", *call.args)
    keys = decode(await call.proxy.masters.ask_any(question))
    return await run_on_keys(call, keys)


async def run_on_keys(call: Call, keys: list[bytes]) -> bytes:
    """What `forward` does, for a task."""
    claim = claim_for(call, keys)
    number, lane = _only_slot(claim).number, call.client.lane
    async with call.proxy.gate.passage(claim):
        return await lane.backends[number].ask(call.frame, lane.database(number), call.command)


def claim_for(call: Call, keys: list[bytes]) -> Claim:
    claim = call.proxy.gate.claim(keys, call.session.database)
    if not keys:
        claim.slots = [call.proxy.router.slots[0]]
    if call.command.how in _CHECKS:
        _CHECKS[call.command.how](call, claim)
    return claim


def _only_slot(claim: Claim) -> Slot:
    if any(slot is not claim.slots[0] for slot in claim.slots):
        raise ReplyError(CROSSSLOT)
    return claim.slots[0]


def _check_script(call: Call, claim: Claim) -> None:
    claim.reaches_further = True


def _check_sort(call: Call, claim: Claim) -> None:
    """A pattern names keys, and only a hash tag can promise that they are in the key's slot."""
    key = call.args[1]
    own_tag = key if (tag := hash_tag(key)) is None else tag
    for at, option in sort_options(call.args):
        before_star, star, _ = call.args[at + 1].partition(b"*")
        if option in (b"by", b"get") and star:
            if hash_tag(before_star) != own_tag:
                raise ReplyError(
                    f"CROSSSLOT SORT's {option.decode().upper()} pattern may name keys of other"
                    " slots; give it the key's hash tag, before the *"
                )
            claim.keys = [before_star, *claim.keys]
            claim.slots = [claim.slots[0], *claim.slots]
            claim.reaches_further = True


def _check_database(call: Call, claim: Claim) -> None:
    """MOVE and COPY ... DB name a second database."""
    if call.command.name == "move":
        named = [call.args[2]]
    else:
        named = [call.args[at + 1] for at, _ in options(call.args, 3, {b"db": 1})]
    if named and not call.proxy.router.layout.has_client_databases:
        raise ReplyError(
            f"ERR {call.command.name.upper()} cannot name a database in the layout db-per-slot,"
            " where a key's slot decides its database"
        )
    others = (parse_integer(number) for number in named)
    claim.selected = [*claim.selected, *(n for n in others if n is not None and n >= 0)]


def _check_stream(call: Call, claim: Claim) -> None:
    if any(name == b"block" for _, name in stream_options(call.args)):
        raise ReplyError("ERR the proxy does not support BLOCK yet")


_CHECKS: dict[str, Callable[[Call, Claim], None]] = {
    "script": _check_script,
    "sort": _check_sort,
    "database": _check_database,
    "stream": _check_stream,
}
