"""The table of console commands. Each is defined once, and every front end runs it from here."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from itertools import takewhile

from console.result import Meter, Result
from console.words import Words
from core.protocol.address import is_loopback
from core.protocol.resp import ReplyError
from core.settings.users import same_secret
from workers.control.cluster.context import Cluster
from workers.control.errors import Refused
from workers.control.leader import Leader
from workers.control.server import ConfigServer

_STARTUP_SECONDS = 2.0
_HELP_FLAGS = {"--help", "-h"}


@dataclass
class Operator:
    """Whoever is at the other end, and how to show them progress."""

    server: ConfigServer
    host: str
    who: str
    say: Callable[[str], None]
    show: Callable[[Meter], None] = field(default=lambda meter: None)
    password: str | None = None
    width: int = 0  # of their terminal; 0 for a program

    @property
    def leader(self) -> Leader:
        return self.server.leader

    @property
    def cluster(self) -> Cluster:
        return self.server.leader.cluster

    def is_authenticated(self) -> bool:
        expected = self.server.settings.admin_password
        given = (self.password or "").encode(errors="replace")
        return not expected or same_secret(given, expected.encode())

    def may_change(self) -> bool:
        return bool(self.server.settings.admin_password) or is_loopback(self.host)

    def require_right_to_change(self) -> None:
        if not self.may_change():
            raise Refused(
                "changes are taken from loopback only; to allow them from elsewhere,"
                " set admin_password on the config server and the proxies"
            )


Run = Callable[[Operator, Words], Awaitable[Result]]


@dataclass(frozen=True)
class ConsoleCommand:
    name: str
    usage: str
    summary: str
    run: Run
    changes: bool
    live: bool  # a console shows it again every second


COMMANDS: dict[str, ConsoleCommand] = {}


def command(
    usage: str, summary: str, changes: bool = False, live: bool = False
) -> Callable[[Run], Run]:
    """The name is the usage's leading words in lower case. A dry run never counts as a change."""
    name = " ".join(takewhile(lambda word: word.isalpha() and word.islower(), usage.split()))

    def register(run: Run) -> Run:
        COMMANDS[name] = ConsoleCommand(name, usage, summary, run, changes, live)
        return run

    return register


def find(words: list[str]) -> ConsoleCommand:
    lower = [word.lower() for word in _as_help(words)]
    if found := COMMANDS.get(" ".join(lower[:2])) or COMMANDS.get("".join(lower[:1])):
        return found
    if related := [c.usage for c in COMMANDS.values() if c.name.split()[:1] == lower[:1]]:
        raise Refused(f"usage: {' | '.join(related)}")
    raise Refused(f"unknown command {' '.join(words[:1])!r}; try `help`")


def _as_help(words: list[str]) -> list[str]:
    """`COMMAND ... --help` stands for `help COMMAND`. For `keyslot`, any word is a key."""
    if _HELP_FLAGS.isdisjoint(words) or words[0].lower() == "keyslot":
        return words
    named = [word.lower() for word in words if word not in _HELP_FLAGS]
    return ["help", *named[: 2 if " ".join(named[:2]) in COMMANDS else 1]]


async def execute(operator: Operator, words: list[str]) -> Result:
    """Raises Refused, whatever went wrong."""
    words = _as_help(words)
    found = find(words)
    if found.name != "help":
        if not operator.is_authenticated():
            raise Refused(
                "wrong admin_password"
                if operator.password
                else "admin_password is required: say `auth PASSWORD`, or give ctl --password"
            )
        await operator.server.await_lead(_STARTUP_SECONDS)
    arguments = Words(words[len(found.name.split()) :], found.usage)
    if found.changes and not arguments.flag("--dry-run"):
        operator.require_right_to_change()
    try:
        return await found.run(operator, arguments)
    except ReplyError as error:
        raise Refused(str(error).removeprefix("ERR ")) from None
