"""Migrate-on-touch: brings the keys that requests are about to use to their slot's new master."""

from collections.abc import Callable, Iterable

from core.key_move import BATCH_KEYS, KeyMove, in_database
from core.resp import ReplyError, glob_escaped
from core.slots import hash_tag, is_reserved, key_slot
from workers.proxy.router import Router
from workers.proxy.slot import Slot
from workers.proxy.tasks import Future, Task

_Way = tuple[str, str, int]  # source, target, database
_MAX_FAMILIES = 100_000


class Mover:
    def __init__(self, router: Router, on_long: Callable[[list[str], float], None]) -> None:
        """`on_long` hears which servers a big key will keep from answering, and for how long."""
        self._on_long = on_long
        self._router = router
        self._gathering: dict[_Way, tuple[list[bytes], Future[None]]] = {}
        self._running: set[_Way] = set()
        self._families: dict[tuple[_Way, bytes], Future[None]] = {}

    def forget(self) -> None:
        """The routes have changed, and with them what is known to have moved."""
        self._families.clear()

    def fetch(self, slot: Slot, database: int, keys: Iterable[bytes]) -> Future[None]:
        """Keys asked for while a batch is under way go together in the next."""
        way = (slot.source, slot.master, database)
        if way not in self._gathering:
            self._gathering[way] = ([], Future())
        if way not in self._running:
            self._running.add(way)
            Task(self._router.dialer.loop, self._run_batches(way))
        batch, fetched = self._gathering[way]
        batch.extend(keys)
        return fetched

    def fetch_family(self, slot: Slot, database: int, key: bytes) -> set[Future[None]]:
        """What a script or a SORT pattern may reach from `key`: its database, or its hash tag."""
        if not self._router.layout.has_client_databases:
            return {self._fetch_matching(slot, database, b"*")}
        if (tag := hash_tag(key)) is None:
            return set()
        pattern = b"*{%b}*" % glob_escaped(tag)
        return {self._fetch_matching(slot, database, pattern), self.fetch(slot, database, [tag])}

    def _fetch_matching(self, slot: Slot, database: int, pattern: bytes) -> Future[None]:
        family = ((slot.source, slot.master, database), pattern)
        if family not in self._families:
            if len(self._families) >= _MAX_FAMILIES:
                self.forget()
            moving = self._move_family(*family, slot.number)
            self._families[family] = Task(self._router.dialer.loop, moving)
        return self._families[family]

    async def _run_batches(self, way: _Way) -> None:
        while way in self._gathering:
            keys, fetched = self._gathering.pop(way)
            try:
                await Task(self._router.dialer.loop, self._key_move(way).move(way[2], keys))
                fetched.resolve(None)
            except ReplyError as error:
                fetched.fail(error)
        self._running.remove(way)

    async def _move_family(self, way: _Way, pattern: bytes, slot: int) -> None:
        """The source gains no new keys of the slot, so once is enough."""
        move, database, cursor = self._key_move(way), way[2], b"0"
        try:
            while True:
                scan = ("SCAN", cursor, "MATCH", pattern, "COUNT", 10 * BATCH_KEYS)
                cursor, keys = await move.source(*in_database(database, *scan))
                if pattern != b"*":
                    keys = [key for key in keys if key_slot(key) == slot]
                await move.move(database, [key for key in keys if not is_reserved(key)])
                if cursor == b"0":
                    return
        except ReplyError:
            self._families.pop((way, pattern), None)
            raise

    def _key_move(self, way: _Way) -> KeyMove:
        source, target, _ = way
        router = self._router
        return KeyMove(
            source=router.tools(source).call,
            target=router.tools(target, "wait").call,
            target_address=target,
            target_has_replicas=bool(router.topology.replicas.get(target)),
            password=router.dialer.password,
            on_long=lambda seconds: self._on_long([source, target], seconds),
            user=router.topology.login(source, target),
        )
