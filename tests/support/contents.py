"""Keys of every type, and what a keyspace holds as a client sees it."""

from tests.support import resp

YEAR_2200 = 7258118400

EVERY_TYPE = [
    ("SET", "string", "text"),
    ("SET", b"binary \x00\xff\r\n", bytes(range(256))),
    ("SET", "", "the empty name"),
    ("SET", "number", 42),
    ("SET", "expiring", "v", "EXAT", YEAR_2200),
    ("SETBIT", "bitmap", 1000, 1),
    ("PFADD", "hyperloglog", *range(100)),
    ("GEOADD", "geo", 13.36, 38.11, "Palermo", 15.08, 37.5, "Catania"),
    ("RPUSH", "list", "b", "a", "b", ""),
    ("EXPIREAT", "list", YEAR_2200),
    ("RPUSH", "long:list", *range(1200)),
    ("SADD", "set", "a", "b"),
    ("SADD", "long:set", *range(600)),
    ("ZADD", "zset", 0.1, "a", "-inf", "b", 1e300, "c"),
    ("ZADD", "long:zset", *range(1100)),
    ("HSET", "hash", "a", 1, "b", ""),
    ("HSET", "long:hash", *range(1100)),
    *(("XADD", "stream", f"{n}-1", "field", n) for n in range(1, 6)),
    ("XGROUP", "CREATE", "stream", "readers", 0),
    ("XREADGROUP", "GROUP", "readers", "ann", "COUNT", 3, "STREAMS", "stream", ">"),
    ("XDEL", "stream", "2-1", "5-1"),  # one that is pending, and the newest
    ("XGROUP", "CREATE", "empty:stream", "readers", 0, "MKSTREAM"),
]
LIBRARY = "#!lua name=greetings\nredis.register_function('hello', function() return 'hi' end)"


def write_every_type(client):
    for reply in client.pipeline([*EVERY_TYPE, ("FUNCTION", "LOAD", LIBRARY)]):
        resp.decode(reply)


def contents(service, database=0):
    """Of a server or a proxy: each key's type, value, and whether it expires."""
    with service.connect() as client:
        client.value("SELECT", database)
        cursor, keys = None, []
        while cursor != b"0":
            cursor, found = client.value("SCAN", cursor or 0, "COUNT", 10_000)
            keys += found
        kinds = _values(client, (("TYPE", key) for key in keys))
        reads = (_READERS[kind] for kind in kinds)
        values = _values(client, (read(key) for (read, _), key in zip(reads, keys, strict=True)))
        lifetimes = _values(client, (("TTL", key) for key in keys))
    return {
        key: (kind, _READERS[kind][1](value), lifetime > 0)
        for key, kind, value, lifetime in zip(keys, kinds, values, lifetimes, strict=True)
    }


def _values(client, commands):
    return [resp.decode(reply) for reply in client.pipeline(commands)]


def _stream(reply):
    stream = resp.as_dict(reply)
    groups = {
        group[b"name"]: (group[b"last-delivered-id"], [entry[:2] for entry in group[b"pending"]])
        for group in map(resp.as_dict, stream[b"groups"])
    }
    return stream[b"entries"], stream[b"last-generated-id"], groups


_READERS = {
    b"string": (lambda key: ("GET", key), bytes),
    b"list": (lambda key: ("LRANGE", key, 0, -1), list),
    b"set": (lambda key: ("SMEMBERS", key), set),
    b"hash": (lambda key: ("HGETALL", key), resp.as_dict),
    b"zset": (
        lambda key: ("ZRANGE", key, 0, -1, "WITHSCORES"),
        lambda pairs: {member: float(score) for member, score in resp.as_dict(pairs).items()},
    ),
    b"stream": (lambda key: ("XINFO", "STREAM", key, "FULL", "COUNT", 0), _stream),
}
