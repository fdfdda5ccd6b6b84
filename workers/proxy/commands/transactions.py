"""MULTI, EXEC and DISCARD. The proxy queues the commands, and EXEC makes one plan for each."""

import contextlib

from core.commands.command import How, Route
from core.commands.table import wrong_arity
from core.protocol.resp import OK, ReplyError, array, null_array
from workers.proxy.clients.client import Client
from workers.proxy.clients.gate import Claim
from workers.proxy.clients.session import QueuedCommand, Transaction
from workers.proxy.commands.connection import named_database
from workers.proxy.commands.keyed import ask_for_keys
from workers.proxy.commands.scripting import load_script, study_script
from workers.proxy.commands.servers import plan_for_all
from workers.proxy.execution.batches import NotRun, WatchFailed
from workers.proxy.execution.call import Call, handler_for, handles
from workers.proxy.execution.claims import claim_for, cross_groups
from workers.proxy.execution.commit import Commit
from workers.proxy.execution.guarded_scripts import changes_library, is_function
from workers.proxy.execution.plans import Part, Plan, Step, heavy_keys, keyed_plan
from workers.proxy.execution.stages import needs_stages, require_stages, staged_plan
from workers.proxy.routing.watches import Watches
from workers.proxy.servers.request import ANY_DATABASE

CONTROLS = {"multi", "exec", "discard", "watch", "quit", "reset"}  # never queued
_NOT_QUEUED = {"scan", "hello"}
_PUBLISHING = {"publish", "spublish"}
_PAIRED = {"mset", "msetnx"}
_COST_OF_A_CALL = 400


def enqueue(call: Call, transaction: Transaction) -> bytes:
    """Raises for what cannot run in a transaction, which dooms it."""
    if call.command.changes_subscriptions or call.command.name in _NOT_QUEUED:
        raise ReplyError("ERR Command not allowed inside a transaction")
    transaction.size += 2 * len(call.frame) + _COST_OF_A_CALL
    if transaction.size > 2 * call.worker.settings.max_request_size:
        raise ReplyError("ERR the transaction is over the proxy's max_request_size")
    if _is_keyed(call) and needs_stages(call):
        require_stages(call)
    if not transaction.doomed:
        transaction.queued.append(QueuedCommand(call.command, call.args, call.frame))
    return b"+QUEUED\r\n"


def rejected(client: Client, args: list[bytes], error: ReplyError) -> ReplyError:
    """A request that fails its checks dooms the transaction, and if it is EXEC, ends it."""
    session = client.session
    if args[0].lower() == b"exec":
        session.transaction = None
        session.drop_watches()
        client.adopt_session()
        return _aborted(str(error).removeprefix("ERR "))
    if session.transaction is not None:
        session.transaction.doomed = True
    return error


def _aborted(why: str) -> ReplyError:
    return ReplyError(f"EXECABORT Transaction discarded because of: {why}")


@handles("multi")
def multi(call: Call) -> bytes:
    if call.session.transaction is not None:
        raise ReplyError("ERR MULTI calls can not be nested")
    call.session.transaction = Transaction()
    call.client.adopt_session()
    return OK


@handles("discard")
def discard(call: Call) -> bytes:
    end_transaction(call, "DISCARD")
    call.session.drop_watches()
    return OK


@handles("exec")
async def exec_(call: Call) -> bytes:
    transaction = end_transaction(call, "EXEC")
    watches, call.session.watches = call.session.watches, None
    try:
        if transaction.doomed:
            raise ReplyError("EXECABORT Transaction discarded because of previous errors.")
        calls = [
            Call(call.worker, call.client, *queued, call.selected, is_queued=True)
            for queued in transaction.queued
        ]
        return array(await _run(call, calls, watches))
    except WatchFailed:
        return null_array(call.session.protocol)
    except NotRun as error:
        raise _aborted(str(error)) from None
    finally:
        if watches is not None:
            watches.release()


def end_transaction(call: Call, name: str) -> Transaction:
    transaction, call.session.transaction = call.session.transaction, None
    if transaction is None:
        raise ReplyError(f"ERR {name} without MULTI")
    call.client.adopt_session()
    return transaction


async def _run(exec_call: Call, calls: list[Call], watches: Watches | None) -> list[bytes]:
    worker = exec_call.worker
    await _prepare(calls)
    await worker.process.pending_subscriptions.wait_for(
        [c.args[1] for c in calls if c.command.name in _PUBLISHING]
    )
    keyed = [call for call in calls if _is_keyed(call)]
    claims = [claim_for(call) for call in keyed]
    if watches:
        claims.append(Claim((), list(watches.slots), ()))
    if any(call.command.route is Route.ALL for call in calls):
        claims.append(worker.gate.claim_everything(any(call.command.is_write for call in calls)))
    async with worker.gate.passage(*claims):
        if watches and not watches.hold(exec_call.session.protocol):
            raise WatchFailed
        plans = await _plan(calls, keyed)
        servers = {part.server for plan in plans.values() for part in plan.parts}
        if len(servers.union(watches.links if watches else ())) > 1:
            cross_groups(exec_call, [key for claim in claims for key in claim.keys])
        slots = [slot for claim in claims for slot in claim.slots]
        commit = Commit(exec_call, [*plans.values()], watches, slots)
        replies = dict(zip(plans, await commit.run(), strict=True))
    return [replies.get(at) or await _run_locally(call) for at, call in enumerate(calls)]


async def _prepare(calls: list[Call]) -> None:
    selected, named = calls[0].selected if calls else 0, None
    may_lack_twins = False
    for call in calls:
        call.selected, call.named_database = selected, named
        if call.command.name == "select":
            with contextlib.suppress(ReplyError):  # it is the command's own reply, later
                named = await named_database(call)
                selected = call.worker.router.layout.client_database(named)
        elif changes_library(call):
            may_lack_twins = True
        elif call.command.runs_script and not (may_lack_twins and is_function(call)):
            await study_script(call)
        elif call.command.how is How.ASK_KEYS:
            await ask_for_keys(call)


async def _plan(calls: list[Call], keyed: list[Call]) -> dict[int, Plan]:
    """By position. Commands that the proxy answers have none."""
    heavy = await heavy_keys(keyed)
    for call in keyed:
        await load_script(call)
    plans: dict[int, Plan] = {}
    for at, call in enumerate(calls):
        if _is_keyed(call):
            plans[at] = _refusing(call) or (
                await staged_plan(call, heavy) if needs_stages(call) else keyed_plan(call, heavy)
            )
        elif call.command.route is Route.ALL:
            plans[at] = plan_for_all(call)
    servers = {part.server for plan in plans.values() for part in plan.parts}
    for at, call in enumerate(calls):
        if call.command.name in _PUBLISHING and len(servers) == 1:  # any master will do
            plans[at] = Plan(call, [Part(min(servers), [Step(ANY_DATABASE, call.frame)])])
    return dict(sorted(plans.items()))


async def _run_locally(call: Call) -> bytes:
    """After the rest. So a PUBLISH in a transaction over several groups follows all its writes."""
    try:
        outcome = handler_for(call.command)(call)
        assert outcome is not None
        return outcome if isinstance(outcome, bytes) else await outcome
    except ReplyError as error:
        return error.reply


def _refusing(call: Call) -> Plan | None:
    """Redis checks MSET's pairs only when it runs."""
    if (len(call.args) - 1) % call.command.words_per_key and call.command.name in _PAIRED:
        return Plan(call, [], lambda _: wrong_arity(call.command.name).reply)
    return None


def _is_keyed(call: Call) -> bool:
    route, how = call.command.route, call.command.how
    return route in (Route.KEY, Route.SPLIT, Route.BLOCK) or how in (How.SCRIPT, How.ASK_KEYS)
