"""A set of servers that together hold a keyspace: the cluster, another Redis, or a backup."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import NamedTuple, Self

from core.cluster.filling import is_version_clash
from core.cluster.pieces import has_field_ttls
from core.cluster.scratch import has_expiring_fields
from core.cluster.topology import Topology, by_slot
from core.messages.report import shown
from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.errors import Refused
from workers.control.servers import values
from workers.control.servers.connection import Server
from workers.control.servers.keyscan import PAGE_KEYS, Page, occupied, pages
from workers.control.servers.libraries import (
    Libraries,
    delete_libraries,
    load_libraries,
    read_libraries,
)
from workers.control.servers.monitor import Monitor
from workers.control.servers.values import Depth, Location, Value

_BATCH_SECONDS = 10.0
_SLOWEST_BYTES_PER_SECOND = 2**20


class Key(NamedTuple):
    """As clients know it."""

    name: bytes
    database: int
    stray_slot: int | None = None  # if a script has put it into this other slot's database


class Side:
    def __init__(
        self, topology: Topology, connect: Callable[[str], Server], monitor: Monitor | None = None
    ) -> None:
        self.topology = topology
        self._monitor = monitor
        self._connect = connect
        self._masters = [master for master, _ in by_slot(topology.ranges)]
        self._servers: dict[str, Server] = {}
        self._readable: Depth = "dump"  # until a destination refuses one

    @classmethod
    def of(cls, cluster: Cluster, topology: Topology) -> Self:
        return cls(topology, cluster.connect, cluster.monitor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._servers.values():
            server.close()

    def server(self, address: str) -> Server:
        if address not in self._servers:
            self._servers[address] = self._connect(address)
            self._servers[address].timeout = _BATCH_SECONDS
        return self._servers[address]

    async def sizes(self, master: str) -> dict[int, int]:
        slots = self.topology.slots_using(master)
        return await occupied(self.server(master), self.topology.layout, slots)

    async def size(self) -> int:
        return sum([sum((await self.sizes(master)).values()) for master in self.topology.masters])

    async def pages(
        self, master: str, start: tuple[int, bytes] = (0, b"0")
    ) -> AsyncIterator[tuple[list[Key], Page]]:
        """Short pages are joined, or each of 1024 databases would cost its own round trips."""
        layout, slots = self.topology.layout, self.topology.slots_using(master)
        keys, scanned = list[Key](), 0
        async for page in pages(self.server(master), self.topology, slots, start):
            database = layout.client_database(page.database)
            slot_of = self.topology.placement(database).slot
            keys += (
                Key(name, database, None if slot == slot_of(name) else slot)
                for name, slot in zip(page.keys, page.slots, strict=True)
            )
            scanned += page.scanned
            last = page._replace(scanned=scanned)
            if scanned >= PAGE_KEYS // 2:
                yield keys, last
                keys, scanned = [], 0
        if scanned:
            yield keys, last

    def can_hold(self, key: Key) -> bool:
        if self.topology.layout.has_client_databases:
            return key.stray_slot is None
        own_slot = self.topology.placement(0).slot(key.name)  # which may have the real key
        return key.database == 0 and key.stray_slot != own_slot

    def slot(self, key: Key) -> int:
        own_slot = self.topology.placement(key.database).slot(key.name)
        return own_slot if key.stray_slot is None else key.stray_slot

    async def read(self, keys: Sequence[Key], depth: Depth) -> AsyncIterator[dict[Key, Value]]:
        """In batches of about a megabyte."""
        for master, share in self._by_master(keys).items():
            while share:
                locations = [self._locate(key) for key in share]
                found = await values.read_some(self.server(master), locations, depth, self.bearing)
                yield dict(zip(share, found, strict=False))
                share = share[len(found) :]

    async def facts(self, keys: Sequence[Key]) -> dict[Key, Value]:
        return {
            key: value async for batch in self.read(keys, "facts") for key, value in batch.items()
        }

    async def copy_to(self, other: "Side", keys: Sequence[Key]) -> list[Key]:
        """Make the keys there as they are here, which may be absent.

        Returns those that it left out, which need a `BigCopy`.
        """
        big: list[Key] = []
        try:
            async for batch in self.read(keys, self._readable):
                big += (key for key, value in batch.items() if value.is_left_out)
                await other.write({k: value for k, value in batch.items() if not value.is_left_out})
        except ReplyError as error:
            if self._readable == "steps" or not is_version_clash(error):
                raise
            self._readable = "steps"
            return await self.copy_to(other, keys)
        return big

    async def libraries(self, master: str) -> Libraries:
        return await read_libraries(self.server(master))

    async def load_libraries(self, libraries: Libraries) -> None:
        """The other Redis gets no guard, as it has every key and may soon run without a proxy."""
        mirror = self.topology.mirror
        for master in self.topology.masters:
            is_other = mirror is not None and mirror.address == master
            await load_libraries(self.server(master), libraries, not is_other)

    async def differing_libraries(self, wanted: Libraries) -> set[bytes]:
        found = [await self.libraries(master) for master in self.topology.masters]
        return {name for each in found for name, _ in each.items() ^ wanted.items()}

    async def replace_libraries(self, wanted: Libraries) -> None:
        """Those that differ go first, since a function may have changed its library."""
        for master in self.topology.masters:
            outdated = (await self.libraries(master)).items() - wanted.items()
            await delete_libraries(self.server(master), (name for name, _ in outdated))
        await self.load_libraries(wanted)

    async def write(self, batch: dict[Key, Value]) -> None:
        for master, share in self._by_master(batch).items():
            server = self.server(master)
            for key in share:
                data = batch[key].data
                expires = isinstance(data, list) and has_expiring_fields(data)
                if expires and not await has_field_ttls(server.call):
                    raise Refused(
                        f"the hash {shown(key.name)} has fields that expire, and {master} is too"
                        " old for that"
                    )
            with self.bearing(server, sum(batch[key].weight for key in share)):
                await values.write(server, {self._locate(key): batch[key] for key in share})

    def place(self, key: Key) -> tuple[Server, int]:
        """Its master, and its database there."""
        return self.server(self._masters[self.slot(key)]), self._locate(key)[0]

    @contextmanager
    def bearing(self, server: Server, weight: int) -> Iterator[None]:
        """A big value keeps its server silent for a while, which must not get it failed over."""
        monitor = self._monitor if weight > values.BATCH_WEIGHT else None
        server.timeout = _BATCH_SECONDS + weight / _SLOWEST_BYTES_PER_SECOND
        try:
            with monitor.excusing(server.address) if monitor else nullcontext():
                yield
        finally:
            server.timeout = _BATCH_SECONDS

    def _locate(self, key: Key) -> Location:
        return self.topology.layout.database(self.slot(key), key.database), key.name

    def _by_master(self, keys: Iterable[Key]) -> dict[str, list[Key]]:
        shares: dict[str, list[Key]] = {}
        for key in keys:
            shares.setdefault(self._masters[self.slot(key)], []).append(key)
        return shares


def settled(cluster: Cluster, since: Topology | None = None) -> Topology:
    """The present routes. Refuses if keys are moving, or may have moved `since`."""
    cluster.doubt.require_none()
    topology = cluster.state.topology
    if cluster.state.job is not None:
        raise Refused("a migration is under way; try again when it is over")
    if since is not None and not topology.routes_like(since):
        raise Refused("the routes or the mirror changed meanwhile; try again")
    return topology


def nearest_copy(cluster: Cluster, master: str) -> str:
    """A replica in sync if there is one, to spare the master."""
    for address in cluster.state.topology.replicas.get(master, ()):
        if (facts := cluster.monitor.observation(address).facts) and facts.link_up:
            return address
    return master
