"""Sends a script with its guard, and gives the client the reply of the script that it sent."""

import hashlib

from core.cluster.slots import hash_tag
from core.commands.library_guard import TWIN, guarded_library, has_guard, original_library
from core.commands.script_guard import (
    COMPUTED_KEY,
    WIPING,
    Guarded,
    Stray,
    refused_stray,
    reported_stray,
    terms,
)
from core.commands.script_keys import require_plain_shebang
from core.messages.advice import Kind
from core.messages.report import shown
from core.protocol.resp import ReplyError, encode, is_error, pack
from workers.proxy.clients.trackers import Tracker
from workers.proxy.execution.call import Call
from workers.proxy.execution.claims import cure, is_one_place, suggested_pin

_NO_SCRIPT = b"f" * 40


def is_by_sha(call: Call) -> bool:
    return call.command.name.startswith("evalsha")


def is_function(call: Call) -> bool:
    return call.command.name.startswith("fcall")


def changes_library(call: Call) -> bool:
    return call.command.is_write and call.command.name.startswith("function|")


def refuses_unknown(call: Call) -> bool:
    """A script whose text no proxy remembers cannot be guarded. Libraries then send it again."""
    return call.worker.settings.undeclared_keys == "refuse" and not is_one_place(call)


def guard_of(call: Call) -> Guarded | None:
    is_needed = not is_one_place(call) or _tracker(call) is not None
    return call.script.guarded if call.script is not None and is_needed else None


def frame_to_send(call: Call) -> bytes:
    if call.command.name == "function|load":
        return pack(*call.args[:-1], _library_to_send(call, call.args[-1]))
    if not call.command.runs_script:
        return call.frame
    name, _, count, *words = call.args
    if call.script is None and is_by_sha(call) and refuses_unknown(call):
        return pack(name, _NO_SCRIPT, count, *words)
    guarded = guard_of(call)
    if guarded is None or count != b"%d" % len(call.key_positions()):  # which Redis refuses
        return call.frame
    is_by_name = is_by_sha(call) or is_function(call)
    return pack(name, guarded.name if is_by_name else guarded.body, count, *words, *_terms(call))


def clients_reply(call: Call, reply: bytes) -> bytes:
    if changes_library(call):
        call.worker.functions.forget()
        return reply.replace(TWIN, b"") if is_error(reply) else reply
    if call.script is None or (guarded := call.script.guarded) is None:
        note_unguarded(call, is_error(reply))
        return reply
    if not is_error(reply):
        stray, reply = reported_stray(reply)
        if stray is not None:
            _report(call, stray)
        return reply or encode(None, call.session.protocol)
    if reply.startswith(b"-NOSCRIPT"):  # the client would load only its own text again
        call.worker.scripts.doubt_servers()
    if stray := refused_stray(reply):
        code = "ERR" if stray.is_command else "CROSSSLOT"
        return ReplyError(f"{code} the {_noun(call)} {_describe(call, stray)}").reply
    if is_function(call):
        return reply.replace(TWIN, b"")
    return reply.replace(guarded.name, _name(call))


def note_unguarded(call: Call, failed: bool) -> None:
    """After a call. An operator must hear of a function whose keys nothing checks."""
    adviser = call.worker.process.adviser
    is_unchecked = is_function(call) and call.script is None and not is_one_place(call)
    if is_unchecked and not failed and adviser.may_look(Kind.UNGUARDED, name := _subject(call)):
        adviser.note(Kind.UNGUARDED, f"{name} runs with no check of keys", subject=name)


def _library_to_send(call: Call, code: bytes) -> bytes:
    """The mirror's other Redis has every key, and may soon run without a proxy."""
    require_plain_shebang(code)
    if has_guard(original_library(code)):
        raise ReplyError(
            "ERR this is an edited copy of a library as a server stores it; edit the text that"
            " FUNCTION LIST gives through a proxy"
        )
    is_other = call.worker.dialer.mirror_endpoint[0] in call.worker.router.topology.masters
    return code if is_other else guarded_library(code, call.worker.table)


def _tracker(call: Call) -> Tracker | None:
    """If the client must hear of changes to the keys that the script reads."""
    tracker = call.worker.trackers.of(call.client)
    return None if tracker is None or tracker.options.bcast else tracker


def _report(call: Call, stray: Stray) -> None:
    if tracker := _tracker(call):  # no master was asked in time to report that key's changes
        tracker.invalidate_after_reply()
    adviser = call.worker.process.adviser
    if stray != COMPUTED_KEY and adviser.may_look(Kind.STRAY_KEY, name := _subject(call)):
        pin = None if stray.is_command else suggested_pin(call, [*call.key_names(), stray.name])
        adviser.note(Kind.STRAY_KEY, f"{name} {_describe(call, stray)}", pin, name)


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
        b"whole": placement.database_pin is not None or is_one_place(call),
        b"tracked": _tracker(call) is not None,
        b"%d" % call.selected: topology.layout.has_client_databases,
        b"refuse": call.worker.settings.undeclared_keys == "refuse",
        b"select": topology.layout.has_client_databases
        and (is_one_place(call) or all(pin.database is None for pin in topology.pins)),
    }
    for name in WIPING:
        is_whole = flags[b"whole"] if name == b"flushdb" else is_one_place(call)
        command = call.worker.table.named(name) if is_whole else None
        flags[name] = command is not None and not command.refusal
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


def _subject(call: Call) -> str:
    return f"{_noun(call)} {shown(_name(call), 64)}"


def _noun(call: Call) -> str:
    return "function" if is_function(call) else "script"


def _name(call: Call) -> bytes:
    given = call.args[1]
    if is_function(call):
        return given
    return given.lower() if is_by_sha(call) else hashlib.sha1(given).hexdigest().encode()
