"""What the proxy knows about one command. `commands.txt` explains the fields."""

from enum import StrEnum
from typing import Final, final

from mypy_extensions import i64

_NEVER_TWICE_ALIKE: Final = (
    *("ttl", "pttl", "xpending"),
    *("srandmember", "hrandfield", "zrandmember"),
)


class Route(StrEnum):
    KEY = "key"
    SPLIT = "split"
    BLOCK = "block"
    ANY = "any"
    ALL = "all"
    PROXY = "proxy"
    PARENT = "parent"
    LEARN = "learn"
    NEVER = "never"


class How(StrEnum):
    """What a command does with several keys, or which handler of the proxy takes it."""

    PLAIN = "-"
    TO_FIRST = "to-first"
    TO_LAST = "to-last"
    CARRY = "carry"
    FIRST_READY = "first-ready"
    ALL_OR_NONE = "all-or-none"
    SORT = "sort"
    DATABASE = "database"
    SCRIPT = "script"
    STREAM = "stream"
    ASK_KEYS = "ask-keys"  # only a server can tell which words are keys
    KILL = "kill"
    SUBSCRIBE = "subscribe"
    UNSUBSCRIBE = "unsubscribe"


class MergeRule(StrEnum):
    """How the replies of several servers become one."""

    FIRST = "first"
    SUM = "sum"
    MIN = "min"
    ARRAY = "array"  # an element for each key, in the order asked
    OWN = "own"  # the command has a plan of its own


class Reason(StrEnum):
    """Why a command is refused."""

    ADMIN = "admin"
    SCAN = "scan"
    WIPE = "wipe"
    TRAFFIC = "traffic"
    SHARED = "shared"
    PLACEMENT = "placement"
    REPLICATION = "replication"
    CLUSTER = "cluster"
    KEYLESS = "keyless"


@final
class Command:
    def __init__(
        self, name: str, family: str, arity: i64, access: str, keys: str, route: Route, how: str
    ) -> None:
        self.name = name
        self.index: i64 = 0  # its number in the table
        self.family = family
        self.arity = arity
        self.is_read = access == "read"
        self.is_write = access == "write"
        self.keys = keys
        self.route = route
        # The table's column `how` means one of three things, by the route.
        is_merged = route is Route.SPLIT or route is Route.ALL
        self.merge_rule = MergeRule(how) if is_merged else MergeRule.FIRST
        self.never_allowed: Reason | None = Reason(how) if route is Route.NEVER else None
        self.how = How.PLAIN if is_merged or route is Route.NEVER else How(how)
        self.is_split = route is Route.SPLIT
        self.words_per_key: i64 = 2 if keys.endswith("/2") else 1
        self.answers_each_key = self.merge_rule is MergeRule.ARRAY
        self.has_one_key = route is Route.KEY and keys == "1" and self.how is How.PLAIN
        self.changes_subscriptions = self.how is How.SUBSCRIBE or self.how is How.UNSUBSCRIBE
        self.runs_script = self.how is How.SCRIPT
        self.may_write = self.is_write or name == "exec"
        # A cursor is good on one server only.
        self.suits_replica = self.is_read and name != "touch" and not name.endswith("scan")
        self.suits_cache = (
            self.suits_replica and family != "learned" and name not in _NEVER_TWICE_ALIKE
        )
        self.blacklisted: Reason | None = None  # why it is refused by default
        self.refusal = ""  # the error that clients get under the present settings
        self.subcommands: dict[bytes, Command] = {}

    def accepts(self, count: i64) -> bool:
        """Whether `count` words, the name included, satisfy the arity."""
        return count == self.arity if self.arity > 0 else count >= -self.arity
