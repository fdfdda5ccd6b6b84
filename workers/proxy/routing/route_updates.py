"""A worker's side of the link to its master: routes come down, votes and traffic go up."""

from collections.abc import Callable
from typing import Any

from core.messages.control import PULSE_SECONDS, Message, Pulse, Routes, Traffic, Vote
from workers.proxy.routing.mover import Mover
from workers.proxy.routing.router import Router
from workers.proxy.runtime.channel import Channel
from workers.proxy.runtime.tasks import Future, Task, all_of, any_of
from workers.system import logs

_PREPARE_SECONDS = 1.0


class RouteUpdates:
    def __init__(self, router: Router, mover: Mover, channel: Channel) -> None:
        self._mover = mover
        self._channel = channel
        self._router = router
        self._loop = router.dialer.loop
        self._superseded: Future[None] = Future()
        self.cluster_masters: list[str] = []  # also while another Redis answers instead
        self.on_routes: list[Callable[[Routes], None]] = []
        self.after_drain: list[Callable[[], Future[None]]] = []
        self.before_vote: list[Callable[[], Future[None]]] = []
        channel.on_message = self._on_message
        self._loop.every(PULSE_SECONDS, self._report_traffic)

    def follow(self, routes: Routes) -> None:
        if routes.log_level is not None:
            logs.set_level(routes.log_level)
        topology = routes.topology.first_side()
        if self._router.ready and not topology.places_like(self._router.topology):
            self._mover.forget()
        self.cluster_masters = routes.topology.masters
        joining = routes.joining if topology is routes.topology else ()
        if routes.switching_to:  # either side may be the one to answer next
            joining = (*routes.joining, *self.cluster_masters, routes.switching_to)
        self._router.cut_off = routes.cut_off
        self._router.apply(topology, routes.held_slots, joining)
        for follower in self.on_routes:
            follower(routes)
        self._superseded.resolve(None)
        self._superseded = Future()
        Task(self._loop, self._vote_when_drained(routes, self._superseded))

    async def knows(self, detail: Any) -> bool:
        """A worker of an older release answers null."""
        return True

    def _on_message(self, message: Message) -> None:
        if isinstance(message, Routes):
            self.follow(message)

    async def _vote_when_drained(self, routes: Routes, superseded: Future[None]) -> None:
        await all_of(self._loop, [prepare() for prepare in self.before_vote], _PREPARE_SECONDS)
        held = [self._router.slots[number] for number in routes.held_slots]
        # Start over after each wait: a request that had passed may have split into more.
        while busy := next((slot for slot in held if slot.in_flight or slot.parked), None):
            await any_of(self._loop, [busy.next_change(), superseded], None)
            if superseded.done:
                return
        for finish in self.after_drain if held else ():
            await finish()
        if not superseded.done:
            self._channel.tell(Vote(routes.term, routes.serial))

    def _report_traffic(self) -> None:
        traffic = {}
        for slot in self._router.slots:
            if slot.requests or slot.joined_requests or slot.further_requests:
                traffic[slot.number] = Traffic(
                    slot.requests,
                    slot.failures,
                    slot.microseconds,
                    slot.joined_requests,
                    slot.joined_failures,
                    slot.joined_microseconds,
                    slot.further_requests,
                )
                slot.requests = slot.failures = slot.microseconds = slot.further_requests = 0
                slot.joined_requests = slot.joined_failures = slot.joined_microseconds = 0
        if traffic:
            self._channel.tell(Pulse(traffic=traffic))
