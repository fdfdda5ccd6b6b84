"""EVAL, EVALSHA and SCRIPT. A script that any proxy has seen runs on any master."""

import hashlib

from core.commands.command import How
from core.commands.script_keys import ScriptUse, read_script, require_plain_shebang
from core.protocol.resp import OK, ReplyError, checked, decode
from workers.proxy.commands.functions import run_function, study_function
from workers.proxy.commands.keyed import forward, run_claimed
from workers.proxy.execution.call import Call, Outcome, handles
from workers.proxy.execution.claims import claim_for, cure, is_one_place
from workers.proxy.execution.guarded_scripts import (
    guard_of,
    is_by_sha,
    is_function,
    refuses_unknown,
)
from workers.proxy.execution.plans import home


@handles(How.SCRIPT)
def run_script(call: Call) -> Outcome:
    if is_function(call):
        return run_function(call)
    scripts = call.worker.scripts
    sha = _sha(call)
    if sha in scripts.uses:
        _find_hidden_keys(call, scripts.uses[sha])
        if not is_by_sha(call):
            return forward(call)
        claim, guarded = claim_for(call), guard_of(call)
        is_loaded = scripts.is_loaded(guarded.name if guarded else sha, claim.slots[0].master)
        if is_loaded and call.worker.gate.is_open_to(call.client, claim):
            return forward(call)
    return _load_and_run(call)


async def _load_and_run(call: Call) -> bytes:
    await study_script(call)
    async with call.worker.gate.passage(claim_for(call)):
        await load_script(call)
        return await run_claimed(call)


async def study_script(call: Call) -> None:
    if is_function(call):
        await study_function(call)
        return
    scripts, sha = call.worker.scripts, _sha(call)
    if sha not in scripts.uses and (body := await scripts.body(sha)) is not None:
        scripts.note(sha, read_script(body, call.worker.table), None)
    if sha in scripts.uses:
        _find_hidden_keys(call, scripts.uses[sha])


async def load_script(call: Call) -> None:
    if is_by_sha(call):
        body, sha = guard_of(call) or (None, _sha(call))
        await call.worker.scripts.load(sha, home(call)[0], body)


@handles("script|load")
async def script_load(call: Call) -> bytes:
    require_plain_shebang(call.args[2])
    replies = await _ask_masters(call)
    for reply in replies:
        checked(reply)
    _note(call, call.args[2])
    await call.worker.scripts.body(decode(replies[0]))  # it is cached once this is answered
    return replies[0]


@handles("script|exists")
async def script_exists(call: Call) -> bytes:
    """A yes promises that EVALSHA works on every master, so those that lack the script get it."""
    async with call.worker.gate.passage(call.worker.gate.claim_masters()):
        return await _load_where_lacking(call)


async def _load_where_lacking(call: Call) -> bytes:
    masters = call.worker.router.topology.masters
    replies = await call.worker.masters.ask_all(call.client.lane, call.frame)
    answers = []
    for sha, *found in zip(call.args[2:], *map(decode, replies), strict=True):
        lacking = [master for master, has in zip(masters, found, strict=True) if not has]
        while lacking and await call.worker.scripts.load(sha.lower(), lacking[-1]):
            lacking.pop()
        is_known = not refuses_unknown(call) or await _is_known(call, sha.lower())
        answers.append(int(is_known and not lacking))
    return call.encode(answers)


@handles("script|flush")
async def script_flush(call: Call) -> bytes:
    if [mode.lower() for mode in call.args[2:]] in ([], [b"sync"], [b"async"]):
        await call.worker.scripts.forget_everywhere()
    for reply in await _ask_masters(call):
        checked(reply)
    return OK


async def _ask_masters(call: Call) -> list[bytes]:
    async with call.worker.gate.passage(call.worker.gate.claim_masters()):
        return await call.worker.masters.ask_all(call.client.lane, call.frame)


async def _is_known(call: Call, sha: bytes) -> bool:
    return sha in call.worker.scripts.uses or await call.worker.scripts.body(sha) is not None


def _sha(call: Call) -> bytes:
    return call.args[1][:64].lower() if is_by_sha(call) else _note(call, call.args[1])


def _note(call: Call, body: bytes) -> bytes:
    sha = hashlib.sha1(body).hexdigest().encode()
    if sha not in call.worker.scripts.uses:
        require_plain_shebang(body)
        call.worker.scripts.note(sha, read_script(body, call.worker.table), body)
    return sha


def _find_hidden_keys(call: Call, use: ScriptUse) -> None:
    call.script, declared = use, [call.args[at] for at in call.key_positions()]
    if call.args[2] != b"%d" % len(declared):  # Redis refuses it
        return
    call.hidden_keys = use.hidden_keys(declared, call.args[3 + len(declared) :], call.placement)
    use.require_allowed(call.key_names(), call.placement)
    if not is_one_place(call) and use.is_sure_to_stray(call.key_names(), call.placement):
        raise ReplyError(
            "CROSSSLOT the script uses keys that it does not declare; pass them in KEYS, or "
            + cure(call, call.key_names())
        )
