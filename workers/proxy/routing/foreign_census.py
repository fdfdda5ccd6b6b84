"""Counts the keys of other masters' slots that a master in `flat` holds for no known reason.

They come of a restart from an old disk, a copy made by hand, or a script. Counting takes a scan,
so it is done only where one such key has been seen, and for a tenth of the time at most.
"""

from collections.abc import Iterable
from typing import NamedTuple

from core.cluster.slots import is_reserved
from core.protocol.lua import in_database
from workers.proxy.routing.owned_keys import is_owned
from workers.proxy.routing.router import Router
from workers.proxy.runtime.tasks import Task

_PAGE_KEYS = 1000
_LASTS = 10  # times as long as the scan took

_Place = tuple[str, int]  # a master, and a database


class _Count(NamedTuple):
    keys: int = 0
    until: int = 0
    route_changes: int = -1


class ForeignCensus:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._loop = router.dialer.loop
        self._counts: dict[_Place, _Count] = {}
        self._scans: dict[_Place, Task[int]] = {}

    def owned(self, master: str, keys: Iterable[bytes], selected: int) -> list[bytes]:
        """Those of a master's keys that clients may see. It takes note of any other."""
        router, keys = self._router, [key for key in keys if not is_reserved(key)]
        owned = [key for key in keys if is_owned(router, master, key, selected)]
        if len(owned) < len(keys) and router.layout.has_client_databases:
            self._counts.setdefault((master, selected), _Count())
        return owned

    def known(self, master: str, database: int) -> int:
        count = self._counts.get((master, database), _Count())
        return count.keys if count.route_changes == self._router.changes else 0

    async def count_owned(self, masters: list[str], database: int) -> dict[str, int]:
        """Of those that need a scan. What it has seen on other masters is forgotten."""
        counts = self._counts.items()
        self._counts = {p: c for p, c in counts if p[0] in masters or p[1] != database}
        due = [p for m in masters if self._is_due(p := (m, database))]
        for earlier in [self._scans[place] for place in due if place in self._scans]:
            await earlier  # it may have missed the client's last write
        for place in (place for place in due if place not in self._scans):
            self._scans[place] = Task(self._loop, self._scan(place))
        return {place[0]: await scan for place, scan in [(p, self._scans[p]) for p in due]}

    def _is_due(self, place: _Place) -> bool:
        if (count := self._counts.get(place)) is None:
            return False
        return count.until <= self._loop.now or count.route_changes != self._router.changes

    async def _scan(self, place: _Place) -> int:
        (master, database), began, changes = place, self._loop.now, self._router.changes
        server, cursor, last = self._router.admin_backend(master), None, set[bytes]()
        seen = owned = 0
        try:
            while cursor != b"0":
                page = ("SCAN", cursor or 0, "COUNT", _PAGE_KEYS)
                cursor, keys = await server.call(*in_database(database, *page))
                fresh = {key for key in keys if not is_reserved(key)} - last  # SCAN may repeat
                seen += len(fresh)
                owned += len(self.owned(master, fresh, database))
                last = set(keys)
        finally:
            del self._scans[place]
        self._counts[place] = _Count(
            seen - owned, began + (self._loop.now - began) * _LASTS, changes
        )
        if seen == owned:
            del self._counts[place]
        return owned

    def forget_counts(self, database: int) -> None:
        """While foreign keys are being dropped, no count outlasts its scan."""
        self._counts = {p: _Count() if p[1] == database else c for p, c in self._counts.items()}
