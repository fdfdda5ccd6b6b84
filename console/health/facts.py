"""All that the rules may know."""

from dataclasses import dataclass, field

from core.cluster.layout import Layout
from core.messages.advice import Advice
from workers.control.cluster.server_stats import ServerFigures
from workers.control.cluster.unsteered import Survey

# Clients notice when these differ between groups.
GROUP_SETTINGS = (
    "appendfsync",
    "appendonly",
    "databases",
    "maxmemory",
    "maxmemory-policy",
    "notify-keyspace-events",
    "proto-max-bulk-len",
    "timeout",
)
# A failover changes these, where a replica has other values than its master.
FAILOVER_SETTINGS = (*GROUP_SETTINGS, "maxclients", "min-replicas-to-write", "repl-backlog-size")


@dataclass(frozen=True)
class Stray:
    """A key that no client can reach where it is."""

    key: str
    database: int
    slot: int
    owner: str


@dataclass(frozen=True)
class ServerFacts:
    figures: ServerFigures
    settings: dict[str, str] = field(default_factory=dict)
    priority: int = 100
    written_per_second: float = 0.0  # bytes of the replication stream
    sampled: int = 0
    strays: tuple[Stray, ...] = ()
    pinned: dict[str, int] = field(default_factory=dict)  # about how many keys, by pin
    unread: tuple[str, ...] = ()  # what it would not tell, and why
    loading: bool = False
    failed_loads: int = 0  # since it last served
    cannot_save: bool = False
    can_change_role: bool = True

    @property
    def address(self) -> str:
        return self.figures.address


@dataclass(frozen=True)
class GroupFacts:
    master: ServerFacts
    replicas: tuple[ServerFacts, ...] = ()


@dataclass(frozen=True)
class ProxyFacts:
    address: str
    table_version: int | None  # None if it does not answer
    release: str = ""


@dataclass(frozen=True)
class PinFacts:
    name: str
    keys: int  # estimated from a sample
    requests_per_second: float  # of its slot


@dataclass(frozen=True)
class ClusterFacts:
    layout: Layout
    table_version: int
    release: str
    groups: tuple[GroupFacts, ...]
    proxies: tuple[ProxyFacts, ...]
    unsteered: Survey = field(default_factory=Survey)
    fails_over: bool = True
    troubles: tuple[str, ...] = ()
    unfit: dict[str, str] = field(default_factory=dict)  # each of these three by server, with why
    unsaved: dict[str, str] = field(default_factory=dict)
    unmarked: dict[str, str] = field(default_factory=dict)
    rescue_files: tuple[str, ...] = ()
    migration_problem: str = ""
    migration_paused: bool = False
    pins: tuple[PinFacts, ...] = ()
    requests_per_second: float = 0.0
    advice: tuple[Advice, ...] = ()

    def advice_on(self, kind: str) -> list[str]:
        return sorted({advice.text for advice in self.advice if advice.kind == kind})

    @property
    def masters(self) -> list[ServerFacts]:
        return [group.master for group in self.groups]

    @property
    def pairs(self) -> list[tuple[ServerFacts, ServerFacts]]:
        """Each replica, after its master."""
        return [(group.master, replica) for group in self.groups for replica in group.replicas]

    @property
    def servers(self) -> list[ServerFacts]:
        return [server for group in self.groups for server in (group.master, *group.replicas)]
