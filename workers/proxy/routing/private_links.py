"""Links that one client has to itself for a while, for whatever blocks or holds state."""

from typing import NamedTuple

from core.protocol.resp import OK
from workers.proxy.routing.router import Router
from workers.proxy.runtime.loop import SECOND
from workers.proxy.servers.link import Link

_MAX_IDLE = 64  # of each kind
_IDLE_SECONDS = 30


class Kind(NamedTuple):
    address: str
    protocol: int
    database: int  # the highest
    vet: bool = True


class PrivateLinks:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._idle: dict[Kind, list[Link]] = {}
        self._lent: dict[Link, Kind] = {}
        self._patient: set[Link] = set()
        self._leaving: set[Link] = set()
        router.dialer.loop.every(0.1, self._check)

    async def take(self, address: str, protocol: int, selected: int) -> Link:
        """It may be in any of the databases that make up `selected`."""
        kind = self._kind(address, protocol, selected)
        link = await self.find(kind)
        self._lent[link] = kind
        return link

    def adopt(self, link: Link, protocol: int, selected: int) -> None:
        """One that another worker had lent."""
        self._lent[link] = self._kind(link.address, protocol, selected)

    def be_patient(self, link: Link) -> None:
        """It is about to block, so silence is no fault."""
        self._patient.add(link)

    def give_back(self, link: Link, ending: bytes = b"") -> None:
        """`ending` is the command that clears whatever state it may still hold."""
        self._patient.discard(link)
        if not ending:
            self.keep(link, self._lent.pop(link))
            return

        def finish(reply: bytes) -> None:
            if reply != OK:
                link.close("was given up")
            self.give_back(link)

        link.ask(ending).then(finish)

    async def find(self, kind: Kind) -> Link:
        """An idle link or a new one, for a caller that looks after it by itself."""
        idle = self._idle.get(kind, [])
        while idle and idle[-1].closed:
            idle.pop()
        return idle.pop() if idle else await self._router.dialer.open_link(*kind)

    def keep(self, link: Link, kind: Kind) -> None:
        idle, link.is_bulk = self._idle.setdefault(kind, []), False
        if link.is_waiting() or len(idle) >= _MAX_IDLE or link.address not in self._router.servers:
            link.close("was given up")
        if not link.closed:
            idle.append(link)

    def _kind(self, address: str, protocol: int, selected: int) -> Kind:
        return Kind(address, protocol, self._router.layout.databases(selected)[-1])

    def _check(self) -> None:
        dialer, servers = self._router.dialer, set(self._router.servers)
        for link in self._leaving:  # a tick late, for what was about to be answered
            link.close("is no longer a master")
        self._leaving = {link for link in self._lent if link.address not in servers}
        for link in self._lent.keys() - self._patient:
            if link.is_stalled_for(dialer.timeout):
                link.time_out(dialer.timeout)
        stale = dialer.loop.now - _IDLE_SECONDS * SECOND
        for kind, idle in self._idle.items():
            while idle and (idle[0].progress_at < stale or kind.address not in servers):
                idle.pop(0).close("was given up")
