"""Whether keys may move in pieces, and whether a target of another version can hold them."""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from core.cluster.pieces import has_field_ttls, read_pieces, read_small, shown_key
from core.cluster.pins import Pins
from core.cluster.scratch import has_expiring_fields
from core.cluster.topology import COPYING_FORMAT
from core.cluster.transfers import Transfer
from core.messages.topics import Topic
from core.protocol.resp import parse_keyspace
from workers.control.cluster.context import Cluster
from workers.control.errors import Refused
from workers.control.servers.connection import Server
from workers.control.servers.keyscan import pages, repinned_pages
from workers.control.state import State

_ASK_SECONDS = 0.5
_EXPIRING_FIELDS = ("subexpiry", "keys_with_volatile_items")  # as Redis and Valkey count them


async def all_know_pieces(cluster: Cluster) -> bool:
    """A mover of an older release would send a key whole while another copies it in pieces."""
    if cluster.store.why_not_format(COPYING_FORMAT) or not cluster.proxies.all_read(COPYING_FORMAT):
        return False
    answers = await cluster.proxies.ask_all(Topic.KNOWS_PIECES, None, _ASK_SECONDS)
    return all(answers.get(name) for name in cluster.state.proxies)


def moving_in_pieces(state: State, in_pieces: bool) -> State:
    """Only for the change that begins a move: no mover may be at work by the other rule."""
    return replace(state, topology=replace(state.topology, in_pieces=in_pieces))


async def check_field_ttls(cluster: Cluster, transfer: Transfer, pins: Pins | None = None) -> None:
    """Of the transfer's slots, or of the keys that move if `pins` replace the present ones."""
    topology = cluster.state.topology
    with cluster.connect(transfer.source) as source, cluster.connect(transfer.target) as target:
        if await has_field_ttls(target.call):
            return
        counts = parse_keyspace(await source.info("keyspace"))
        suspects = {n for n, each in counts.items() if any(map(each.get, _EXPIRING_FIELDS))}
        if not suspects:
            return
        if pins is None:
            found = pages(source, topology, transfer.slots)
        else:
            found = repinned_pages(source, topology, topology.pins, pins, transfer.target)
        async for page in found:
            keys = page.keys if page.database in suspects else []
            async for key in _with_expiring_fields(source, page.database, keys):
                raise Refused(
                    f"the hash {shown_key(key)} on {transfer.source} has fields with a TTL,"
                    f" which {transfer.target} cannot hold"
                )


async def _with_expiring_fields(
    server: Server, database: int, keys: list[bytes]
) -> AsyncIterator[bytes]:
    while keys:
        values = await read_small(server.call, database, keys)
        for key, (facts, steps) in zip(keys, values, strict=False):
            if steps is None and facts.kind == b"hash":
                async for piece in read_pieces(server.call, database, key):
                    if has_expiring_fields(piece.steps):
                        yield key
            elif has_expiring_fields(steps or ()):
                yield key
        keys = keys[len(values) :]
