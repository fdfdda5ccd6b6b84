"""Commands under CLIENT NO-TOUCH. The mode is turned on around them, within one MULTI."""

from dataclasses import replace

from core.commands.command import How, Route
from core.commands.table import wrong_arity
from core.protocol.resp import pack
from workers.proxy.clients.split import MAX_SPLIT_WORDS
from workers.proxy.execution.batches import NotRun, run_plan
from workers.proxy.execution.call import Call, Outcome, handler_for
from workers.proxy.execution.claims import claim_for
from workers.proxy.execution.long_split import split_in_rounds
from workers.proxy.execution.plans import Step, keyed_plan
from workers.proxy.servers.faults import is_fault
from workers.proxy.servers.request import ANY_DATABASE

_ON, _OFF = (Step(ANY_DATABASE, pack("CLIENT", "NO-TOUCH", mode)) for mode in ("ON", "OFF"))


def run_untouched(call: Call) -> Outcome:
    return run_in_task(call) if _suits(call) else handler_for(call.command)(call)


async def run_in_task(call: Call) -> bytes:
    """Any command with keys, or EXEC, for a caller that runs alone among the client's requests."""
    command = call.command
    if command.is_split and (len(call.args) - 1) % command.words_per_key:
        raise wrong_arity(command.name)
    if call.session.no_touch and _suits(call) and (reply := await _try_untouched(call)):
        return reply
    outcome = split_in_rounds(call) if command.is_split else handler_for(command)(call)
    assert outcome is not None
    return outcome if isinstance(outcome, bytes) else await outcome


def _suits(call: Call) -> bool:
    command = call.command
    is_keyed = command.route in (Route.KEY, Route.SPLIT) and command.how is not How.SCRIPT
    return is_keyed and command.name != "touch" and len(call.args) <= MAX_SPLIT_WORDS


async def _try_untouched(call: Call) -> bytes:
    """Empty if nothing has run, and the command must go the usual way."""
    claim = claim_for(call)
    async with call.worker.gate.passage(claim):
        if not call.command.is_split and len(set(map(call.place, call.key_names()))) > 1:
            return b""
        plan = keyed_plan(call)
        plan.parts = [
            replace(part, steps=[_ON, *part.steps, _OFF], answer=part.answer + 1)
            for part in plan.parts
        ]
        try:
            return await run_plan(call, plan)
        except NotRun as error:  # a full server queues nothing, and an old one lacks the mode
            if is_fault(error.reply):
                raise
            return b""
