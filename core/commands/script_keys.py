"""Finds the keys that a Lua script uses without declaring them, as far as its text shows."""

from dataclasses import dataclass, field

from core.cluster.placement import Placement
from core.cluster.slots import hash_tag
from core.commands.command import Command, How, Route
from core.commands.lua_text import Expression, literal, read_lua
from core.commands.script_guard import Guarded, guard, is_on_whole_keyspace
from core.commands.table import CommandTable
from core.protocol.resp import ReplyError

Word = bytes | int  # a literal, or a place in ARGV from 1


@dataclass
class ScriptUse:
    words: list[Word] = field(default_factory=list)  # that it uses as keys
    patterns: list[Word] = field(default_factory=list)  # that it gives to KEYS or SCAN
    builds_untagged: bool = False  # a key is joined from parts, none with a brace
    builds_tags: bool = False  # one of its strings has a brace
    computes_keys: bool = False  # a key is some other expression
    whole_keyspace: list[str] = field(default_factory=list)  # commands that see one master only
    refusal: str = ""
    refusal_unless_pinned: str = ""  # of KEYS, which a script may call for its pin
    guarded: Guarded | None = None  # unless the text shows every key that it can use

    def hidden_keys(
        self, keys: list[bytes], argv: list[bytes], placement: Placement
    ) -> list[bytes]:
        """A script that names no key, but looks for those of a pin, runs where they are."""
        hidden = _values(self.words, argv)
        patterns = [] if keys or hidden else _values(self.patterns, argv)
        return hidden or [pattern for pattern in patterns if placement.pin_of(pattern)][:1]

    def require_allowed(self, known: list[bytes], placement: Placement) -> None:
        is_pinned = placement.database_pin or any(map(placement.pin_of, known))
        if refusal := self.refusal or ("" if is_pinned else self.refusal_unless_pinned):
            raise ReplyError(f"{refusal} (in the script)")

    def is_sure_to_stray(self, known: list[bytes], placement: Placement) -> bool:
        """Whether it would look for a key where that may not be. Raises for the whole keyspace."""
        if placement.database_pin is not None:
            return False
        is_pinned = any(map(placement.pin_of, known))
        for name in self.whole_keyspace:
            if not (is_pinned and name in ("keys", "scan")):
                raise ReplyError(
                    f"ERR {name.upper()} in a script would reach only a part of the keys"
                )
        untagged = not is_pinned and all(hash_tag(key) is None for key in known)
        return (self.computes_keys and not known) or (self.builds_untagged and untagged)


def require_plain_shebang(body: bytes) -> None:
    """A server echoes a bad option as it is, and a line break would pass for more replies."""
    if body.startswith(b"#!") and b"\\" in body.partition(b"\n")[0]:
        raise ReplyError("ERR the #! line may not hold a backslash")


def read_script(body: bytes, table: CommandTable) -> ScriptUse:
    use, text = ScriptUse(), read_lua(body)
    use.builds_tags = text.builds_tags
    shows_all = not text.hides_calls
    for name, *arguments in (call.arguments for call in text.calls):
        command = table.named(literal(name) or b"")
        if (
            command is not None
            and command.name == "keys"
            and not table.is_listed_as_denied(command)
        ):
            use.refusal_unless_pinned = command.refusal
        elif command is not None and command.route is not Route.PARENT:
            use.refusal = use.refusal or command.refusal
        shows_all &= command is not None and _read_call(use, command, arguments)
    use.guarded = None if shows_all else guard(body, text, table)
    return use


def _read_call(use: ScriptUse, command: Command, arguments: list[Expression]) -> bool:
    """True if the call can use no key that is unknown before the script runs."""
    if is_on_whole_keyspace(command):
        use.whole_keyspace.append(command.name)
        options = [(literal(argument) or b"").lower() for argument in arguments]
        at = options.index(b"match") + 1 if command.name == "scan" and b"match" in options else 0
        use.patterns += [word for each in arguments[at : at + 1] if (word := _word(each))]
        return False
    if command.keys == "-":
        return command.route is not Route.PARENT and command.name != "select"
    if not command.keys.startswith("1") or not arguments:
        return False
    first, *rest = arguments
    if (word := _word(first)) is not None:
        use.words.append(word)
    elif not _is_declared(first):
        use.computes_keys = True
        use.builds_untagged |= b".." in first and not any(b"{" in token for token in first)
        return False
    if command.how in (How.SORT, How.DATABASE):  # patterns, or another database
        return False
    return command.keys == "1" or all(map(_is_declared, rest))


def _is_declared(expression: Expression) -> bool:
    return len(expression) == 4 and expression[:2] == [b"KEYS", b"["]


def _word(expression: Expression) -> Word | None:
    match expression:
        case [b"ARGV", b"[", number, b"]"] if number.isdigit() and len(number) < 10:
            return int(number)
    return literal(expression)


def _values(words: list[Word], argv: list[bytes]) -> list[bytes]:
    given = (word for word in words if isinstance(word, bytes) or 0 < word <= len(argv))
    return [word if isinstance(word, bytes) else argv[word - 1] for word in given]
