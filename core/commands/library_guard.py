"""Puts the guard of scripts into a library of functions, and hides it from clients again.

A function cannot be rewritten as it is called, so its library is stored with the guard. Each
function keeps its name and its arguments, and gains a *twin* that checks its keys.
"""

import base64
import zlib
from collections.abc import Callable
from typing import Any

from core.commands.lua_text import read_lua
from core.commands.script_guard import one_line, with_checks
from core.commands.table import CommandTable
from core.protocol.reply_reader import elements
from core.protocol.resp import array, decode, encode, parse_map

_ANY_TWIN = b"__redisproxy__"
TWIN = _ANY_TWIN + b"1_"  # with the version of the terms
BUILDS_TAGS = b"builds-tags"  # in a twin's description
_ORIGINAL = b"\n--__redisproxy__:original:1:"
_REGISTER = one_line("library_guard.lua").replace(b"TWIN", TWIN)


def guarded_library(code: bytes, table: CommandTable) -> bytes:
    """Unchanged unless its text shows where it registers each function."""
    code = original_library(code)
    text = read_lua(code)
    is_lua = code[:5].lower() == b"#!lua" and b"\n" in code
    if has_guard(code) or not (is_lua and text.registrations):
        return code
    opening = _REGISTER.replace(b"TRAITS", BUILDS_TAGS * text.builds_tags)
    wraps = [
        insertion
        for start, end in text.registrations
        for insertion in ((start, b"__register("), (end, b")"))
    ]
    guarded = with_checks(code, text, table, opening + b" local _ = (function(...) ", wraps)
    guarded += b"\nend)(...)"
    return guarded + _ORIGINAL + _checksum(guarded) + base64.b64encode(zlib.compress(code))


def has_guard(code: bytes) -> bool:
    return _ORIGINAL in code


def original_library(code: bytes) -> bytes:
    """As the client sent it, unless somebody has edited it since."""
    guarded, found, rest = code.rpartition(_ORIGINAL)
    if not (found and rest.startswith(checksum := _checksum(guarded))):
        return code
    try:
        packed = base64.b64decode(rest.removeprefix(checksum).rstrip(), validate=True)
        unpacker = zlib.decompressobj()  # bounded, as the original is a part of the code
        original = unpacker.decompress(packed, len(code))
    except (ValueError, zlib.error):
        return code
    return original if unpacker.eof else code


def listed_functions(listing: list[Any]) -> dict[bytes, bytes]:
    """Each function's description by its name in lower case, from FUNCTION LIST in RESP2."""
    functions = (
        parse_map(each) for library in listing for each in parse_map(library)[b"functions"]
    )
    return {each[b"name"].lower(): each[b"description"] or b"" for each in functions}


def is_twin(name: bytes) -> bool:
    return name.startswith(_ANY_TWIN)


def clients_listing(reply: bytes) -> bytes:
    """The reply to FUNCTION LIST with no sign of the guard."""

    def own_functions(functions: bytes) -> bytes:
        return array([f for f in elements(functions) if not is_twin(decode(elements(f)[1]))])

    def own_code(code: bytes) -> bytes:
        return encode(original_library(decode(code)))

    changes = {b"functions": own_functions, b"library_code": own_code}
    return array([_changed(library, changes) for library in elements(reply)])


def clients_stats(reply: bytes, twins: int) -> bytes:
    """The same for FUNCTION STATS."""

    def engine(counts: bytes) -> bytes:
        return _changed(counts, {b"functions_count": lambda count: encode(decode(count) - twins)})

    return _changed(reply, {b"engines": lambda engines: _changed(engines, {b"LUA": engine})})


def _checksum(code: bytes) -> bytes:
    return b"%08x:" % zlib.crc32(code)


def _changed(mapping: bytes, changes: dict[bytes, Callable[[bytes], bytes]]) -> bytes:
    """Works on the bytes, so that the other values keep their types in either protocol."""
    parts = elements(mapping)
    for at in range(0, len(parts), 2):
        if change := changes.get(decode(parts[at])):
            parts[at + 1] = change(parts[at + 1])
    return mapping[: mapping.index(b"\n") + 1] + b"".join(parts)
