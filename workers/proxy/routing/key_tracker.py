"""Tells blocked clients when a key may have changed, without taking anything from it.

A connection can block only on keys of one database. For keys in several, the servers' client
tracking stands in: after a read, it reports the key's next change.
"""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager

from core.protocol.resp import ReplyError, decode, pack
from workers.proxy.routing.router import Router
from workers.proxy.routing.tracking import start_tracking
from workers.proxy.runtime.tasks import Future, Task
from workers.proxy.servers.link import Link


class Waiter:
    def __init__(self, keys: Iterable[bytes], rivalry: Hashable) -> None:
        self.keys = list(dict.fromkeys(keys))
        # Of those that take from the same supply, only the first in line needs to look.
        self.rivalry = rivalry  # None for one that only reads
        self.woken: Future[None] = Future()


class KeyTracker:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._links: dict[str, Future[Link]] = {}
        self._lines: dict[bytes, dict[Waiter, None]] = {}

    @contextmanager
    def in_line(self, waiter: Waiter) -> Iterator[None]:
        for key in waiter.keys:
            self._lines.setdefault(key, {})[waiter] = None
        try:
            yield
        finally:
            for key in waiter.keys:
                del self._lines[key][waiter]
                if not self._lines[key]:
                    del self._lines[key]
                if waiter.rivalry is not None:  # there may be more for the next in line
                    self._wake(key)

    async def arm(self, waiter: Waiter, selected: int) -> None:
        """Once this returns, any change of the waiter's keys wakes it."""
        waiter.woken = Future()
        by_master: dict[str, list[bytes]] = {}
        for key in waiter.keys:
            by_master.setdefault(self._router.slot_of(key, selected).master, []).append(key)
        for address in self._links.keys() - self._router.servers:
            Task(self._router.dialer.loop, _close(self._links.pop(address)))
        for address, keys in by_master.items():
            if address not in self._links:
                self._links[address] = Task(self._router.dialer.loop, self._open(address))
            link = await self._links[address]
            answer = link.ask(pack("EXISTS", *keys))  # tracking goes by name, in any database
            decode(await link.within(self._router.dialer.timeout, answer))

    async def _open(self, address: str) -> Link:
        try:
            link = await self._router.dialer.open_link(address, 3, 0)
        except ReplyError:
            self._links.pop(address, None)
            raise
        # If the server refuses, waiters still look now and then.
        start_tracking(link, self._on_change, self._on_loss)
        return link

    def _on_loss(self, address: str) -> None:
        opened = self._links.get(address)
        if opened is not None and opened.done and opened.result().closed:
            del self._links[address]
        for key in self._lines:
            self._wake(key)

    def _on_change(self, keys: list[bytes] | None) -> None:
        for key in self._lines if keys is None else keys:
            self._wake(key)

    def _wake(self, key: bytes) -> None:
        served: set[Hashable] = set()
        for waiter in self._lines.get(key, ()):
            if waiter.rivalry is None or waiter.rivalry not in served:
                waiter.woken.resolve(None)
            served.add(waiter.rivalry)


async def _close(opening: Future[Link]) -> None:
    (await opening).close("is no longer a master")
