"""Finding the keys of some slots on a server, in either layout."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Collection
from itertools import compress
from typing import NamedTuple

from msgspec.structs import replace

from core.cluster.layout import Layout
from core.cluster.pins import Pins
from core.cluster.placement import placement_for
from core.cluster.slots import is_reserved
from core.cluster.topology import Topology
from core.protocol.resp import parse_keyspace
from workers.control.servers.connection import Server

PAGE_KEYS = 1000


class Page(NamedTuple):
    database: int
    keys: list[bytes]  # of the slots asked for
    slots: list[int]  # of those keys
    scanned: int  # all that were looked at
    cursor: bytes  # where the next page of its database begins

    @property
    def is_last(self) -> bool:
        return self.cursor == b"0"


async def occupied(server: Server, layout: Layout, slots: Collection[int]) -> dict[int, int]:
    """The databases that may hold keys of `slots`, with their sizes."""
    sizes = parse_keyspace(await server.info("keyspace"))
    return {
        database: counts["keys"]
        for database, counts in sorted(sizes.items())
        if layout.has_client_databases or database in slots
    }


async def pages(
    server: Server, topology: Topology, slots: Collection[int], start: tuple[int, bytes] = (0, b"0")
) -> AsyncIterator[Page]:
    """From the database and the cursor in `start`."""
    layout, wanted = topology.layout, frozenset(slots)
    for database in await occupied(server, layout, wanted):
        cursor = start[1] if database == start[0] else b"0"
        while database >= start[0]:
            # If the SELECT fails, that is raised, and a SCAN elsewhere has done no harm.
            scan = ("SCAN", cursor, "COUNT", PAGE_KEYS)
            _, (cursor, found) = await server.pipeline([("SELECT", database), scan])
            keys = [key for key in found if not is_reserved(key)]
            # A script may have put a key into another slot's database, where only it finds the key.
            its_slots = [database] * len(keys)
            if layout.has_client_databases:
                its_slots = list(map(topology.placement(database).slot, keys))
                chosen = list(map(wanted.__contains__, its_slots))
                keys, its_slots = list(compress(keys, chosen)), list(compress(its_slots, chosen))
            yield Page(database, keys, its_slots, len(found), cursor)
            if cursor == b"0":
                break


async def repinned_pages(
    server: Server, topology: Topology, before: Pins, after: Pins, target: str
) -> AsyncIterator[Page]:
    """The keys that are here under one set of pins, and go to `target` under another.

    Their slots are those that they go to.
    """
    ours, theirs = topology.slots_using(server.address), set(topology.slots_using(target))
    async for page in pages(server, replace(topology, pins=before), ours):
        selected = topology.layout.client_database(page.database)
        old, new = placement_for(before, selected), placement_for(after, selected)
        moving = {
            key: slot
            for key, here in zip(page.keys, page.slots, strict=True)
            if (slot := new.slot(key)) != here and slot in theirs and old.slot(key) == here
        }
        yield page._replace(keys=list(moving), slots=list(moving.values()))


async def read_ahead(source: AsyncIterator[Page]) -> AsyncGenerator[Page, None]:
    """The same pages, each fetched while the one before is being worked on."""
    coming = asyncio.ensure_future(anext(source, None))
    try:
        while (page := await coming) is not None:
            coming = asyncio.ensure_future(anext(source, None))
            yield page
    finally:
        coming.cancel()
        await asyncio.gather(coming, return_exceptions=True)


async def any_key(server: Server, topology: Topology, slots: Collection[int]) -> bytes | None:
    async for page in pages(server, topology, slots):
        if page.keys:
            return page.keys[0]
    return None
