"""Commands that run where their keys are."""

from core.commands.command import How, Route
from core.commands.script_guard import may_report
from core.commands.table import wrong_arity
from core.protocol.resp import decode, error, is_error, pack
from workers.proxy.clients.split import MAX_SPLIT_WORDS
from workers.proxy.execution.across import run_across
from workers.proxy.execution.batches import run_plan
from workers.proxy.execution.call import Call, Outcome, handles
from workers.proxy.execution.claims import claim_for, cross_groups, masters_of
from workers.proxy.execution.guarded_scripts import (
    clients_reply,
    frame_to_send,
    guard_of,
    is_function,
    note_unguarded,
)
from workers.proxy.execution.long_split import split_in_rounds
from workers.proxy.execution.plans import heavy_keys, keyed_plan
from workers.proxy.servers.request import OnReply, Request
from workers.proxy.servers.slot import Slot

_NO_FUNCTION = b"-ERR Function not found\r\n"


@handles(Route.KEY)
def forward(call: Call) -> Outcome:
    """Keys of one slot go down the client's pipeline. Others take a task."""
    claim, client = claim_for(call), call.client
    slot = claim.slots[0]
    is_one_slot = len(claim.selected) == 1 and all(other is slot for other in claim.slots)
    # While a request waits at the gate, a change of pins may part its keys, which only a task can
    # follow. No pin changes during a migration, and there requests gain by waiting together.
    must_wait = not (slot.source or call.worker.gate.is_open_to(client, claim))
    may_part = must_wait and (len(claim.slots) > 1 or call.command.runs_script)
    if client.task_request is not None or not is_one_slot or may_part:
        return run_on_keys(call)
    request = client.pipeline.add(call.command, call.frame)

    def send() -> None:
        if any(other is not claim.slots[0] for other in claim.slots):
            request.fail(error("TRYAGAIN a pin changed while the request waited"))
            return
        if call.command.runs_script:
            _prepare_script(call, request, claim.slots[0])
        client.forward(request, claim.slots[0])

    call.worker.gate.admit(client, claim, request, send)
    return None


def _prepare_script(call: Call, request: Request, slot: Slot) -> None:
    """The server gets the guarded script. All who hear of the request later see the client's."""
    end = call.worker.process.running_scripts.begin(slot.master)

    def on_reply() -> bool:
        end(request.failed)
        request.frame = call.frame
        first = request.pieces[0] if request.pieces else request.reply
        if not is_guarded:
            note_unguarded(call, request.failed)
        elif is_function(call) and request.reply == _NO_FUNCTION:
            _ask_without_twin(call, request, slot)
            return True
        elif request.failed or not isinstance(first, bytes) or may_report(first):
            request.reply = clients_reply(call, request.whole_reply())
            request.failed = is_error(request.reply)
        return False

    is_guarded = guard_of(call) is not None
    request.frame, request.reply_hook = frame_to_send(call), OnReply(on_reply)


def _ask_without_twin(call: Call, request: Request, slot: Slot) -> None:
    """The library is gone, or has just been replaced by one without the guard.

    If the client's later requests may have run, it is only asked whether the function exists.
    """

    def on_answer() -> bool:
        request.frame = call.frame
        if request.reply != _NO_FUNCTION:
            request.reply = error("TRYAGAIN the function's library was replaced meanwhile")
        return False

    call.worker.functions.forget()
    call.script = None
    request.done = request.failed = request.follows_select = False
    if request.next_of_client is None:
        _prepare_script(call, request, slot)
    else:
        request.frame, request.reply_hook = pack(*call.args[:2], -1), OnReply(on_answer)
    call.client.forward(request, slot)
    slot.release()


@handles(Route.SPLIT)
def split(call: Call) -> Outcome:
    if (len(call.args) - 1) % call.command.words_per_key:
        raise wrong_arity(call.command.name)
    if len(call.args) > MAX_SPLIT_WORDS:
        return split_in_rounds(call)
    client = call.client
    claim = claim_for(call)
    request = client.pipeline.add(call.command, call.frame)

    def send() -> None:
        client.split(call.command, call.frame).send(request, client.lane)

    call.worker.gate.admit(client, claim, request, send)
    return None


@handles(How.ASK_KEYS)
async def run_on_unknown_keys(call: Call) -> bytes:
    await ask_for_keys(call)
    return await run_on_keys(call)


async def ask_for_keys(call: Call) -> None:
    """Only a server can tell where this learned command's keys are."""
    question = pack("COMMAND", "GETKEYS", *call.args)
    call.hidden_keys = decode(await call.worker.masters.ask_any(question, call.client.lane))


async def run_on_keys(call: Call) -> bytes:
    claim = claim_for(call)
    async with call.worker.gate.passage(claim):
        if len(masters_of(claim)) > 1:
            cross_groups(call)
        return await run_claimed(call)


async def run_claimed(call: Call) -> bytes:
    """Within the command's passage. It never blocks."""
    if len(masters_of(claim_for(call))) > 1 or call.command.how is How.STREAM:
        return await run_across(call)
    return await run_plan(call, keyed_plan(call, await heavy_keys([call])))
