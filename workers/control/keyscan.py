"""Finding the keys of some slots on a server, in either layout."""

from collections.abc import AsyncIterator, Collection
from typing import NamedTuple

from core.key_move import BATCH_KEYS, in_database
from core.layout import Layout
from core.resp import parse_keyspace
from core.slots import is_reserved, key_slot
from workers.control.servers import Server


class Page(NamedTuple):
    database: int
    keys: list[bytes]  # of the slots asked for
    scanned: int  # all that were looked at
    is_last: bool  # of its database


async def occupied(server: Server, layout: Layout, slots: Collection[int]) -> dict[int, int]:
    """The databases that may hold keys of `slots`, with their sizes."""
    sizes = parse_keyspace(await server.info("keyspace"))
    return {
        database: counts["keys"]
        for database, counts in sorted(sizes.items())
        if layout.has_client_databases or database in slots
    }


async def pages(server: Server, layout: Layout, slots: Collection[int]) -> AsyncIterator[Page]:
    wanted = frozenset(slots)
    for database in await occupied(server, layout, wanted):
        cursor = b"0"
        while True:
            cursor, found = await server.call(
                *in_database(database, "SCAN", cursor, "COUNT", BATCH_KEYS)
            )
            keys = [key for key in found if not is_reserved(key)]
            if layout.has_client_databases:
                keys = [key for key in keys if key_slot(key) in wanted]
            yield Page(database, keys, len(found), cursor == b"0")
            if cursor == b"0":
                break


async def any_key(server: Server, layout: Layout, slots: Collection[int]) -> bytes | None:
    async for page in pages(server, layout, slots):
        if page.keys:
            return page.keys[0]
    return None
