"""Sends a script with its guard, and gives the client the reply of the script that it sent."""

import hashlib

from core.cluster.slots import hash_tag
from core.commands.script_guard import Guarded, Stray, refused_stray, reported_stray, terms
from core.messages.advice import Kind
from core.messages.report import shown
from core.protocol.resp import ReplyError, encode, is_error, pack
from workers.proxy.execution.call import Call
from workers.proxy.execution.claims import cure, is_one_place

_NO_SCRIPT = b"f" * 40


def is_by_sha(call: Call) -> bool:
    return call.command.name.startswith("evalsha")


def refuses_unknown(call: Call) -> bool:
    """A script whose text no proxy remembers cannot be guarded. Libraries then send it again."""
    return call.worker.settings.undeclared_keys == "refuse" and not is_one_place(call)


def guard_of(call: Call) -> Guarded | None:
    return None if call.script is None or is_one_place(call) else call.script.guarded


def frame_to_send(call: Call) -> bytes:
    if not call.command.runs_script:
        return call.frame
    name, _, count, *words = call.args
    if call.script is None and is_by_sha(call) and refuses_unknown(call):
        return pack(name, _NO_SCRIPT, count, *words)
    guarded = guard_of(call)
    if guarded is None or count != b"%d" % len(call.key_positions()):  # which Redis refuses
        return call.frame
    return pack(
        name, guarded.sha if is_by_sha(call) else guarded.body, count, *words, *_terms(call)
    )


def clients_reply(call: Call, reply: bytes) -> bytes:
    if call.script is None or (guarded := call.script.guarded) is None:
        return reply
    if not is_error(reply):
        stray, reply = reported_stray(reply)
        if stray is not None and call.worker.process.adviser.may_look(Kind.STRAY_KEY):
            text = f"script {_sha(call).decode()} {_describe(call, stray)}"
            call.worker.process.adviser.note(Kind.STRAY_KEY, text)
        return reply or encode(None, call.session.protocol)
    if reply.startswith(b"-NOSCRIPT"):  # the client would load only its own text again
        call.worker.scripts.doubt_servers()
    if stray := refused_stray(reply):
        code = "ERR" if stray.is_command else "CROSSSLOT"
        return ReplyError(f"{code} the script {_describe(call, stray)}").reply
    return reply.replace(guarded.sha, _sha(call))


def _terms(call: Call) -> list[bytes]:
    """A key is where the script runs if it shares a tag or a pin with one that is known to be."""
    placement, known = call.placement, call.key_names()
    places = list(map(call.place, known))
    here = [key for key, place in zip(known, places, strict=True) if place == places[0]]
    pins = set(filter(None, map(placement.pin_of, here)))
    tags = {tag for tag in map(hash_tag, here) if tag is not None}
    if call.script is not None and call.script.builds_tags:
        tags |= {key for key in here if hash_tag(key) is None and not placement.pin_of(key)}
    tags |= {pin.name.encode() for pin in pins}
    pins |= {pin for pin in placement.pins if pin.name.encode() in tags}
    prefixes = {prefix.encode() for pin in pins for prefix in pin.prefixes}
    keys = {*call.hidden_keys, *(tag for tag in tags if not placement.pin_of(tag))}
    topology = call.worker.router.topology
    flags = {
        b"whole": placement.database_pin is not None,
        b"%d" % call.selected: topology.layout.has_client_databases,
        b"refuse": call.worker.settings.undeclared_keys == "refuse",
        b"select": topology.layout.has_client_databases
        and all(pin.database is None for pin in topology.pins),
    }
    return terms(keys | (prefixes & {b""}), tags, prefixes - {b""}, filter(flags.get, flags))


def _describe(call: Call, stray: Stray) -> str:
    if stray.is_command:
        return (
            f"calls {shown(stray.name).upper()}, which would reach only a part of the keys, or put"
            " them where no client looks"
        )
    return (
        f'uses the key "{shown(stray.name, 64)}" without declaring it, and that key may belong'
        f" elsewhere; pass it in KEYS, or {cure(call, [*call.key_names(), stray.name])}"
    )


def _sha(call: Call) -> bytes:
    body = call.args[1]
    return body.lower() if is_by_sha(call) else hashlib.sha1(body).hexdigest().encode()
