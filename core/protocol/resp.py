"""RESP values and their bytes, for whatever the proxy says or asks by itself."""

import re
from collections.abc import Sequence
from typing import Any, Final

import hiredis

from core.protocol.address import join_address

OK: Final = b"+OK\r\n"
# Asks a server for nothing but an answer. PING will not do: a server that cannot save refuses it.
PROBE: Final = b"*2\r\n$4\r\nECHO\r\n$0\r\n\r\n"
_INT64_RANGE: Final = range(-(2**63), 2**63)

Argument = bytes | str | int


class ReplyError(Exception):
    """An error reply, such as `ERR syntax error`. Raise it to make it the client's answer."""

    @property
    def reply(self) -> bytes:
        return error(str(self))


class ProtocolError(Exception):
    """The bytes are not RESP, or pass a limit. The connection cannot go on."""


def error(message: str) -> bytes:
    line = message.replace("\r", " ").replace("\n", " ")
    return b"-%b\r\n" % line.encode(errors="surrogateescape")


def is_error(reply: bytes) -> bool:
    return reply.startswith((b"-", b"!"))


def checked(reply: bytes) -> bytes:
    """Return the reply, or raise it if it is an error."""
    if is_error(reply):
        raise ReplyError(text(reply.split(b"\r\n")[-2].removeprefix(b"-")))
    return reply


def text(data: bytes) -> str:
    """Decode so that `error` and `encode` give the same bytes back."""
    return data.decode(errors="surrogateescape")


def pack(*args: Argument) -> bytes:
    return hiredis.pack_command(args)  # type: ignore[arg-type,no-any-return]


def decode(reply: bytes) -> Any:
    """The value of one whole reply. An error reply is raised."""
    reader = hiredis.Reader()
    reader.feed(checked(reply))
    return reader.gets()


def encode(value: object, protocol: int = 2) -> bytes:
    if isinstance(value, str):
        value = value.encode(errors="surrogateescape")
    if isinstance(value, bytes):
        return b"$%d\r\n%b\r\n" % (len(value), value)
    if isinstance(value, int):
        return b":%d\r\n" % value
    if value is None:
        return b"_\r\n" if protocol == 3 else b"$-1\r\n"
    if isinstance(value, dict):
        header = b"%%%d\r\n" % len(value) if protocol == 3 else b"*%d\r\n" % (2 * len(value))
        return header + b"".join(encode(item, protocol) for pair in value.items() for item in pair)
    if isinstance(value, list | tuple):
        return array([encode(item, protocol) for item in value])
    raise TypeError(f"RESP has no {type(value).__name__}")


def array(replies: Sequence[bytes]) -> bytes:
    return b"*%d\r\n%b" % (len(replies), b"".join(replies))


def verbatim(content: str, protocol: int) -> bytes:
    """Text for people, as INFO returns it."""
    return b"=" + encode("txt:" + content)[1:] if protocol == 3 else encode(content)


def parse_integer(argument: bytes) -> int | None:
    """As strict as Redis: 64 bits, and no plus sign, blank or leading zero."""
    if len(argument) > 20 or not argument.removeprefix(b"-").isdigit():
        return None
    number = int(argument)
    return number if b"%d" % number == argument and number in _INT64_RANGE else None


def integer(argument: bytes, message: str = "ERR value is not an integer or out of range") -> int:
    number = parse_integer(argument)
    if number is None:
        raise ReplyError(message)
    return number


def parse_map(pairs: list[Any]) -> dict[bytes, Any]:
    """A map as RESP2 has it: names and values in turn."""
    return dict(zip(pairs[::2], pairs[1::2], strict=True))


def parse_info(report: bytes) -> dict[str, str]:
    """The fields of an INFO reply."""
    lines = (line.partition(":") for line in text(report).splitlines())
    return {name: value for name, colon, value in lines if colon and not name.startswith("#")}


def parse_info_record(value: str) -> dict[str, str]:
    """The parts of an INFO value such as `keys=1,expires=0`."""
    return {name: part for name, _, part in (pair.partition("=") for pair in value.split(","))}


def parse_clients(listing: bytes) -> list[dict[str, str]]:
    """The fields of each line of CLIENT LIST."""
    lines = filter(None, text(listing).split("\n"))
    return [dict(field.partition("=")[::2] for field in line.split()) for line in lines]


def parse_keyspace(info: dict[str, str]) -> dict[int, dict[str, int]]:
    """Each non-empty database's counts: `keys`, `expires` and so on."""
    return {
        int(name[2:]): {field: int(count) for field, count in parse_info_record(value).items()}
        for name, value in info.items()
        if name.startswith("db") and name[2:].isdigit()
    }


def keyspace_totals(info: dict[str, str]) -> tuple[int, int, int]:
    """Keys, those that expire, and the highest database with any. Cheap for 1024 databases."""
    names = [name for name in info if name.startswith("db") and name[2:].isdigit()]
    counts = " ".join([info[name] for name in names])
    keys, expires = (sum(map(int, re.findall(rf"{f}=(\d+)", counts))) for f in ("keys", ",expires"))
    return keys, expires, max([int(name[2:]) for name in names], default=0)


def null_array(protocol: int) -> bytes:
    return b"_\r\n" if protocol == 3 else b"*-1\r\n"


def is_null(reply: bytes) -> bool:
    return reply in (b"_\r\n", b"*-1\r\n", b"$-1\r\n")


def glob_escaped(literal: bytes) -> bytes:
    return re.sub(rb"[][*?\\]", rb"\\\g<0>", literal)


def attached_replicas(info: dict[str, str]) -> tuple[str, ...]:
    """From the fields of a master's INFO."""
    names = (f"slave{number}" for number in range(int(info.get("connected_slaves", 0))))
    records = (parse_info_record(info[name]) for name in names if name in info)
    return tuple(join_address(r["ip"], int(r["port"])) for r in records if r["port"] != "0")
