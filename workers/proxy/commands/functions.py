"""FCALL, and the FUNCTION commands that must not show the guard in a library."""

from core.commands.library_guard import clients_listing, clients_stats, is_twin, listed_functions
from core.protocol.resp import checked, decode, pack
from workers.proxy.commands.keyed import forward, run_on_keys
from workers.proxy.execution.call import Call, Outcome, handles
from workers.proxy.execution.claims import claim_for
from workers.proxy.execution.plans import home

_NOTHING_RUNS = (b"running_script\r\n$-1\r\n", b"running_script\r\n_\r\n")


def run_function(call: Call) -> Outcome:
    functions, master = call.worker.functions, home(call)[0]
    if not functions.knows(master, call.args[1]):
        return _study_and_run(call)
    call.script = functions.use(master, call.args[1])
    return forward(call)


async def _study_and_run(call: Call) -> bytes:
    await study_function(call)
    return await run_on_keys(call)


async def study_function(call: Call) -> None:
    async with call.worker.gate.passage(claim_for(call)):  # which waits out a promotion
        master = home(call)[0]
        await call.worker.functions.ask(master)
    call.script = call.worker.functions.use(master, call.args[1])


@handles("function|list")
async def function_list(call: Call) -> bytes:
    # Valkey 9 echoes a bad argument with its line breaks, which would pass for further replies.
    frame = pack(*(word.replace(b"\r", b" ").replace(b"\n", b" ") for word in call.args))
    return clients_listing(checked(await call.worker.masters.ask_any(frame, call.client.lane)))


@handles("function|stats")
async def function_stats(call: Call) -> bytes:
    """A server that is busy with a function lists none, so its own reply stands then."""
    masters = call.worker.masters
    reply = checked(await masters.ask_any(call.frame, call.client.lane))
    if not any(sign in reply for sign in _NOTHING_RUNS):
        return reply
    names = listed_functions(decode(await masters.ask_any(pack("FUNCTION", "LIST"))))
    return clients_stats(reply, sum(map(is_twin, names)))
