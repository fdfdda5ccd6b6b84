"""Where a request's keys stand, from the `keys` column of `commands.txt`.

A request that is too malformed to have keys gets none. Any server then gives Redis' own error.
"""

from collections.abc import Iterable, Iterator

from core.protocol.resp import parse_integer

Options = dict[bytes, int]  # the number of values that follow each option

_SORT: Options = {b"limit": 2, b"by": 1, b"get": 1, b"store": 1}
_GEORADIUS: Options = {b"count": 1, b"store": 1, b"storedist": 1}
_XREAD: Options = {b"count": 1, b"block": 1, b"group": 2, b"claim": 1}


def key_positions(keys: str, args: list[bytes]) -> list[int]:
    return [at for term in keys.split(",") for at in _positions(term, args)]


def _positions(term: str, args: list[bytes]) -> Iterable[int]:
    if term.isdigit():
        return [int(term)]
    if term == "-":
        return []
    if term == "streams":
        return _stream_keys(args)
    if term == "sort-store":
        return [at + 1 for at, name in sort_options(args) if name == b"store"][-1:]
    if term.startswith("geo-store@"):
        found = options(args, int(term.partition("@")[2]), _GEORADIUS)
        return [at + 1 for at, name in found if name.startswith(b"store")][-1:]
    if term.startswith("count@"):
        at, _, stride = term.partition("@")[2].partition("/")
        first, words = int(at) + 1, int(stride or 1)
        end = first + (parse_integer(args[first - 1]) or 0) * words
        return range(first, end, words) if end <= len(args) else []
    span, _, step = term.partition("/")
    start, _, last = span.partition("..")
    return range(len(args))[int(start) : int(last) + 1 or None : int(step or 1)]


def keyword(argument: bytes) -> bytes:
    """An argument as Redis compares it to an option's name: in any case, and up to a NUL."""
    return argument[:32].lower().partition(b"\0")[0]


def options(args: list[bytes], start: int, known: Options) -> Iterator[tuple[int, bytes]]:
    """The known options with their positions. A value that reads like an option is not one."""
    at = start
    while at < len(args):
        name = keyword(args[at])
        if name in known and at + known[name] < len(args):
            yield at, name
        at += 1 + known.get(name, 0)


def sort_options(args: list[bytes]) -> Iterator[tuple[int, bytes]]:
    return options(args, 2, _SORT)


def stream_options(args: list[bytes]) -> Iterator[tuple[int, bytes]]:
    """The options of XREAD and XREADGROUP, up to and including STREAMS."""
    for at, name in options(args, 1, {**_XREAD, b"streams": 0}):
        yield at, name
        if name == b"streams":
            return


def _stream_keys(args: list[bytes]) -> Iterable[int]:
    for at, name in stream_options(args):
        count, odd = divmod(len(args) - at - 1, 2)
        if name == b"streams" and not odd:
            return range(at + 1, at + 1 + count)
    return []


def with_keys(keys: str, args: list[bytes], kept: list[int]) -> list[bytes]:
    """The request with only the keys at the positions `kept`. Its keys must stand in one run."""
    every = key_positions(keys, args)
    step = 2 if keys.endswith("/2") else 1
    before, after = args[: every[0]], args[every[-1] + step :]
    if keys.startswith("count@"):
        before[-1] = b"%d" % len(kept)
    if keys == "streams":
        after = [args[at + len(every)] for at in kept]
    return [*before, *(word for at in kept for word in args[at : at + step]), *after]
