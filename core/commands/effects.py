"""What a write did, as commands that do the same on another server.

Most writes are simply sent again. One whose result depends on chance, on the time or on waiting is
replaced by its effect, which its reply shows.
"""

from collections.abc import Callable
from typing import Any

from core.commands.keys import keyword, options, stream_options

Words = list[bytes]
_Effect = Callable[[Words, Any], list[Words]]
_XADD_OPTIONS = {  # and how many values each takes
    **dict.fromkeys((b"nomkstream", b"keepref", b"delref", b"acked"), 0),
    **dict.fromkeys((b"maxlen", b"minid", b"limit", b"idmpauto"), 1),
    b"idmp": 2,
}


def effects(name: str, args: Words, reply: Any) -> list[Words]:
    """For a command in NEEDS_REPLY, and its decoded reply in either RESP version."""
    return _EFFECTS[name](args, reply)


def _spop(args: Words, reply: Any) -> list[Words]:
    members = [reply] if isinstance(reply, bytes) else list(reply or ())
    return [[b"SREM", args[1], *members]] if members else []


def _xadd(args: Words, reply: Any) -> list[Words]:
    """With the id that it got, which also does the work of IDMP: an id cannot be added twice."""
    at, kept = 2, args[:2]
    while (option := keyword(args[at])) in _XADD_OPTIONS:
        end = at + 1 + _XADD_OPTIONS[option]
        end += option in (b"maxlen", b"minid") and args[at + 1] in (b"=", b"~")
        if not option.startswith(b"idmp"):
            kept += args[at:end]
        at = end
    return [[*kept, reply, *args[at + 1 :]]] if reply else []


def _list_pop(args: Words, reply: Any) -> list[Words]:
    """By value, so that it cannot take another element if the sides differ."""
    if not reply:
        return []
    key, taken = reply
    if isinstance(taken, bytes):
        from_left, taken = args[0].lower() == b"blpop", [taken]
    else:
        from_left = keyword(args[-3] if args[-1].isdigit() else args[-1]) == b"left"  # COUNT n
    return [[b"LREM", key, b"1" if from_left else b"-1", element] for element in taken]


def _sorted_set_pop(args: Words, reply: Any) -> list[Words]:
    if not reply:
        return []
    key, taken, *_ = reply
    return [[b"ZREM", key, *([taken] if isinstance(taken, bytes) else (m for m, _ in taken))]]


def _blocking_move(args: Words, reply: Any) -> list[Words]:
    return [] if reply is None else [[args[0][1:], *args[1:-1]]]


def _xreadgroup(args: Words, reply: Any) -> list[Words]:
    """By id. Read again, a group that once fell behind would stay behind."""
    found = {name: at for at, name in stream_options(args)}
    group, consumer = args[found[b"group"] + 1 : found[b"group"] + 3]
    streams = args[found[b"streams"] + 1 :]
    asked = dict(zip(streams, streams[len(streams) // 2 :], strict=False))
    flags = [*args[: found[b"group"]], *args[found[b"group"] + 3 : found[b"streams"]]]
    is_acknowledged = b"noack" in map(keyword, flags)
    done: list[Words] = []
    for key, entries in reply.items() if isinstance(reply, dict) else reply or ():
        ids = [entry[0] for entry in entries]
        if ids and asked[key] == b">":  # anything else rereads what is pending
            if not is_acknowledged:
                done.append([b"XCLAIM", key, group, consumer, b"0", *ids, b"FORCE", b"JUSTID"])
            done.append([b"XGROUP", b"SETID", key, group, ids[-1]])
    return done


def _claim(args: Words, entries: Any, deleted: Any = ()) -> list[Words]:
    ids = [entry if isinstance(entry, bytes) else entry[0] for entry in entries if entry]
    just_id = [b"JUSTID"] * any(isinstance(entry, bytes) for entry in entries)
    claims = [[b"XCLAIM", *args[1:4], b"0", *ids, b"FORCE", *just_id]] if ids else []
    return claims + ([[b"XACK", *args[1:3], *deleted]] if deleted else [])


def _if_it_did_something(args: Words, reply: Any) -> list[Words]:
    return [args] if reply else []


def _set(args: Words, reply: Any) -> list[Words]:
    returns_old_value = any(options(args, 3, {b"get": 0}))
    return [args] if reply or returns_old_value else []


_EFFECTS: dict[str, _Effect] = {
    "spop": _spop,
    "xadd": _xadd,
    **dict.fromkeys(("blpop", "brpop", "blmpop", "lmpop"), _list_pop),
    **dict.fromkeys(("bzpopmin", "bzpopmax", "bzmpop", "zmpop"), _sorted_set_pop),
    **dict.fromkeys(("blmove", "brpoplpush"), _blocking_move),
    "xreadgroup": _xreadgroup,
    "xclaim": _claim,
    "xautoclaim": lambda args, reply: _claim(args, *reply[1:]),
    **dict.fromkeys(("setnx", "msetnx", "renamenx", "hsetnx"), _if_it_did_something),
    "set": _set,
}
NEEDS_REPLY = frozenset(_EFFECTS)
# The effects of pops. They answer 0 or null if the element is not there.
REMOVALS = (b"LREM", b"ZREM", b"LMOVE", b"RPOPLPUSH")
