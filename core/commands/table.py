"""The command table, read from `commands.txt`, with the operator's allow and deny lists."""

import difflib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from core.commands.command import Command, How, MergeRule, Reason, Route
from core.commands.keys import keyword
from core.protocol.resp import ReplyError, text

REASONS = {
    Reason.ADMIN: "it administers the servers",
    Reason.SCAN: "it stalls every server while it reads all keys",
    Reason.WIPE: "it deletes every key",
    Reason.SHARED: "it would break a server connection that other clients share",
    Reason.PLACEMENT: "it would put keys where the proxy cannot find them",
    Reason.REPLICATION: "it would change which server is the master behind the proxy's back",
    Reason.CLUSTER: "the proxy is one server to its clients, not a Redis Cluster",
    Reason.KEYLESS: "it names no key, so the proxy cannot choose a server",
}
_UNSAFE_FLAGS = {b"blocking": Reason.SHARED, b"pubsub": Reason.SHARED, b"admin": Reason.ADMIN}


class CommandTable:
    """Raises ValueError, beginning with the setting's name, for a list that cannot be obeyed."""

    def __init__(self, allow: Iterable[str] = (), deny: Iterable[str] = ()) -> None:
        self._allow, self._deny = set(allow), set(deny)
        self._indexes = itertools.count(1)
        self._commands: dict[bytes, Command] = {}
        self.direct: dict[bytes, Command] = {}  # what needs no decoding, by its usual spellings
        for command in _read_table():
            self._add(command)
        self._check_lists()

    def __iter__(self) -> Iterator[Command]:
        for command in self._commands.values():
            yield command
            yield from command.subcommands.values()

    def find(self, args: list[bytes]) -> Command | None:
        """The entry for a request; None if a server must be asked. Raises Redis' own errors."""
        command = self._commands.get(args[0].lower())
        if command is None or command.route is Route.LEARN:
            return None
        if command.subcommands and len(args) > 1:
            subcommand = command.subcommands.get(keyword(args[1]))
            if subcommand is None and command.route is Route.PARENT:
                raise ReplyError(
                    f"ERR unknown subcommand '{_shown(args[1], 128)}'."
                    f" Try {command.name.upper()} HELP."
                )
            command = subcommand or command
        if not command.accepts(len(args)):
            raise wrong_arity(command.name)
        return command

    def named(self, name: bytes) -> Command | None:
        return self._commands.get(name.lower())

    def is_listed_as_allowed(self, command: Command) -> bool:
        return not self._allow.isdisjoint({command.name, command.name.partition("|")[0]})

    def is_listed_as_denied(self, command: Command) -> bool:
        return command.name in self._deny

    def may_exist(self, name: bytes) -> bool:
        """Whether a name that `find` does not know looks like a command that a server has."""
        return b"." in name or name.lower() in self._commands

    def learn(self, description: list[Any]) -> None:
        """Add a command from its entry in a server's reply to COMMAND."""
        name, arity, flags, first, last, step = description[:6]
        subcommands = description[9] if len(description) > 9 else []
        access = "write" if b"write" in flags else "read" if b"readonly" in flags else "-"
        unsafe = next((_UNSAFE_FLAGS[flag] for flag in flags if flag in _UNSAFE_FLAGS), None)
        how: How | MergeRule | Reason
        keys, route, how = "-", Route.KEY, How.PLAIN
        if subcommands:
            route = Route.PARENT
        elif unsafe is Reason.SHARED:
            route, how = Route.NEVER, unsafe
        elif b"movablekeys" in flags:
            route, how = Route.PROXY, How.ASK_KEYS
        elif first > 0:
            keys = str(first) if first == last else f"{first}..{last}/{step}"
        elif unsafe:
            route, how = Route.ALL, MergeRule.FIRST
        else:
            route, how = Route.NEVER, Reason.KEYLESS
        command = Command(text(name).lower(), "learned", arity, access, keys, route, how)
        command.blacklisted = unsafe if route is not Route.NEVER else None
        self._add(command)
        for subcommand in subcommands:
            self.learn(subcommand)

    def _add(self, command: Command) -> None:
        command.refusal = self._refusal(command)
        command.index = next(self._indexes)
        parent, _, child = command.name.encode().partition(b"|")
        if child:
            self._commands[parent].subcommands[child] = command
            return
        self._commands[parent] = command
        if (command.has_one_key or command.is_split) and not command.refusal:
            self.direct[parent] = self.direct[parent.upper()] = command

    def _refusal(self, command: Command) -> str:
        refused = f"ERR command '{command.name}' is refused by the proxy"
        if command.never_allowed:
            return f"{refused}: {REASONS[command.never_allowed]}; allow_commands cannot change that"
        for name in (command.name, command.name.partition("|")[0]):  # the closer name decides
            if name in self._deny:
                return f"{refused}: it is listed in deny_commands"
            if name in self._allow:
                return ""
        if command.blacklisted:
            return f"{refused}: {REASONS[command.blacklisted]}; allow_commands can permit it"
        return ""

    def _check_lists(self) -> None:
        known = {command.name: command for command in self}
        for setting, names in (("allow_commands", self._allow), ("deny_commands", self._deny)):
            for name in sorted(names - known.keys()):
                parent = known.get(name.partition("|")[0])
                if "." not in name and not (parent and parent.route is Route.LEARN):
                    near = difflib.get_close_matches(name, known, n=1)
                    hint = f"; did you mean {near[0]!r}?" if near else ""
                    raise ValueError(f"{setting}: there is no command {name!r}{hint}")
        for name in sorted(self._allow & known.keys()):
            if reason := known[name].never_allowed:
                raise ValueError(f"allow_commands: {name!r} cannot be allowed: {REASONS[reason]}")
        for name in sorted(self._allow & self._deny):
            raise ValueError(f"allow_commands: {name!r} is in deny_commands too")


def wrong_arity(name: str) -> ReplyError:
    return ReplyError(f"ERR wrong number of arguments for '{name}' command")


def unknown_command(args: list[bytes]) -> ReplyError:
    listed = b""
    for argument in args[1:129]:
        if len(listed) < 128:
            listed += b"'%b' " % argument[: 128 - len(listed)].partition(b"\0")[0]
    return ReplyError(
        f"ERR unknown command '{_shown(args[0], 128)}', with args beginning with: {text(listed)}"
    )


def _shown(argument: bytes, limit: int) -> str:
    return text(argument[:limit].partition(b"\0")[0])


def _read_table() -> Iterator[Command]:
    family = ""
    for line in Path(__file__).with_name("commands.txt").read_text().splitlines():
        if line.startswith("["):
            family = line.strip("[]")
        elif line and not line.startswith("#"):
            name, arity, access, keys, route, how, blacklisted = [*line.split(), "-", "-"][:7]
            command = Command(name, family, int(arity), access, keys, Route(route), how)
            command.blacklisted = None if blacklisted == "-" else Reason(blacklisted)
            yield command
