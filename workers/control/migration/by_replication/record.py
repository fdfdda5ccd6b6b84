"""The stored record of a move by replication, which each phase reads and changes."""

from collections.abc import Callable

from msgspec.structs import replace

from core.cluster.topology import by_slot, describe_slots
from core.cluster.transfers import Transfer
from workers.control.cluster.context import Cluster
from workers.control.errors import Refused
from workers.control.migration.sweep import Replan
from workers.control.servers.observation import Facts
from workers.control.state import Copy, Job, Phase, State
from workers.control.stores.base import SELF

MOST_ATTEMPTS = 3  # for one target in one job


class Failed(Exception):
    """The copy is of no use any more. The message says why."""


class Hopeless(Failed):
    """Another attempt would end the same way."""


def transfer_of(copy: Copy) -> Transfer:
    return Transfer(copy.source, copy.target, copy.slots)


def is_wanted(job: Job, copy: Copy) -> bool:
    """Not after a cancel, unless it is the way back."""
    return by_slot(job.goal)[copy.spans[0][0]][0] == copy.target


def job_of(state: State, copy: Copy) -> Job:
    """Raises Replan unless the job is still at this phase, between the same masters."""
    job, now = state.job, state.copy
    if job is None or now is None or _identity(now) != _identity(copy):
        raise Replan
    return job


def changing(state: State, copy: Copy, change: Callable[[Copy], Copy | None]) -> State:
    job = job_of(state, copy)
    assert job.copy is not None
    return replace(state, job=replace(job, copy=change(job.copy)))


def warning(state: State, text: str, kind: str = "trouble") -> State:
    """For the history at once, and for the console when the job ends."""
    assert state.job is not None
    said = "; ".join(filter(None, [state.job.warning, text]))
    return replace(state, job=replace(state.job, warning=said)).noting(SELF, kind, text)


def require_trusted(cluster: Cluster, master: str) -> Facts:
    if (facts := cluster.trusted(master)) is None:
        raise Refused(f"{master} does not answer, has restarted or is being replaced")
    return facts


def phase_line(copy: Copy) -> str:
    slots = describe_slots(copy.slots)
    return {
        Phase.SYNCING: f"{copy.target} syncs from {copy.source}, to take over {slots}",
        Phase.DROPPING: f"{copy.target} serves {slots}; it and {copy.source} drop the surplus",
        Phase.UNDOING: f"{copy.target} gives up its copy of {copy.source}",
    }[copy.phase]


def _identity(copy: Copy) -> object:
    return copy.user, copy.phase, copy.source, copy.target
