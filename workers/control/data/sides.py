"""A set of servers that together hold a keyspace: the cluster, another Redis, or a backup."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from typing import NamedTuple, Self

from core.resp import ReplyError
from core.slots import key_slot
from core.topology import Topology, by_slot
from workers.control.cluster import Cluster
from workers.control.data import values
from workers.control.data.values import Depth, Location, Value, Words
from workers.control.errors import Refused
from workers.control.keyscan import Page, occupied, pages
from workers.control.servers import Server

PATIENCE_SECONDS = 60.0  # for a big value


class Key(NamedTuple):
    """As clients know it."""

    name: bytes
    database: int
    slot: int


class Side:
    def __init__(self, topology: Topology, connect: Callable[[str], Server]) -> None:
        self.topology = topology
        self._connect = connect
        self._masters = [master for master, _ in by_slot(topology.ranges)]
        self._servers: dict[str, Server] = {}
        self._readable: Depth = "dump"  # until a destination refuses one

    @classmethod
    def of(cls, cluster: Cluster, topology: Topology) -> Self:
        return cls(topology, lambda address: cluster.connect(address, PATIENCE_SECONDS))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._servers.values():
            server.close()

    def server(self, address: str) -> Server:
        if address not in self._servers:
            self._servers[address] = self._connect(address)
        return self._servers[address]

    async def sizes(self, master: str) -> dict[int, int]:
        slots = self.topology.slots_using(master)
        return await occupied(self.server(master), self.topology.layout, slots)

    async def size(self) -> int:
        return sum([sum((await self.sizes(master)).values()) for master in self.topology.masters])

    async def pages(
        self, master: str, start: tuple[int, bytes] = (0, b"0")
    ) -> AsyncIterator[tuple[list[Key], Page]]:
        layout, slots = self.topology.layout, self.topology.slots_using(master)
        async for page in pages(self.server(master), layout, slots, start):
            database = layout.client_database(page.database)
            # A script may have put a key into another slot's database, where only it finds the key.
            slot_of = key_slot if layout.has_client_databases else lambda _, at=page.database: at
            yield [Key(name, database, slot_of(name)) for name in page.keys], page

    def can_hold(self, key: Key) -> bool:
        if self.topology.layout.has_client_databases:
            return key.slot == key_slot(key.name)
        return key.database == 0

    async def read(self, keys: Sequence[Key], depth: Depth) -> AsyncIterator[dict[Key, Value]]:
        """In batches of a few megabytes."""
        for master, share in self._by_master(keys).items():
            while share:
                locations = [self._locate(key) for key in share]
                found = await values.read_some(self.server(master), locations, depth)
                yield dict(zip(share, found, strict=False))
                share = share[len(found) :]

    async def facts(self, keys: Sequence[Key]) -> dict[Key, Value]:
        return {
            key: value async for batch in self.read(keys, "facts") for key, value in batch.items()
        }

    async def copy_to(self, other: "Side", keys: Sequence[Key]) -> None:
        """Make the keys there as they are here, which may be absent."""
        try:
            async for batch in self.read(keys, self._readable):
                await other._write(batch, self._readable)
        except ReplyError as error:
            if self._readable == "contents" or not values.is_version_clash(error):
                raise
            self._readable = "contents"
            await self.copy_to(other, keys)

    async def copy_functions_to(self, other: "Side") -> None:
        source = self.server(self.topology.masters[0])
        (libraries,) = await source.pipeline([("FUNCTION", "LIST", "WITHCODE")], strict=False)
        for library in libraries if isinstance(libraries, list) else ():  # Redis 6 has none
            code = library[library.index(b"library_code") + 1]
            for master in other.topology.masters:
                await other.server(master).call("FUNCTION", "LOAD", "REPLACE", code)

    async def _write(self, batch: dict[Key, Value], depth: Depth) -> None:
        for master, share in self._by_master(batch).items():
            commands: list[tuple[int, Words]] = [
                (self._locate(key)[0], command)
                for key in share
                for command in values.recreate(key.name, batch[key], depth)
            ]
            await values.run(self.server(master), commands)

    def _locate(self, key: Key) -> Location:
        return self.topology.layout.database(key.slot, key.database), key.name

    def _by_master(self, keys: Iterable[Key]) -> dict[str, list[Key]]:
        shares: dict[str, list[Key]] = {}
        for key in keys:
            shares.setdefault(self._masters[key.slot], []).append(key)
        return shares


def settled(cluster: Cluster, since: Topology | None = None) -> Topology:
    """The present routes. Refuses if keys are moving, or may have moved `since`."""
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
