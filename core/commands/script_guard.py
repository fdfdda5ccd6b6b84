"""Rewrites a script so that it checks each key as it runs. `script_guard.lua` is the check.

The guarded script takes the *terms* from the end of ARGV: the tags, prefixes and keys that are
where it runs. A key outside them ends it with an error, or is reported along with its reply.
"""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from core.cluster.slots import RESERVED_PREFIX
from core.commands.command import Command, How, Route
from core.commands.lua_text import LuaText
from core.commands.table import CommandTable

WIPING = (b"flushall", b"flushdb", b"swapdb")  # each needs its name as a flag
_MARKER = RESERVED_PREFIX + b"stray:"
_REFUSED = re.compile(re.escape(_MARKER) + rb"((?:[0-9a-f]{2})+)\.")
_REPORTED = re.compile(rb"\*[12]\r\n\$\d+\r\n%b((?:[0-9a-f]{2})+)\r\n" % re.escape(_MARKER))


class Guarded(NamedTuple):
    body: bytes  # empty for a function
    name: bytes  # its SHA-1, or the function's twin


class Stray(NamedTuple):
    """What a script used although it may not be where the script runs."""

    name: bytes
    is_command: bool  # on the whole keyspace, or on another database; else a key


# With the flag `tracked`, the report of a key that is in its place but was not declared.
COMPUTED_KEY = Stray(b"", True)


def is_on_whole_keyspace(command: Command) -> bool:
    is_keyless = command.family in ("generic", "server") and command.keys == "-"
    return is_keyless and (command.is_read or command.is_write)


def one_line(file: str) -> bytes:
    lines = map(bytes.strip, Path(__file__).with_name(file).read_bytes().splitlines())
    return b" ".join(line for line in lines if line and not line.startswith(b"--"))


_GUARD = one_line("script_guard.lua").replace(b"MARKER", _MARKER)


def guard(body: bytes, text: LuaText, table: CommandTable) -> Guarded:
    opening = b"__begin(__checker(KEYS, ARGV)) return __end(((function(...) "
    guarded = with_checks(body, text, table, opening) + b"\nend)(...)))"
    return Guarded(guarded, hashlib.sha1(guarded).hexdigest().encode())


def with_checks(
    body: bytes,
    text: LuaText,
    table: CommandTable,
    opening: bytes,
    further: Iterable[tuple[int, bytes]] = (),
) -> bytes:
    """A call that is written out stays the script's own, so that its error names the right line."""
    start = body.find(b"\n") + 1 if body.startswith(b"#!") else 0
    insertions = [(start, b"%b %b" % (_GUARD.replace(b"KINDS", _kinds(text, table)), opening))]
    for call in () if text.rebinds else text.calls:
        insertions += [(call.library, b"__"), (call.start, b"__check("), (call.end, b")")]
    pieces, done = [], 0
    for at, insertion in sorted([*insertions, *further], key=lambda pair: pair[0]):
        pieces += [body[done:at], insertion]
        done = at
    return b"".join([*pieces, body[done:]])


def terms(
    keys: Iterable[bytes], tags: Iterable[bytes], prefixes: Iterable[bytes], flags: Iterable[bytes]
) -> list[bytes]:
    """The flag `refuse` makes a stray key an error, and with `whole` the database is all here.

    A number as a flag is a database that the script may name, and `select` stands for all of them.
    Libraries on the servers hold the code that reads the terms, so their form has a version.
    """
    kinds = ((b"k", keys), (b"t", tags), (b"p", prefixes), (b"f", flags))
    words = [kind + value for kind, values in kinds for value in values]
    return [*words, b"%d" % len(words)]


def refused_stray(error: bytes) -> Stray | None:
    match = _REFUSED.search(error)
    return match and _stray(match[1])


def may_report(beginning: bytes) -> bool:
    """Whether a reply that begins so needs `reported_stray`."""
    return _REPORTED.match(beginning) is not None


def reported_stray(reply: bytes) -> tuple[Stray | None, bytes]:
    """With the script's own reply, which is empty if it returned nothing."""
    match = _REPORTED.match(reply)
    return (_stray(match[1]), reply[match.end() :]) if match else (None, reply)


def _stray(digits: bytes) -> Stray:
    found = bytes.fromhex(digits.decode())
    return COMPUTED_KEY if found == b"u" else Stray(found[1:], found.startswith(b"c"))


def _kinds(text: LuaText, table: CommandTable) -> bytes:
    """For any other command the guard asks the server, which costs as much as the call itself."""
    named = filter(None, (table.named(string) for string in text.strings if len(string) < 32))
    kinds = {command.name: kind for command in named if (kind := _kind(command))}
    for command in table:  # these are never left to the server
        if command.name.encode() in WIPING:
            kinds[command.name] = "wiping"
        elif is_on_whole_keyspace(command):
            kinds[command.name] = "keyspace"
        elif command.how in (How.SORT, How.DATABASE):
            kinds[command.name] = command.how
    return b"{%b}" % ",".join(f"['{n}']='{kind}'" for n, kind in sorted(kinds.items())).encode()


def _kind(command: Command) -> str:
    if command.route is Route.PARENT or command.name == "select" or command.family == "learned":
        return ""
    return {"1": "first", "1..-1": "every", "-": "none"}.get(command.keys, "")
