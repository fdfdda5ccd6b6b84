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
        self._scans: dict[_Place, Task[None]] = {}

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

    async def refresh(self, masters: list[str], database: int) -> bool:
        """Whether it had anything to count. What it has seen on other masters is forgotten."""
        counts = self._counts.items()
        self._counts = {p: c for p, c in counts if p[0] in masters or p[1] != database}
        due = [place for master in masters if self._is_due(place := (master, database))]
        for place in (place for place in due if place not in self._scans):
            self._scans[place] = Task(self._loop, self._scan(place))
        for scan in [self._scans[place] for place in due if place in self._scans]:
            await scan
        return bool(due)

    def _is_due(self, place: _Place) -> bool:
        count = self._counts.get(place)
        if count is None:
            return False
        return count.until <= self._loop.now or count.route_changes != self._router.changes

    async def _scan(self, place: _Place) -> None:
        (master, database), began, changes = place, self._loop.now, self._router.changes
        server, cursor, total, last = self._router.admin_backend(master), None, 0, set[bytes]()
        try:
            while cursor != b"0":
                page = ("SCAN", cursor or 0, "COUNT", _PAGE_KEYS)
                cursor, keys = await server.call(*in_database(database, *page))
                fresh = {key for key in keys if not is_reserved(key)} - last  # SCAN may repeat
                total += len(fresh) - len(self.owned(master, fresh, database))
                last = set(keys)
        finally:
            del self._scans[place]
        self._counts[place] = _Count(total, began + (self._loop.now - began) * _LASTS, changes)
        if not total:
            del self._counts[place]
