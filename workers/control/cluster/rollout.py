"""Gives the proxies their routes, and changes them in two phases.

Prepare holds some slots until every registered proxy has drained them and voted. Commit stores the
new state. Nothing is stored before that, so a leader that dies in between has aborted: the next
one sends the stored routes, with nothing held.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import NoReturn

from msgspec.structs import replace

from core.cluster.topology import PINNED_FORMAT, spans
from core.messages.control import Refusal, Routes, Vote, encode_message, lease_seconds
from workers.control.cluster.doubt import Doubt
from workers.control.errors import Refused
from workers.control.proxies.links import Proxies, ProxyLink
from workers.control.state import State
from workers.control.stores.base import Store

log = logging.getLogger(__name__)

Say = Callable[[str], None]
Change = Callable[[State], State]
Commit = Callable[[Change], Awaitable[None]]
_VOTE_SECONDS = 2.0  # well within the time after which held requests fail
_RECONNECT_SECONDS = 1.0
_LOOK_SECONDS = 0.05  # a doubt comes and goes with the probes too


class Rollout:
    def __init__(self, store: Store, proxies: Proxies, doubt: Doubt) -> None:
        self.log_level: int | None = None
        self._store = store
        self._proxies = proxies
        self._doubt = doubt
        self._one_at_a_time = asyncio.Lock()
        self._held: set[int] = set()
        self._switching_to = ""
        self._introduced = ""
        self._routes = Routes(store.state.term, 0, store.state.topology)
        self._served: dict[ProxyLink, Routes] = {}
        self.publish()

    async def run(self) -> NoReturn:
        """Register each proxy that calls, before it is given routes that it could keep using."""
        while True:
            if change := self._registration():
                await self._store.update(change)
                continue
            for link in self._proxies.links.values():
                if link.has_left:
                    link.close()
            self.publish()
            await self._proxies.news.wait(_LOOK_SECONDS)

    def publish(self) -> None:
        """Send the present routes to each proxy that lacks them."""
        state, routes = self._store.state, self._routes
        promoting = (master for master, group in state.groups.items() if group.promoting)
        held = self._held.union(*map(state.topology.slots_using, promoting))
        held |= self._doubt.misrouted_slots()  # a proxy would use the wrong servers for them
        known = state.topology.masters
        if state.copy and state.copy.target != self._introduced:
            known.append(state.copy.target)  # subscribers would get its source's messages twice
        joining = tuple(master for master in state.groups if master not in known)
        wanted = Routes(
            term=routes.term,
            serial=routes.serial,
            topology=state.topology,
            held=tuple(spans(held)),
            log_level=self.log_level,
            joining=joining,
            switching_to=self._switching_to if self._held else "",
            zones=self._store.settings.zones,
            lease=lease_seconds(self._store.settings.redis_down_time),
            alone_since=0 if state.standby else routes.alone_since or state.revision,
        )
        if wanted != routes:
            self._routes = routes = replace(wanted, serial=routes.serial + 1)
        if state.term != routes.term:
            return
        links = [link for link in self._proxies.links.values() if link.name in state.proxies]
        links = [link for link in links if link.hello.reads >= state.topology.format]
        if not self._doubt.may_act():
            links = [link for link in links if self._may_hear_in_doubt(link)]
        if lacking := [link for link in links if self._served.get(link) is not routes]:
            line = encode_message(routes)
            for link in lacking:
                link.tell(line)
        self._served = dict.fromkeys(links, routes)

    def _may_hear_in_doubt(self, link: ProxyLink) -> bool:
        """Only one that is serving already, and by routes that are no newer."""
        theirs, state = link.hello.topology, self._store.state
        if theirs is None:
            return link in self._served
        return theirs.version <= state.topology.version and not state.would_undo(theirs)

    async def require_proxies(self) -> None:
        await self._doubt.until_looked()
        self._doubt.require_none()
        if not await self._proxies.news.until(lambda: not self._absent(), _RECONNECT_SECONDS):
            names = self._absent()
            raise Refused(
                f"proxy {', '.join(names)} is out of reach and may still be serving;"
                f" if it is gone for good, say `forget {names[0]}`"
            )

    @asynccontextmanager
    async def holding(
        self, slots: Iterable[int], say: Say, switching_to: str = ""
    ) -> AsyncIterator[Commit]:
        """Prepare. Within the block no proxy uses the slots; leaving without a commit aborts."""
        async with self._one_at_a_time:
            await self.require_proxies()
            await self._store.store_again()  # rather fail now than with the slots held
            prepared = self._store.state.topology
            self._held, self._switching_to = set(slots), switching_to
            in_doubt = False

            async def commit(change: Change) -> None:
                nonlocal in_doubt

                def checked(state: State) -> State:
                    nonlocal in_doubt
                    if state.topology.ranges != prepared.ranges:
                        raise Refused("a failover changed the routes meanwhile")
                    state, in_doubt = change(state), True
                    return state

                await self._store.update(checked)
                in_doubt = False

            try:
                await self._prepare(prepared.version + 1, say)
                yield commit
            finally:
                if not in_doubt:  # else it may be stored, and only the next term can tell
                    self._held, self._introduced = set(), ""
                    self.publish()
            await self._confirm(say)

    async def introduce(self, target: str) -> None:
        """Within `holding`: have subscribers listen on a copy that has left its source."""
        self._introduced = target
        self.publish()
        if missing := await self.votes(_VOTE_SECONDS):
            raise Refused(f"proxy {', '.join(missing)} did not vote in time")

    async def votes(self, seconds: float) -> list[str]:
        """Wait for the proxies to act on the present routes. Returns those that have not."""
        due = Vote(self._routes.term, self._routes.serial)

        def missing() -> list[str]:
            votes = {name: link.vote for name, link in self._proxies.links.items()}
            return [name for name in self._store.state.proxies if not _covers(votes.get(name), due)]

        await self._proxies.news.until(lambda: set(missing()) <= set(self._absent()), seconds)
        return missing()

    async def _prepare(self, version: int, say: Say) -> None:
        self.publish()
        names = self._store.state.proxies
        for name in names:
            say(f"update to:  {name}, ver:{version}")
        missing = await self.votes(_VOTE_SECONDS)
        for name in names:
            say(f"count vote: {name}, ver:{version},{'reject' if name in missing else 'accept'}")
        if missing:
            raise Refused(f"proxy {', '.join(missing)} did not vote in time, so nothing changed")

    async def _confirm(self, say: Say) -> None:
        missing = await self.votes(_VOTE_SECONDS)
        state = self._store.state
        total = len(state.proxies)
        for name in state.proxies:
            outcome = "pending" if name in missing else "done"
            say(
                f"commit to:  {name}, ver:{state.topology.version}({outcome})"
                f" [total:{total},accept:{total},reject:0]"
            )

    def _absent(self) -> list[str]:
        links = self._proxies.links
        return [n for n in self._store.state.proxies if n not in links or not links[n].is_heard]

    def _registration(self) -> Change | None:
        """The next change to the register of proxies that their calls ask for."""
        state = self._store.state
        for link in self._proxies.links.values():
            name, theirs = link.name, link.hello.topology
            if doubt := theirs is None and link not in self._served and self._doubt.reason():
                link.tell(Refusal(doubt))
            elif link.has_left and name in state.proxies:
                return lambda state: unregistered(state, name).noting(name, "proxy", "stopped")
            elif link.hello.reads < state.topology.format:
                news = (
                    "pins, which"
                    if state.topology.format == PINNED_FORMAT
                    else "a move of a kind that"
                )
                link.tell(Refusal(f"the cluster has {news} this proxy's release does not know"))
            elif not link.has_left and name not in state.proxies:
                return lambda state: replace(state, proxies=(*state.proxies, name)).noting(
                    name, "proxy", "registered"
                )
        return None


def unregistered(state: State, name: str) -> State:
    return replace(state, proxies=tuple(proxy for proxy in state.proxies if proxy != name))


def _covers(vote: Vote | None, due: Vote) -> bool:
    """Later routes hold the same slots, for as long as the rollout lasts."""
    return vote is not None and vote.term == due.term and vote.serial >= due.serial
