"""Migrate-on-touch: brings the keys that requests are about to use to their slot's new master."""

from collections.abc import Callable, Coroutine
from typing import Any, Generic, NamedTuple, TypeVar

from core.cluster.key_move import KeyMove
from core.cluster.pins import changed_pin
from core.cluster.placement import placement_for
from core.cluster.replica_wait import Caller
from core.cluster.slots import hash_tag, is_reserved
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError, glob_escaped, pack, parse_info, parse_keyspace
from workers.proxy.routing.big_keys import BigKeys
from workers.proxy.routing.router import Router
from workers.proxy.routing.ways import BigKey, Way
from workers.proxy.runtime.loop import Loop
from workers.proxy.runtime.tasks import Future, Task

_MAX_FAMILIES = 100_000
_SCAN_COUNT = 5000
_NO_DATABASE = b" is out of range"  # in the error of a SELECT

K = TypeVar("K")
T = TypeVar("T")
Fetch = Future[list[BigKey]]  # done when all have moved but these


class _Scan(NamedTuple):
    source: str
    database: int | None  # None is each that has keys


_Family = bytes | int  # the keys with a hash tag, or all that are to come to or leave a slot


def way_of(router: Router, key: bytes, selected: int) -> Way | None:
    """None unless the key may have to move."""
    slot = former = router.slot_of(key, selected)
    if not slot.is_filling:
        return None
    if (pins := router.topology.former_pins) is not None:
        former = router.slots[placement_for(pins, selected).slot(key)]
    database, to = (router.layout.database(each.number, selected) for each in (former, slot))
    way = Way(slot.source or former.master, slot.master, database, to)
    return None if (way.source, database) == (way.target, to) else way


class _Batches(Generic[K, T]):
    """One batch at a time for each kind. What is asked for meanwhile goes together in the next."""

    def __init__(
        self, loop: Loop, run: Callable[[K, list[T]], Coroutine[Any, Any, list[BigKey]]]
    ) -> None:
        self._loop = loop
        self._run = run
        self._gathering: dict[K, tuple[list[T], Fetch]] = {}
        self._running: set[K] = set()

    def add(self, kind: K, item: T) -> Fetch:
        if kind not in self._gathering:
            self._gathering[kind] = ([], Future())
        if kind not in self._running:
            self._running.add(kind)
            Task(self._loop, self._run_all(kind))
        batch, done = self._gathering[kind]
        batch.append(item)
        return done

    async def _run_all(self, kind: K) -> None:
        while kind in self._gathering:
            items, done = self._gathering.pop(kind)
            try:
                done.resolve(await Task(self._loop, self._run(kind, items)))
            except ReplyError as error:
                done.fail(error)
        self._running.remove(kind)


class Mover:
    def __init__(self, router: Router, on_long: Callable[[list[str], float], None]) -> None:
        """`on_long` hears which servers a big key will keep from answering, and for how long."""
        self._on_long = on_long
        self._router = router
        self._keys = _Batches(router.dialer.loop, self._move_keys)
        self._scans = _Batches(router.dialer.loop, self._move_families)
        self._families: dict[tuple[_Scan, _Family], Fetch] = {}
        self.big_keys = BigKeys(router, self._key_move)

    def forget(self) -> None:
        """The routes have changed, and with them what is known to have moved."""
        self._families.clear()

    def fetch(self, key: bytes, selected: int) -> set[Fetch]:
        if (way := way_of(self._router, key, selected)) is None:
            return set()
        return {self._keys.add(way, key).then(lambda left: [big for big in left if big.key == key])}

    def fetch_family(self, key: bytes, selected: int) -> set[Fetch]:
        """What a script or a SORT pattern may reach from `key`: its pin, tag or database."""
        router, tag = self._router, hash_tag(key)
        topology, slot = router.topology, router.slot_of(key, selected)
        if not slot.is_filling:
            return set()
        is_flat = topology.layout.has_client_databases
        if (former := topology.former_pins) is not None:
            pin, gains = changed_pin(former, topology.pins)
            if pin.slot not in (slot.number, placement_for(former, selected).slot(key)):
                return set() if tag is None else self.fetch(tag, selected)
            database = (
                None if gains and not is_flat else topology.layout.database(pin.slot, selected)
            )
            return {self._once(_Scan(source, database), pin.slot) for source, _ in topology.ways}
        scan = _Scan(slot.source, topology.layout.database(slot.number, selected))
        if not is_flat or any(pin.slot == slot.number for pin in router.placement(selected).pins):
            return {self._once(scan, slot.number)}
        return set() if tag is None else {self._once(scan, tag), *self.fetch(tag, selected)}

    def _once(self, scan: _Scan, family: _Family) -> Fetch:
        """The source gains no new keys of the family, so once is enough."""
        if (scan, family) not in self._families:
            if len(self._families) >= _MAX_FAMILIES:
                self.forget()
            self._families[scan, family] = self._scans.add(scan, family).then(
                lambda left: [big for big in left if self._is_in(family, big)]
            )
        return self._families[scan, family]

    def _is_in(self, family: _Family, big: BigKey) -> bool:
        router = self._router
        if isinstance(family, bytes):
            return hash_tag(big.key) == family
        if router.topology.former_pins is not None or not router.layout.has_client_databases:
            return True
        return router.slot_of(big.key, big.way.to).number == family

    async def _move_keys(self, way: Way, keys: list[bytes]) -> list[BigKey]:
        try:
            moved = await self._key_move(way).move(way.database, keys, way.to)
        except ReplyError as error:
            if _NO_DATABASE not in error.reply or await self._source_has_database(way):
                raise
            return []
        return [BigKey(way, key, self._router.topology.pins_since) for key in moved.big]

    async def _source_has_database(self, way: Way) -> bool:
        """MOVE and COPY may name one that does not exist. The master then gives Redis' error."""
        question = pack(*in_database(way.database, "PING"))
        return _NO_DATABASE not in await self._router.admin_backend(way.source).ask(question)

    async def _move_families(self, scan: _Scan, families: list[_Family]) -> list[BigKey]:
        """A scan reads a whole database, so one serves all the families that are waiting."""
        source = self._router.admin_backend(scan.source).call
        left: list[BigKey] = []
        try:
            if scan.database is None:
                databases = list(parse_keyspace(parse_info(await source("INFO", "keyspace"))))
            for database in databases if scan.database is None else [scan.database]:
                cursor = None
                while cursor != b"0":
                    page = ("SCAN", cursor or 0, "MATCH", _pattern(families), "COUNT", _SCAN_COUNT)
                    cursor, keys = await source(*in_database(database, *page))
                    for way, some in self._ways(scan.source, database, keys, set(families)).items():
                        left += await self._move_keys(way, some)
        except ReplyError:
            for family in families:
                self._families.pop((scan, family), None)
            raise
        return left

    def _ways(
        self, source: str, database: int, keys: list[bytes], families: set[_Family]
    ) -> dict[Way, list[bytes]]:
        """Of the keys that a scan has found, those of the families."""
        router, ways = self._router, dict[Way, list[bytes]]()
        keys = [key for key in keys if not is_reserved(key)]
        is_repinning = router.topology.former_pins is not None
        if not (is_repinning or router.layout.has_client_databases):  # with what scripts left there
            return {Way(source, router.slots[database].master, database, database): keys}
        selected = router.layout.client_database(database)
        slot_of = router.placement(selected).slot
        for key in keys:
            if is_repinning or slot_of(key) in families or hash_tag(key) in families:
                way = way_of(router, key, selected)
                if way is not None and (way.source, way.database) == (source, database):
                    ways.setdefault(way, []).append(key)
        return ways

    def _key_move(self, way: Way, purpose: str = "") -> KeyMove:
        """With a `purpose` it has links of its own."""
        source, target = way.source, way.target
        router = self._router
        # A batch may have waited through a failover. The routes have no replicas to await for a
        # deposed target, and no user to bar for a deposed source.
        if (source, target) not in router.topology.ways:
            raise ReplyError(f"ERR keys no longer move from {source} to {target}")
        return KeyMove(
            source=router.admin_backend(source, purpose or "tools").call,
            target=router.admin_backend(target, purpose or "wait").call,
            target_address=target,
            target_replicas=replicas_of(router, target),
            password=router.dialer.password,
            on_long=lambda seconds: self._on_long([source, target], seconds),
            user=router.topology.login(source, target),
            is_within_server=source == target,
            in_pieces=router.topology.in_pieces,
        )


def replicas_of(router: Router, master: str) -> dict[str, Caller]:
    """Those that may take over."""
    names = router.topology.replicas.get(master, ())
    return {name: router.admin_backend(name, "replica").call for name in names}


def _pattern(families: list[_Family]) -> bytes:
    tags = [family for family in families if isinstance(family, bytes)]
    if len(tags) < len(families):
        return b"*"
    return b"*{%b}*" % (b"*" if len(set(tags)) > 1 else glob_escaped(tags[0]))
