"""Everything that the config server must remember, as one immutable value."""

import time
from enum import StrEnum

import msgspec
from msgspec.structs import replace

from core.cluster.pins import Pins
from core.cluster.topology import (
    COPYING_FORMAT,
    PINNED_FORMAT,
    Ranges,
    Topology,
    covering,
    renamed,
    servers_of,
)
from core.messages.formats import decode_format

_HISTORY_LENGTH = 2000
_EVENT_LENGTH = 400
_PAST_ROUTES = 256


class Event(msgspec.Struct, frozen=True):
    time: float
    who: str
    kind: str
    text: str


class By(StrEnum):
    """How a job may move slots."""

    KEYS = "keys"
    AUTO = "auto"
    REPLICATION = "replication"  # also where that copies far more than moves


class Phase(StrEnum):
    SYNCING = "syncing"  # the target follows the source, and no route has changed
    DROPPING = "dropping"  # the target has the slots, and each side drops the other's keys
    UNDOING = "undoing"  # the copy is given up, and the target is emptied


class Point(msgspec.Struct, frozen=True):
    """How far a group's data had got: a replication id, and its counter in the mark."""

    history: str = ""
    counter: int = 0


class Copy(msgspec.Struct, frozen=True):
    """A transfer by replication."""

    source: str
    target: str
    spans: tuple[tuple[int, int], ...]
    user: str  # as which the target logs in to the source
    source_run_id: str
    target_run_id: str
    began: float
    syncs_before: tuple[int, int] = (0, 0)  # full syncs that the source and the target had served
    phase: Phase = Phase.SYNCING
    settings: dict[str, dict[str, str]] = {}  # by server, the values to put back
    source_at_cut: Point = Point()
    target_at_cut: Point = Point()
    rescued: tuple[str, ...] = ()  # the run_ids whose data is in a rescue file

    @property
    def slots(self) -> list[int]:
        return [slot for first, last in self.spans for slot in range(first, last + 1)]


class Job(msgspec.Struct, frozen=True):
    """A migration: slots move until the routes equal `goal`. To cancel, `origin` becomes it."""

    origin: Ranges
    goal: Ranges
    rate: int = 0
    paused: bool = False
    cancelled: bool = False
    warning: str = ""  # to be said at its end
    pins: Pins | None = None  # the goal, if it changes a pin. Then no slot moves
    origin_pins: Pins | None = None
    by: By = By.KEYS
    copy: Copy | None = None
    failed_copies: dict[str, int] = {}  # by target

    def renaming(self, old: str, new: str) -> "Job":
        def name(server: str) -> str:
            return new if server == old else server

        copy = self.copy
        return replace(
            self,
            origin=renamed(self.origin, old, new),
            goal=renamed(self.goal, old, new),
            copy=copy and replace(copy, source=name(copy.source), target=name(copy.target)),
            failed_copies={name(target): count for target, count in self.failed_copies.items()},
        )


class Backfill(msgspec.Struct, frozen=True):
    """Servers go by run_id, since a cursor is good for one run only."""

    rate: int = 0
    copied: int = 0
    finished: tuple[str, ...] = ()
    run_id: str = ""
    database: int = 0
    cursor: str = "0"


class SecondSide(msgspec.Struct, frozen=True):
    """Of a mirror, the side that does not answer. This outlasts `mirror off`."""

    address: str  # of the other Redis, whichever side that is
    behind: bool = False  # it has missed writes, and no backfill or comparison has made up for it
    ahead: bool = False  # a switch was forced, so it may have data that the first never got
    leftovers: bool = False  # after a backfill it may still have keys that the first has deleted


class Standing(StrEnum):
    JOINING = "joining"  # still to be told to follow the master
    DEPOSED = "deposed"  # the same, for a failed master, which may have clients
    SWITCHING = "switching"  # was in sync when the master changed, and has no link to it yet
    BEHIND = "behind"
    SYNCED = "synced"

    @property
    def is_current(self) -> bool:
        """It lacks the last moments at most. Moves of keys wait for it, and it may take over."""
        return self in (Standing.SYNCED, Standing.SWITCHING)


class Group(msgspec.Struct, frozen=True):
    """What is known of a master and its replicas."""

    run_id: str = ""  # of the process that is known to have the data
    lineage: tuple[str, ...] = ()  # its latest replication ids, newest first
    members: dict[str, Standing] = {}
    promoting: bool = False  # the master is chosen but still to be told; its slots are held
    logins: dict[str, str] = {}  # the user that each source of a move has on this process
    unfit: dict[str, str] = {}  # members that may have dropped writes, each with the cause
    # The order of each replica's mark when it came into sync. A disk with less is from before that.
    synced_marks: dict[str, tuple[int, int, int]] = {}


class State(msgspec.Struct, frozen=True, kw_only=True):
    format: int = 1
    cluster: str = ""  # random; it tells this cluster's marks from another's
    term: int = 0
    revision: int = 0
    leader: str = ""
    standby: str = ""  # holds every change, unless this is empty
    sole: bool = False  # the proxies know that there is no standby, so it cannot have taken over
    topology: Topology
    past_routes: dict[int, str] = {}  # the digest of each, by its first version, up to the present
    groups_vers: tuple[str, ...] = ()  # published lately; a peer's file may still have an old one
    groups: dict[str, Group] = {}
    proxies: tuple[str, ...] = ()
    job: Job | None = None
    backfill: Backfill | None = None
    second_side: SecondSide | None = None
    history: tuple[Event, ...] = ()
    counts: dict[str, int] = {}  # of all events ever, by kind

    @property
    def copy(self) -> Copy | None:
        return self.job.copy if self.job else None

    def noting(self, who: str, kind: str, text: str) -> "State":
        event = Event(round(time.time(), 3), who, kind, text[:_EVENT_LENGTH])
        counts = {**self.counts, kind: self.counts.get(kind, 0) + 1}
        return replace(self, history=(*self.history[1 - _HISTORY_LENGTH :], event), counts=counts)

    def with_ranges(self, ranges: Ranges) -> "State":
        return replace(self, topology=replace(self.topology, ranges=ranges))

    def renumbered(self, version: int) -> "State":
        """Its routes under a number from elsewhere, which its own past says nothing about."""
        return replace(self, topology=replace(self.topology, version=version), past_routes={})

    def with_group(self, master: str, group: Group) -> "State":
        return replace(self, groups={**self.groups, master: group})

    def with_member(self, master: str, member: str, standing: Standing | None) -> "State":
        """A server is in one group at most. None takes it out."""
        groups = {
            name: replace(
                group,
                members={a: s for a, s in group.members.items() if a != member},
                unfit={a: cause for a, cause in group.unfit.items() if a != member},
            )
            for name, group in self.groups.items()
        }
        if standing is not None:
            groups[master].members[member] = standing
        return replace(self, groups=groups)

    def renaming(self, old: str, new: str) -> "State":
        """`new` takes the place of the master `old`, also in a migration."""
        job = self.job and self.job.renaming(old, new)
        groups = {new if name == old else name: group for name, group in self.groups.items()}
        state = self.with_ranges(renamed(self.topology.ranges, old, new))
        return replace(state, job=job, groups=groups)

    def servers(self) -> list[str]:
        return [a for master, group in self.groups.items() for a in (master, *group.members)]

    def group_of(self, server: str) -> str | None:
        """The master of the group that a server is in."""
        return next((m for m, g in self.groups.items() if server == m or server in g.members), None)

    def completed(self, previous: "State", pin_run_ids: bool) -> "State":
        """Derive what follows from the rest, and number it as the successor of `previous`."""
        planned = servers_of(self.job.origin + self.job.goal) if self.job else []
        planned += [self.copy.target] if self.copy else []  # also once it is cancelled
        groups = {m: self.groups.get(m, Group()) for m in [*self.topology.masters, *planned]}
        topology = replace(
            self.topology,
            replicas={
                master: synced
                for master, group in groups.items()
                if (synced := tuple(a for a, s in group.members.items() if s.is_current))
            },
            run_ids={
                m: g.run_id for m, g in groups.items() if pin_run_ids and g.members and g.run_id
            },
            logins={master: group.logins for master, group in groups.items() if group.logins},
        )
        if topology != previous.topology:
            topology = replace(topology, version=topology.version + 1)
        before = previous.topology
        if (topology.pins, topology.former_pins) != (before.pins, before.former_pins):
            topology = replace(topology, pins_since=topology.version)
        past = self.past_routes
        if not past or past[max(past)] != topology.digest:
            past = dict(
                [*sorted(past.items())[1 - _PAST_ROUTES :], (topology.version, topology.digest)]
            )
        revision = previous.revision + 1
        is_repinning = self.job is not None and self.job.pins is not None
        needed = COPYING_FORMAT if self.copy else PINNED_FORMAT if is_repinning else 1
        return replace(
            self,
            format=max(needed, topology.format),
            groups=groups,
            topology=topology,
            past_routes=past,
            revision=revision,
        )

    def would_undo(self, theirs: Topology) -> bool:
        """Whether those routes came of a change that this state has missed.

        Versions alone do not tell, since an outdated state goes on counting.
        """
        if theirs.routes_like(self.topology):
            return False
        if theirs.version >= self.topology.version:
            return True
        since = max((at for at in self.past_routes if at <= theirs.version), default=None)
        return since is not None and self.past_routes[since] != theirs.digest


def encode_state(state: State) -> bytes:
    return msgspec.json.encode(state)


def decode_state(data: bytes) -> State:
    """Raises ValueError with the cause."""
    try:
        state = decode_format(data, State, COPYING_FORMAT)
    except ValueError as error:
        raise ValueError(f"it {error}") from None
    try:
        return state.with_ranges(covering(state.topology.ranges))
    except ValueError as error:
        raise ValueError(f"it is damaged: {error}") from None
