"""Keys that are just big enough to go in pieces, and all that a server says of a key."""

from tests.support import resp
from tests.support.contents import contents
from tests.support.tools import embedded_server, require_older_server

_PAD = "x" * 150


def _stream(key):
    yield from (("XADD", key, f"{n}-1", "field", _PAD * 6) for n in range(1, 1501))
    for group, count in (("slow", 700), ("fast", 1400)):
        yield ("XGROUP", "CREATE", key, group, 0)
        yield ("XREADGROUP", "GROUP", group, "ann", "COUNT", count, "STREAMS", key, ">")
    yield ("XDEL", key, "1-1", "650-1", "1300-1", "1500-1")


def _pairs(pair):
    return (word for number in range(8000) for word in pair(number))


BIG_KEYS = {
    "string": lambda key: [("SET", key, bytes(range(251)) * 6000)],
    "list": lambda key: [("RPUSH", key, *_pairs(lambda n: [f"{n}{_PAD}"]))],
    "set": lambda key: [("SADD", key, *_pairs(lambda n: [f"{n}{_PAD}"]))],
    "zset": lambda key: [("ZADD", key, *_pairs(lambda n: (repr(n / 7), f"{n}{_PAD}")))],
    "hash": lambda key: [("HSET", key, *_pairs(lambda n: (n, _PAD)))],
    "stream": lambda key: list(_stream(key)),
}


def with_field_ttls(lab):
    """A server of the newest RDB format."""
    return lab.server(binary=embedded_server())


def without_field_ttls(lab):
    return lab.server(binary=require_older_server())


def exactly(service, database=0):
    """Like `contents`, with the fields' TTLs and the streams' counts and consumers."""
    with service.connect() as client:
        client.value("SELECT", database)
        return {
            key: ((kind, value, _details(client, key, kind, value)), expires)
            for key, (kind, value, expires) in contents(service, database).items()
        }


def _details(client, key, kind, value):
    if kind == b"hash":
        fields = sorted(value)
        reply = client.call("HPEXPIRETIME", key, "FIELDS", len(fields), *fields)
        return [-1] * len(fields) if reply.startswith(b"-") else resp.decode(reply)
    if kind != b"stream":
        return None
    stream = resp.as_dict(client.value("XINFO", "STREAM", key, "FULL", "COUNT", 0))
    groups = [
        (
            group[b"entries-read"],
            [deliveries for *_, deliveries in group[b"pending"]],
            [resp.as_dict(consumer)[b"name"] for consumer in group[b"consumers"]],
        )
        for group in map(resp.as_dict, stream[b"groups"])
    ]
    return stream[b"entries-added"], stream[b"max-deleted-entry-id"], groups
