"""Values that a command between groups has taken from a key, and that only their master has."""

import msgspec

from core.cluster.journal import JOURNAL
from core.cluster.pieces import shown_key
from core.cluster.replica_wait import Caller
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError


async def require_no_open_move(master: Caller, address: str) -> None:
    """Before the master leaves the cluster, after which no proxy reads its journal."""
    for field in await master(*in_database(0, "HKEYS", JOURNAL)):
        kind = field.partition(b":")[0]
        if kind in (b"label", b"parked") and (
            value := await master(*in_database(0, "HGET", JOURNAL, field))
        ):
            source, destination = map(shown_key, _keys(kind, value))
            raise ReplyError(
                f"ERR {address} holds a value on its way from {source} to {destination}; if both"
                " have been written since, delete or rename one of them"
            )


def _keys(kind: bytes, value: bytes) -> list[bytes]:
    """The records are those of cross_group_move.py and big_move.py in the proxy."""
    if kind == b"label":
        return list(msgspec.msgpack.decode(value.split(b" ", 1)[1])[2][1:3])
    return list(msgspec.msgpack.decode(value.split(b" ", 4)[4])[3:5])
