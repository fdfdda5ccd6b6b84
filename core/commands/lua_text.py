"""Finds the calls to Redis in a Lua script's text."""

import re
from typing import NamedTuple

_TOKEN = re.compile(
    rb"""(?P<comment>--\[(?P<c>=*)\[.*?(?:\](?P=c)\]|\Z)|--[^\r\n]*)
    |\[(?P<s>=*)\[.*?(?:\](?P=s)\]|\Z)
    |"(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?
    |\w+|\.\.\.?|[=~<>]=|\S""",
    re.S | re.X,
)
_LIBRARIES = (b"redis", b"server")
_OPENING, _CLOSING = (b"(", b"[", b"{"), (b")", b"]", b"}")
_READERS = ([b"unpack", b"("], [b"ipairs", b"("], [b"pairs", b"("])
_CALLS = (b"call", b"pcall")
_HIDING = (b"_G", b"loadstring", b"load")
_REGISTER = b"register_function"

Expression = list[bytes]  # its tokens


class RedisCall(NamedTuple):
    """`redis.call(...)` or `redis.pcall(...)`, written out."""

    arguments: list[Expression]
    library: int  # where its first word begins
    start: int  # of the text between its parentheses
    end: int


class LuaText(NamedTuple):
    calls: list[RedisCall]
    strings: set[bytes]
    rebinds: bool  # `redis` or `server` may stand for something else
    hides_calls: bool  # it may call Redis in another way, or change KEYS or ARGV
    registrations: list[tuple[int, int]]  # each `redis.register_function`; none if one is hidden

    @property
    def builds_tags(self) -> bool:
        return any(b"{" in string for string in self.strings)


def literal(expression: Expression) -> bytes | None:
    """The value of a plain string, with no escapes."""
    is_plain = len(expression) == 1 and re.fullmatch(rb"""(["'])[^\\]*\1""", expression[0], re.S)
    return expression[0][1:-1] if is_plain else None


def read_lua(body: bytes) -> LuaText:
    matches = [match for match in _TOKEN.finditer(body) if match["comment"] is None]
    tokens = [match[0] for match in matches]
    closers = _closers(tokens)
    calls, rebinds, hides_calls = [], False, False
    depth = 0
    for at, token in enumerate(tokens):
        depth += (token in _OPENING) - (token in _CLOSING)
        hides_calls |= token in _HIDING
        if token in (b"KEYS", b"ARGV"):
            hides_calls |= not _only_reads(tokens, at, closers, depth)
        if token not in _LIBRARIES:
            continue
        dot, name, opening = [*tokens[at + 1 : at + 4], b"", b"", b""][:3]
        is_own_name = tokens[at - 1 : at] not in ([b"."], [b":"])
        if is_own_name and (dot, opening) == (b".", b"(") and name in _CALLS and at + 3 in closers:
            last = closers[at + 3]
            arguments = _arguments(tokens, at + 4, last, closers)
            calls.append(
                RedisCall(
                    arguments, matches[at].start(), matches[at + 3].end(), matches[last].start()
                )
            )
        else:
            rebinds |= dot != b"."
            hides_calls |= name in _CALLS
    strings = set(filter(None, (literal([token]) for token in tokens if token[:1] in b"'\"")))
    registrations = [] if _REGISTER in strings else _registrations(matches)
    return LuaText(calls, strings, rebinds, rebinds or hides_calls, registrations)


def _registrations(matches: list[re.Match[bytes]]) -> list[tuple[int, int]]:
    spans = []
    for at in (at for at, match in enumerate(matches) if match[0] == _REGISTER):
        before, library, dot = [b"", b"", b"", *(m[0] for m in matches[max(at - 3, 0) : at])][-3:]
        if before in (b".", b":") or library not in _LIBRARIES or dot != b".":
            return []
        spans.append((matches[at - 2].start(), matches[at].end()))
    return spans


def _only_reads(tokens: list[bytes], at: int, closers: dict[int, int], depth: int) -> bool:
    """Whether this use of KEYS or ARGV surely leaves it as the client sent it."""
    if tokens[at + 1 : at + 2] == [b"["] and at + 1 in closers:
        after = b"".join(tokens[closers[at + 1] + 1 : closers[at + 1] + 2])
        return after != b"=" and (after != b"," or depth > 0)  # `a, b = ...` assigns too
    return tokens[at - 1 : at] == [b"#"] or tokens[max(at - 2, 0) : at] in _READERS


def _closers(tokens: list[bytes]) -> dict[int, int]:
    """For each opening bracket, the place of the one that closes it."""
    closers, opened = {}, []
    for at, token in enumerate(tokens):
        if token in _OPENING:
            opened.append(at)
        elif token in _CLOSING and opened:
            closers[opened.pop()] = at
    return closers


def _arguments(tokens: list[bytes], at: int, end: int, closers: dict[int, int]) -> list[Expression]:
    """What stands in brackets within an argument becomes one token, of bounded length."""
    arguments: list[Expression] = [[]]
    while at < end:
        last = closers.get(at, at)
        if tokens[at] == b",":
            arguments.append([])
        elif last > at + 2:
            arguments[-1] += [
                tokens[at],
                b" ".join(tokens[at + 1 : min(last, at + 64)]),
                tokens[last],
            ]
        else:
            arguments[-1] += tokens[at : last + 1]
        at = last + 1
    return arguments
