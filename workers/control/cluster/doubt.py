"""Whether the stored state can be believed. Proxies' routes and servers' marks bear witness.

A state may be outdated: its file was lost or restored, or it missed what a peer did. While a
witness has other routes that are as new or newer, the config server changes nothing.
"""

import asyncio
from typing import NoReturn

from msgspec.structs import replace

from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import by_slot
from workers.control.cluster import evidence
from workers.control.cluster.evidence import Witness
from workers.control.errors import Refused
from workers.control.proxies.links import Proxies
from workers.control.servers.monitor import Monitor
from workers.control.state import State
from workers.control.stores.base import SELF, Store

_LOOK_SECONDS = 0.03
_REDIAL_SECONDS = 0.3
_FIRST_LOOK_SECONDS = 5.0


class Doubt:
    def __init__(self, store: Store, proxies: Proxies, monitor: Monitor) -> None:
        self._store = store
        self._proxies = proxies
        self._monitor = monitor
        self._has_looked = False

    def has_looked(self) -> bool:
        """Whether every witness has had its chance to speak in this term."""
        if not self._has_looked:
            state, probes = self._store.state, self._monitor.probes
            have_called = self._proxies.links.keys() >= set(state.proxies)
            # A new state has no register, but proxies that served before may be calling.
            have_called &= bool(state.cluster) or self._proxies.had_time_to_call(_REDIAL_SECONDS)
            self._has_looked = (have_called or self._proxies.had_time_to_call()) and all(
                address in probes and probes[address].has_looked for address in state.servers()
            )
        return self._has_looked

    async def until_looked(self) -> None:
        await self._monitor.news.until(lambda: self.reason() or self.may_act(), _FIRST_LOOK_SECONDS)

    def may_act(self) -> bool:
        return self.has_looked() and not self.reason() and not self._must_catch_up()

    def reason(self) -> str:
        """Why the stored state must not be used; nothing if it may."""
        if (witness := self.objector()) is None:
            is_anew = not self._store.state.cluster and any(w.stamp for w in self._witnesses())
            return self._store.why_not_anew() if is_anew else ""
        return (
            f"{witness.name} has routes of version {witness.topology.version}, which the stored"
            " state knows nothing of, so this config server changes nothing. Restore the newest"
            " state, or say `adopt` to take those routes"
        )

    def require_none(self) -> None:
        if reason := self.reason():
            raise Refused(reason)

    def objector(self) -> Witness | None:
        return evidence.objector(self._store.state, self._witnesses())

    def misrouted_slots(self) -> set[int]:
        """Those that the stored routes would send to the wrong place."""
        if (witness := self.objector()) is None:
            return set()
        ours, theirs = self._store.state.topology, witness.topology
        if not replace(theirs, ranges=ours.ranges).routes_like(ours):
            return set(range(SLOT_COUNT))
        pairs = enumerate(zip(by_slot(ours.ranges), by_slot(theirs.ranges), strict=True))
        return {slot for slot, (stored, newer) in pairs if stored != newer}

    def newest_witness(self) -> Witness:
        """Raises Refused unless there is a doubt."""
        if (witness := self.objector()) is None:
            raise Refused("no proxy and no server has newer routes than the stored ones")
        return witness

    async def adopt(self, witness: Witness, who: str) -> None:
        text = f"took the routes of version {witness.topology.version} from {witness.name}"

        def change(state: State) -> State:
            self._has_looked = False  # the servers that it names may know better still
            return evidence.adopting(state, witness).noting(who, "adopt", text)

        await self._store.update(change, ends_doubt=True)

    async def overrule(self, witness: Witness, who: str) -> None:
        """Keep the stored routes, under a number that is above every witness's."""
        version = max(witness.topology.version, self._store.state.topology.version) + 1
        await self._store.update(
            lambda state: state.renumbered(version).noting(
                who, "adopt", f"kept the stored routes by force, as version {version}"
            ),
            ends_doubt=True,
        )

    async def run(self) -> NoReturn:
        noted = False
        while True:
            reason = self.reason()
            if reason and not noted:
                await self._store.update(lambda s: s.noting(SELF, "trouble", self.reason()))
            elif not reason and self.has_looked() and self._must_catch_up():
                await self._store.update(
                    lambda state: evidence.caught_up(state, self._witnesses()), ends_doubt=True
                )
                self._has_looked = False  # there may be more servers now
                self._store.saw_term(evidence.highest_term(self._witnesses()))
            noted = bool(reason)
            await asyncio.sleep(_LOOK_SECONDS)

    def _must_catch_up(self) -> bool:
        state = self._store.state
        if evidence.is_behind(state, self._witnesses()):
            return True
        # The cluster is named only when a server could have told its name.
        seen = (probe.observation().facts for probe in self._monitor.probes.values())
        return not state.cluster and any(facts and not facts.loading for facts in seen)

    def _witnesses(self) -> list[Witness]:
        state = self._store.state
        proxies = [
            Witness(f"proxy {link.name}", theirs, None, link.may_change)
            for link in self._proxies.links.values()
            if (theirs := link.hello.topology)
        ]
        return proxies + [
            Witness(f"server {address}", mark.stamp.topology, mark.stamp)
            for address, probe in self._monitor.probes.items()
            if (mark := probe.mark) and state.cluster in ("", mark.stamp.cluster)
        ]
