"""The kinds of value a setting can have: a type, annotated with the function that reads it.

A reader raises ValueError with the cause; `read` adds the file and the key.
"""

import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from core.cluster.layout import Layout
from core.cluster.pins import Pin, Pins, make_pin, with_pin
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import SlotRange, covering
from core.protocol.address import join_address, peer_address, split_address
from core.settings.file import Entry
from core.settings.users import DEFAULT_USER, MAX_RATED_USERS, User

T = TypeVar("T")

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "b": 1, "kb": 2**10, "mb": 2**20, "gb": 2**30}
_LARGEST_SIZE = 2**50
_LONGEST_TIME = 86400


def read(entry: Entry, reader: Callable[[Entry], T]) -> T:
    try:
        return reader(entry)
    except ValueError as error:
        raise entry.error(str(error)) from None


def whole_number(least: int, most: int) -> Callable[[Entry], int]:
    def reader(entry: Entry) -> int:
        text = entry.text().strip()
        if not re.fullmatch(r"[+-]?[0-9]{1,30}(_[0-9]{3})*", text):
            raise ValueError(f"{text!r} is not a whole number")
        if not least <= int(text) <= most:
            raise ValueError(f"{text} is not between {least} and {most}")
        return int(text)

    return reader


def one_of(*choices: str) -> Callable[[Entry], str]:
    def reader(entry: Entry) -> str:
        text = entry.text().strip()
        if text.lower() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return text.lower()

    return reader


def _size(entry: Entry) -> int:
    text = entry.text().strip()
    match = re.fullmatch(r"([0-9]{1,30}(?:_[0-9]{3})*)\s*([kmg]?b?)", text.lower())
    if match is None:
        raise ValueError(f"{text!r} is not a size; write whole bytes, or as in 64kb, 512mb, 1gb")
    size = int(match[1]) * _UNITS[match[2]]
    if not 1024 <= size <= _LARGEST_SIZE:
        raise ValueError(f"{text} is not between 1kb and {_LARGEST_SIZE // _UNITS['gb']}gb")
    return size


def _seconds(entry: Entry) -> float:
    text = entry.text().strip()
    match = re.fullmatch(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e-[0-9]{1,2})?)\s*(s|ms)?", text)
    if match is None:
        raise ValueError(f"{text!r} is not a time; write seconds, as in 5, 0.5 or 500ms")
    seconds = float(match[1]) / (1000 if match[2] == "ms" else 1)
    if not 0 < seconds <= _LONGEST_TIME:
        raise ValueError(f"{text} must be above 0 and at most {_LONGEST_TIME} seconds")
    return seconds


def _seconds_or_never(entry: Entry) -> float:
    return 0.0 if re.fullmatch(r"0+(\.0*)?\s*(s|ms)?", entry.text().strip()) else _seconds(entry)


def _switch(entry: Entry) -> bool:
    text = entry.text().strip().lower()
    if text not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"{text!r} is neither true nor false")
    return text in ("true", "yes", "on", "1")


def _command_line(entry: Entry) -> tuple[str, ...]:
    words = shlex.split(entry.text()) if entry.is_single else [i.text() for i in entry.items()]
    return tuple(words)


def _endpoint(entry: Entry) -> str:
    scheme, _, address = _address_text(entry).rpartition("://")
    if scheme not in ("", "http", "https"):
        raise ValueError(f"{scheme!r} is neither http nor https")
    return f"{scheme or 'http'}://{peer_address(address.rstrip('/'))}" if address else ""


def _secret(entry: Entry) -> str:
    if not entry.is_single:
        return _secret_from_elsewhere(entry.members(("file", "env"), {}))
    # Either mistake would otherwise leave the proxy open without a word.
    if entry.is_null:
        raise ValueError('YAML reads this as nothing; write "" for no password, or quote it')
    if entry.is_blank and re.match(r"\s*#[^\s]", entry.rest_of_line):
        raise ValueError("a value that starts with # is a comment unless it is in quotes")
    return entry.text()


def _secret_from_elsewhere(source: dict[str, Entry]) -> str:
    if len(source) != 1:
        raise ValueError("write the password itself, or {file: PATH}, or {env: NAME}")
    if "env" in source:
        name = source["env"].text().strip()
        secret, origin = os.environ.get(name, ""), f"the environment variable {name}"
    else:
        origin = os.path.expandvars(_path(source["file"]))  # for $CREDENTIALS_DIRECTORY
        try:
            secret = Path(origin).read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", "it is not UTF-8")
            raise ValueError(f"cannot read {origin}: {cause}") from None
    if not secret:
        raise ValueError(f"{origin} is empty or not set")
    return secret


def _user(entry: Entry) -> User:
    given = entry.members(("name", "password", "access", "key_prefixes", "scripts", "rate"), {})

    def value(name: str, reader: Callable[[Entry], T], default: T) -> T:
        return read(given[name], reader) if name in given else default

    name, password = value("name", Entry.text, ""), value("password", _secret, "")
    if not re.fullmatch(r"[!-~]+", name) or name == DEFAULT_USER:
        raise ValueError("a user needs a `name` without blanks, other than `default`")
    if not password:
        raise ValueError(f"user {name} needs a `password`")
    prefixes = read(given["key_prefixes"], _list_of(Entry.text)) if "key_prefixes" in given else ()
    if "key_prefixes" in given and not prefixes:
        raise ValueError(f"user {name} has empty `key_prefixes`; leave it out to allow all keys")
    return User(
        name=name,
        password=password,
        read_only=value("access", one_of("read-only", "read-write"), "") == "read-only",
        key_prefixes=tuple(prefix.encode() for prefix in prefixes),
        scripts=value("scripts", _switch, False),
        rate=value("rate", whole_number(0, 10**9), 0),
    )


def _users(entry: Entry) -> tuple[User, ...]:
    users = tuple(read(item, _user) for item in entry.items())
    if len({user.name for user in users}) < len(users):
        raise ValueError("two users have the same name")
    if sum(user.rate > 0 for user in users) > MAX_RATED_USERS:
        raise ValueError(f"at most {MAX_RATED_USERS} users can have a `rate`")
    return users


def _host_or_address(entry: Entry) -> str:
    text = _address_text(entry)
    if re.search(r"(^[^:]*|\]):[0-9]+$", text):
        return peer_address(text)
    return split_address(peer_address(join_address(text.strip("[]"), 1)))[0] if text else ""


def _host(entry: Entry) -> str:
    text = _host_or_address(entry)
    if re.fullmatch(r"[^:]*:[0-9]+", text):
        raise ValueError(f"{text!r} has a port; write the name alone")
    return text


def _zones(entry: Entry) -> dict[str, str]:
    zones: dict[str, str] = {}
    for zone, places in entry.members(None, {}).items():
        for place in read(places, _list_of(_host_or_address)):
            if zones.setdefault(place, zone) != zone:
                raise ValueError(f"{place} is in both {zones[place]} and {zone}")
    return zones


def _path(entry: Entry) -> str:
    text = entry.text().strip()
    if not text.isprintable():
        raise ValueError(f"{text!r} holds a control character")
    return os.path.expanduser(text)


def _folder(entry: Entry) -> str:
    path = _path(entry)
    if not os.path.isdir(path):
        raise ValueError(f"{path!r} is not an existing folder")
    return path


def _address_text(entry: Entry) -> str:
    text = entry.text().strip()
    if "@" in text:  # not quoted back: a URL may hold a password
        raise ValueError("not an address; write host:port, without a user or a password")
    return text


def _listen_address(entry: Entry) -> str:
    host, port = split_address(_address_text(entry))
    return join_address(host or "0.0.0.0", port)


def _peer(entry: Entry) -> str:
    text = _address_text(entry)
    return peer_address(text) if text else ""


def _command(entry: Entry) -> str:
    text = entry.text().strip()
    if text and not re.fullmatch(r"[^\s|,]+([\s|]+[^\s|,]+)?", text):
        raise ValueError(f"{text!r} is not one command; write a list, as in [KEYS, CONFIG GET]")
    return re.sub(r"[\s|]+", "|", text.lower())


def _list_of(reader: Callable[[Entry], str]) -> Callable[[Entry], tuple[str, ...]]:
    """One value may stand for a list of one. Empty and repeated items are dropped."""

    def list_reader(entry: Entry) -> tuple[str, ...]:
        values = (read(item, reader) for item in ([entry] if entry.is_single else entry.items()))
        return tuple(dict.fromkeys(filter(None, values)))

    return list_reader


def _layout(entry: Entry) -> Layout:
    text = entry.text().strip()
    try:
        return Layout(text.lower())
    except ValueError:
        raise ValueError(f"{text!r} is not a layout; write {' or '.join(Layout)}") from None


def _slots(entry: Entry) -> list[int]:
    if entry.is_single or len(entry.items()) != 2:
        raise ValueError("expected the first and the last slot, as in [0, 340]")
    return [read(item, whole_number(0, SLOT_COUNT - 1)) for item in entry.items()]


def _group(entry: Entry) -> SlotRange:
    members = entry.members(("slots", "master", "migrate"), {})
    for name in ("slots", "master"):
        if name not in members or not members[name].node.value:
            raise ValueError(f"`{name}` is missing")
    first, last = read(members["slots"], _slots)
    master = read(members["master"], _peer)
    if not master:
        raise ValueError("`master` is missing")
    source = read(members["migrate"], _peer) if "migrate" in members else ""
    return SlotRange(first, last, master, source)


def _groups(entry: Entry) -> tuple[SlotRange, ...]:
    ranges = [read(item, _group) for item in entry.items()]
    return covering(ranges) if ranges else ()


def _pin(entry: Entry) -> Pin:
    if entry.is_single:
        return make_pin(entry.text().strip())
    given = entry.members(("name", "prefixes", "db"), {})
    if "name" not in given:
        raise ValueError("`name` is missing")
    prefixes: list[str] = []
    if listed := given.get("prefixes"):
        prefixes = [item.text() for item in ([listed] if listed.is_single else listed.items())]
        if listed.is_blank or listed.is_null or not prefixes:
            raise ValueError("`prefixes` is empty; leave it out for a known name or a whole `db`")
    database = read(given["db"], whole_number(0, 2**31 - 1)) if "db" in given else None
    return make_pin(given["name"].text().strip(), prefixes, database)


def _pins(entry: Entry) -> Pins:
    pins: Pins = ()
    for item in [entry] if entry.is_single else entry.items():
        pins = with_pin(pins, read(item, _pin), Layout.FLAT)
    return pins


Size = Annotated[int, _size]
Seconds = Annotated[float, _seconds]
Secret = Annotated[str, _secret]
FilePath = Annotated[str, _path]
Folder = Annotated[str, _folder]
ListenAddress = Annotated[str, _listen_address]
Peers = Annotated[tuple[str, ...], _list_of(_peer)]
Hosts = Annotated[tuple[str, ...], _list_of(_host)]
Commands = Annotated[tuple[str, ...], _list_of(_command)]
LayoutName = Annotated[Layout, _layout]
Groups = Annotated[tuple[SlotRange, ...], _groups]
PinList = Annotated[Pins, _pins]
Peer = Annotated[str, _peer]
Endpoints = Annotated[tuple[str, ...], _list_of(_endpoint)]
SecondsOrNever = Annotated[float, _seconds_or_never]
Switch = Annotated[bool, _switch]
Text = Annotated[str, lambda entry: entry.text().strip()]
CommandLine = Annotated[tuple[str, ...], _command_line]
Users = Annotated[tuple[User, ...], _users]
ZoneMap = Annotated[dict[str, str], _zones]
Texts = Annotated[tuple[str, ...], _list_of(Entry.text)]
