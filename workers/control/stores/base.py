"""The interface of a store: win the lead, change the state while leading, and lose the lead."""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NoReturn

from msgspec.structs import replace

from core.cluster.topology import Topology
from core.cluster.transfers import after_moves, before_moves, under_way
from core.settings.schema import ConfigServerSettings
from workers.control.errors import NotLeading, Refused
from workers.control.state import Job, State
from workers.system.errors import StartupError

log = logging.getLogger(__name__)

SELF = "config-server"  # in the history, for what no operator asked for


class Store(ABC):
    def __init__(self, settings: ConfigServerSettings, name: str) -> None:
        self.settings = settings
        self.name = name
        self.leader_name = ""  # who leads instead, if that is known
        self.on_change: list[Callable[[State, State], None]] = []
        self.require_certainty: Callable[[], None] = lambda: None  # before routes or roles change
        self._state: State | None = None
        self._leads_until = -math.inf
        self._highest_term = 0
        self._writing = asyncio.Lock()

    @property
    def state(self) -> State:
        if self._state is None:
            raise NotLeading(self.why_not_leading())
        return self._state

    @property
    def is_leading(self) -> bool:
        """By the clock, so it is false at once in a process that was frozen past its lease."""
        return time.monotonic() < self._leads_until

    def is_backed(self) -> bool:
        """Whether it leads, and has just heard from those whose support that needs."""
        return self.is_leading

    def require_lead(self) -> None:
        if not self.is_leading:
            raise NotLeading(self.why_not_leading())

    def why_not_leading(self) -> str:
        if self.leader_name:
            return f"this config server is a standby; the active one is {self.leader_name}"
        return "this config server is a standby, and no active one is known; try again shortly"

    def why_not_anew(self) -> str:
        """Why a state that has just been seeded must not act on servers that have marks."""
        return ""

    def why_not_format(self, version: int) -> str:
        """Who would take over and misread a state of that format, if anyone."""
        return ""

    def step_down(self, reason: str) -> None:
        if self._leads_until > -math.inf:
            log.warning("no longer the active config server: %s", reason)
        self._leads_until = -math.inf

    def saw_term(self, term: int) -> None:
        self._highest_term = max(self._highest_term, term)
        if self._state is not None and term > self._state.term:
            self.step_down(f"there is a newer term, {term}")

    async def update(self, change: Callable[[State], State], ends_doubt: bool = False) -> State:
        """Store the changed state, and only then let it take effect. `change` may raise."""
        # Shielded: what was stored must take effect, even if the caller has gone.
        writing = asyncio.create_task(self._update(change, ends_doubt))
        writing.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(writing)

    async def store_again(self) -> None:
        """Write without changing anything. It shows that a change could be stored just now."""
        await self.update(lambda state: replace(state, revision=state.revision + 1))

    async def take_over(self, who: str) -> None:
        """Lead on the operator's word that no other config server does."""
        raise Refused(
            "this config server is active already"
            if self.is_leading
            else f"`takeover` is only for one of a pair; {self.why_not_leading()}"
        )

    @abstractmethod
    async def run(self) -> NoReturn:
        """Campaign, and keep the lead once it is won."""

    @abstractmethod
    async def _write(self, state: State) -> State:
        """Make the state durable, or step down and raise NotLeading."""

    async def _update(self, change: Callable[[State], State], ends_doubt: bool) -> State:
        async with self._writing:
            self.require_lead()
            before = self.state
            changed = change(before)
            is_minor = (changed.topology, changed.groups) == (before.topology, before.groups)
            if not (is_minor or ends_doubt):
                self.require_certainty()
            return before if changed == before else await self._commit(before, changed)

    async def _commit(self, before: State, changed: State) -> State:
        pin_run_ids = self.settings.redis_down_time > 0
        self._state = after = await self._write(changed.completed(before, pin_run_ids))
        for listener in self.on_change:
            listener(before, after)
        return after

    async def _take_lead(self, stored: State | None, until: float, step: int = 1) -> None:
        async with self._writing:
            before = stored or self._seed()
            term = max(before.term, self._highest_term) + step
            state = replace(before, term=term, leader=self.name, sole=False)
            if stored is None:
                state = state.noting(SELF, "seed", "took the first routes from `groups`")
            elif before.leader != self.name:
                state = state.noting(
                    SELF, "takeover", f"{self.name} took over from {before.leader}"
                )
            await self._commit(before, state)
            self._leads_until, self.leader_name = until, ""

    def _seed(self) -> State:
        settings = self.settings
        if not settings.groups:
            raise StartupError("cluster.groups: required, as there is no stored state yet")
        job = Job(
            before_moves(settings.groups), after_moves(settings.groups), settings.migrate_rate
        )
        return State(
            topology=Topology(1, settings.layout, settings.groups, pins=settings.pins),
            groups_vers=(settings.groups_ver,),
            job=job if under_way(settings.groups) else None,
        )
