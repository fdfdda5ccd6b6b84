"""The commands that the differential test sends. To cover another, add a line.

In a template:

    (A|B)   one of them          <list>   a key that mostly holds a list, near the others or not
    [A|B]   one of them or none  <*list>  the same, in any slot
    (A)+    one to four times    $name    one of VALUES[name]
"""

from collections.abc import Callable
from dataclasses import dataclass

from tests.support.cluster import LAYOUTS
from tests.support.differential.normalise import (
    exact,
    opaque,
    timed,
    unordered,
    unordered_page,
    unordered_pairs,
)


@dataclass(frozen=True)
class Form:
    template: str
    normalise: Callable[[bytes], bytes] = exact
    layouts: tuple[str, ...] = LAYOUTS
    weight: int = 1
    may_spread: bool = True  # False where keys in several groups are refused
    may_queue: bool = True  # False where the proxy may differ inside MULTI
    may_garble: bool = True  # False where a word more or less would change data at random


# Now and then one of these is given where another is meant. A type not listed is never mixed up.
KEY_TYPES = ("string", "number", "hash", "list", "set", "zset", "hll", "geo", "stream")

# The tags that fall on each of three servers. The empty tag is slot 0.
GROUPS = ((b"k1", b""), (b"k3", b"a"), (b"user:7", b"\xff\r\n"))
TAGS = sum(GROUPS, ())

_WORDS = (b"a", b"b", b"c", b"1", b"2", b"-7", b"", b"two words", b"x\r\n$1\r\n", b"\xff\x00\xfe")

VALUES = {
    "member": _WORDS,
    "value": (*_WORDS, b"+OK\r\n", b"*2\r\n", b"v" * 300, b"0123456789" * 2000, b"\r\n" * 40000),
    "int": (0, 1, 2, 5, -1, -3, 100),
    "count": (1, 2, 3, 10),
    "float": (0, 1, 2.5, -1.25, 1e3, "3e-2"),
    "score": (0, 1, 2, 2.5, -4, "inf", "-inf"),
    "min": ("-inf", 0, "(1", 2),
    "max": ("+inf", 2, "(2.5", 100),
    "lexmin": ("-", "[a", "(b"),
    "lexmax": ("+", "[c", "(b"),
    "bit": (0, 1),
    "offset": (0, 1, 7, 64, 1000),
    "width": ("u4", "i8", "u16", "i64"),
    # No key may expire during a test, and no moment may lie near another.
    "ttl": (1_000_000, 2_000_000),
    "moment": (4_000_000_000, 4_100_000_000),
    "moment_ms": (4_000_000_000_000, 4_200_000_000_000),
    "lon": (13.361389, 15.087269, 12.5),
    "lat": (38.115556, 37.502669, 41.9),
    "radius": (1, 200, 1000),
    "id": tuple(f"{number}-1" for number in range(1, 30)),
    "next_id": tuple(f"{number}-*" for number in range(1, 30)),
    "group": ("g1", "g2"),
    "consumer": ("alice", "bob"),
    "database": (0, 1, 2, 15),
    "dump": (b"\x00\xc0\n\n\x00n\x9fWE\x0e\xaec\xbb", b"not a dump"),
    "reader": (
        "return redis.call('TYPE', KEYS[1])",
        "return {KEYS, ARGV, 1.5, false, {ok = 'fine'}, {err = 'ERR nested'}, {{}}}",
        "redis.setresp(3); return {redis.call('GET', KEYS[1]), {double = 1.5}, {map = {a = 1}}}",
        "redis.setresp(3); return {true, {big_number = '12345678901234567890'}, {set = {a = 1}}}",
        "return {verbatim_string = {format = 'txt', string = 'a\\r\\nb'}}",
        "return redis.error_reply('CUSTOM failure')",
    ),
    "writer": (
        "return redis.call('APPEND', KEYS[1], ARGV[1] or 'x')",
        "return redis.call('DEL', unpack(KEYS))",
    ),
    "announcer": ("return redis.call('PUBLISH', ARGV[1], ARGV[2])",),
    # The first is the SHA-1 of the first reader.
    "sha": ("5afb84be81de8a6b369cec37597ef66bc9f128e1", "f" * 40),
    "library": (
        "#!lua name=main\n"
        "redis.register_function('append', function(keys, args)"
        " return redis.call('APPEND', keys[#keys], args[1] or 'x') end)\n"
        "redis.register_function{function_name = 'count', flags = {'no-writes'},"
        " callback = function(keys) return redis.call('EXISTS', unpack(keys)) end}",
        "#!lua name=spare\nredis.register_function('spare', function() return 1 end)",
        "#!lua name=broken\nnot Lua",
    ),
    "seconds": (0.002, 0.002, 0.002, 0.002, -1, "soon"),
    "glob": ("*", "*list*", "x*", "{k[13]}*", "nothing"),
    "channel": ("news", "news:eu", "sport", "", b"\xff\r\n"),
    "pattern": ("*", "news*", "news:??", "[ns]*"),
}

FAMILIES = {
    "strings": [
        Form("SET <string> $value [NX|XX] [GET] [EX $ttl|PXAT $moment_ms|KEEPTTL]"),
        Form("SET <number> $int"),
        Form("(SETNX|GETSET|APPEND) <string> $value"),
        Form("(SETEX|PSETEX) <string> $ttl $value"),
        Form("(GET|GETDEL|STRLEN) <string>"),
        Form("GETEX <string> [EX $ttl|PERSIST]"),
        Form("(GETRANGE|SUBSTR) <string> $int $int"),
        Form("SETRANGE <string> $offset $member"),
        Form("(INCR|DECR) <number>"),
        Form("(INCRBY|DECRBY) <number> $int"),
        Form("INCRBYFLOAT <number> $float"),
        Form("(MSET|MSETNX) (<string> $value)+"),
        Form("MGET (<string>)+"),
        Form("LCS <number> <number> [LEN|IDX|IDX WITHMATCHLEN]"),
    ],
    "bitmaps": [
        Form("SETBIT <string> $offset $bit"),
        Form("GETBIT <string> $offset"),
        Form("BITCOUNT <string> [$int $int [BYTE|BIT]]"),
        Form("BITPOS <string> $bit [$int]"),
        Form("BITOP (AND|OR|XOR) <string> (<string>)+"),
        Form("BITOP NOT <string> <string>"),
        Form("BITFIELD <string> (GET $width $offset|OVERFLOW FAIL INCRBY $width $offset $int)+"),
        Form("BITFIELD_RO <string> GET $width $offset"),
    ],
    "hashes": [
        Form("(HSET|HMSET) <hash> ($member $value)+"),
        Form("HSETNX <hash> $member $value"),
        Form("(HGET|HEXISTS|HSTRLEN) <hash> $member"),
        Form("(HMGET|HDEL) <hash> ($member)+"),
        Form("HLEN <hash>"),
        Form("HINCRBY <hash> $member $int"),
        Form("HINCRBYFLOAT <hash> $member $float"),
        Form("HGETALL <hash>", unordered_pairs),
        Form("(HKEYS|HVALS) <hash>", unordered),
        Form("HRANDFIELD <hash> 1000 [WITHVALUES]", unordered, may_garble=False),
        Form("HSCAN <hash> 0 COUNT 1000", unordered_page, may_garble=False),
    ],
    "lists": [
        Form("(LPUSH|RPUSH) <list> ($value)+", weight=4),
        Form("(LPUSHX|RPUSHX) <list> $member"),
        Form("(LPOP|RPOP) <list> [$count]"),
        Form("LLEN <list>"),
        Form("LINDEX <list> $int"),
        Form("(LRANGE|LTRIM) <list> $int $int"),
        Form("(LSET|LREM) <list> $int $member"),
        Form("LINSERT <list> (BEFORE|AFTER) $member $value"),
        Form("LPOS <list> $member [RANK $int] [COUNT $count]"),
        Form("RPOPLPUSH <list> <list>"),
        Form("LMOVE <list> <list> (LEFT|RIGHT) (LEFT|RIGHT)"),
        Form("LMPOP (1 <list>|2 <list> <list>) (LEFT|RIGHT) [COUNT $count]"),
    ],
    "sets": [
        Form("SADD <set> ($member)+", weight=4),
        Form("(SREM|SMISMEMBER) <set> ($member)+"),
        Form("SISMEMBER <set> $member"),
        Form("SCARD <set>"),
        Form("SMEMBERS <set>", unordered),
        Form("SMOVE <set> <set> $member"),
        Form("(SUNION|SINTER|SDIFF) (<set>)+", unordered),
        Form("(SUNIONSTORE|SINTERSTORE|SDIFFSTORE) <set> (<set>)+"),
        Form("SINTERCARD 2 <set> <set> [LIMIT $count]"),
        Form("(SPOP|SRANDMEMBER) <set> (0|1000)", unordered, may_garble=False),
        Form("SSCAN <set> 0 COUNT 1000", unordered_page, may_garble=False),
    ],
    "sorted sets": [
        Form("ZADD <zset> [NX|XX|GT] [CH] ($score $member)+", weight=4),
        Form("ZADD <zset> INCR $score $member"),
        Form("ZINCRBY <zset> $float $member"),
        Form("ZSCORE <zset> $member"),
        Form(
            "(ZRANK|ZREVRANK) <zset> $member", may_queue=False
        ),  # the arity depends on the version
        Form("(ZMSCORE|ZREM) <zset> ($member)+"),
        Form("ZCARD <zset>"),
        Form("(ZCOUNT|ZREMRANGEBYSCORE) <zset> $min $max"),
        Form("ZADD <lex> (0 $member)+"),  # ranges by name are defined only among equal scores
        Form("(ZLEXCOUNT|ZRANGEBYLEX|ZREMRANGEBYLEX) <lex> $lexmin $lexmax"),
        Form("ZREVRANGEBYLEX <lex> $lexmax $lexmin"),
        Form("(ZRANGE|ZREVRANGE) <zset> $int $int [WITHSCORES]"),
        Form("ZRANGEBYSCORE <zset> $min $max [WITHSCORES] [LIMIT 0 $count]"),
        Form("ZREVRANGEBYSCORE <zset> $max $min [WITHSCORES]"),
        Form("ZREMRANGEBYRANK <zset> $int $int"),
        Form("ZRANGESTORE <zset> <zset> $min $max BYSCORE"),
        Form("(ZPOPMIN|ZPOPMAX) <zset> [$count]"),
        Form("ZMPOP 2 <zset> <zset> (MIN|MAX) [COUNT $count]"),
        Form("(ZUNION|ZINTER) 2 <zset> <zset> [WEIGHTS $int $int] [WITHSCORES]"),
        Form("(ZUNIONSTORE|ZINTERSTORE) <zset> 2 <zset> <set> [AGGREGATE MAX]"),
        Form("(ZDIFF|ZINTERCARD) 2 <zset> <zset>"),
        Form("ZDIFFSTORE <zset> 2 <zset> <zset>"),
        Form("ZRANDMEMBER <zset> 1000 [WITHSCORES]", unordered, may_garble=False),
        Form("ZSCAN <zset> 0 COUNT 1000", unordered_page, may_garble=False),
    ],
    "HyperLogLog": [
        Form("PFADD <hll> ($member)+"),
        Form("(PFCOUNT|PFMERGE) (<hll>)+"),
    ],
    "geo": [
        Form("GEOADD <geo> ($lon $lat $member)+", weight=4),
        Form("(GEOPOS|GEOHASH) <geo> ($member)+"),
        Form("GEODIST <geo> $member $member [km]"),
        Form("GEOSEARCH <geo> FROMLONLAT $lon $lat BYRADIUS $radius km [WITHCOORD] [WITHDIST]"),
        Form("GEOSEARCHSTORE <geo> <geo> FROMLONLAT $lon $lat BYBOX $radius $radius km"),
        Form("GEORADIUS <geo> $lon $lat $radius km [WITHHASH|STORE <geo>|STOREDIST <zset>]"),
        Form("GEORADIUSBYMEMBER <geo> $member $radius km [ASC|STORE <geo>]"),
        Form("GEORADIUS_RO <geo> $lon $lat $radius km"),
        Form("GEORADIUSBYMEMBER_RO <geo> $member $radius km"),
    ],
    "streams": [
        Form("XADD <stream> [MAXLEN 10] ($id|$next_id) ($member $member)+", weight=4),
        Form("XLEN <stream>"),
        Form("XRANGE <stream> - + [COUNT $count]"),
        Form("XREVRANGE <stream> + - [COUNT $count]"),
        Form("XDEL <stream> ($id)+"),
        Form("XTRIM <stream> (MAXLEN $count|MINID $id)"),
        Form("XSETID <stream> $id"),
        Form("XREAD [COUNT $count] STREAMS (<stream> 0|<stream> <stream> 0 $id)"),
        Form("XGROUP CREATE <stream> $group 0 [MKSTREAM]", weight=4),
        Form("XGROUP (CREATECONSUMER|DELCONSUMER) <stream> $group $consumer"),
        Form("XGROUP (SETID <stream> $group $id|DESTROY <stream> $group)"),
        Form("XREADGROUP GROUP $group $consumer [COUNT $count] STREAMS <stream> (>|0)"),
        Form(
            "XREADGROUP GROUP $group $consumer STREAMS <stream> <stream> (>|0) (>|>|bad)",
            may_queue=False,
        ),
        Form("XACK <stream> $group ($id)+"),
        Form("XPENDING <stream> $group"),
        Form("XPENDING <stream> $group - + $count", timed),
        Form("XCLAIM <stream> $group $consumer 0 ($id)+ [JUSTID]"),
        Form("XAUTOCLAIM <stream> $group $consumer 0 0 [JUSTID]"),
        Form("XINFO (STREAM|GROUPS) <stream>"),
        Form("XINFO (STREAM <stream> FULL|CONSUMERS <stream> $group)", timed),
    ],
    "expiry": [
        Form("(EXPIRE|PEXPIRE) <any> ($ttl|$ttl NX|$ttl XX|-1)"),
        Form("EXPIREAT <any> $moment [GT|LT]"),
        Form("PEXPIREAT <any> $moment_ms [GT|LT]"),
        Form("PERSIST <any>"),
        Form("(TTL|PTTL|EXPIRETIME|PEXPIRETIME) <any>", timed),
    ],
    "any type": [
        Form("TYPE <any>"),
        Form("(DEL|UNLINK|EXISTS|TOUCH) (<any>)+"),
        Form("(RENAME|RENAMENX) <list> <list>"),
        Form("(RENAME|RENAMENX|COPY) (<zset> <zset>|<stream> <stream>|<string> <string>)"),
        Form("COPY <hash> <hash> [REPLACE]"),
        Form("COPY <hash> <hash> DB $database [REPLACE]", layouts=("flat",)),
        Form("MOVE <any> $database", layouts=("flat",)),
        Form("DUMP <any>", opaque),
        Form("RESTORE <number> 0 $dump [REPLACE]"),
        Form("OBJECT (ENCODING|FREQ) <string>"),
        Form("(OBJECT IDLETIME|OBJECT REFCOUNT|MEMORY USAGE) <any>", timed),
        Form("SORT <set> [LIMIT 0 $count] [DESC] [ALPHA] [STORE <list>]"),
        Form("SORT_RO <zset> [ALPHA]"),
    ],
    "scripts": [
        Form("(EVAL|EVAL_RO) $reader (1 <string>|2 <string> <any>) [$value]", may_spread=False),
        Form("EVAL $writer (1 <string>|2 <string> <any>) [$member]", may_spread=False),
        Form("(EVALSHA|EVALSHA_RO) $sha 1 <any>"),
        Form("SCRIPT EXISTS ($sha)+"),
        Form("(FCALL|FCALL_RO) (append|count|spare) (1|2 <any>) <string>", may_spread=False),
        Form("FUNCTION (LOAD [REPLACE] $library|DELETE spare)"),
        Form("FUNCTION LIST LIBRARYNAME spare", may_garble=False),  # Valkey's error breaks RESP
    ],
    # A word more or less could make another one the timeout.
    "blocking": [
        Form("(BLPOP|BRPOP) (<list>)+ $seconds", may_garble=False),
        Form("(BZPOPMIN|BZPOPMAX) (<zset>)+ $seconds", may_garble=False),
        Form("BRPOPLPUSH <list> <list> $seconds", may_garble=False),
        Form("BLMOVE <list> <list> (LEFT|RIGHT) (LEFT|RIGHT|UP) $seconds", may_garble=False),
        Form("BLMPOP $seconds 2 <list> <list> (LEFT|RIGHT) [COUNT $int]", may_garble=False),
        Form("BZMPOP $seconds 2 <zset> <zset> (MIN|MAX) [COUNT $int]", may_garble=False),
        Form("XREAD BLOCK (2|-1) STREAMS (<stream> $|<stream> <stream> $id $)", may_garble=False),
        Form("XREADGROUP GROUP $group $consumer BLOCK 2 STREAMS <stream> >", may_garble=False),
    ],
    "whole keyspace": [
        Form("DBSIZE"),
        Form("KEYS $glob", unordered),
        Form("RANDOMKEY", opaque),
        Form(
            "SCAN (0|0|0|first) [MATCH $glob] [TYPE (list|zset)] COUNT (100000|100000|0|many)",
            unordered_page,
            may_garble=False,
            may_queue=False,
        ),
    ],
    "split over slots": [
        Form("MSET (<*string> $value)+"),
        Form("MSET (<*number> $int <*string> $member)+"),
        Form("MGET (<*string> <*any>)+"),
        Form("(EXISTS|TOUCH) (<*any> <*string>)+"),
        Form("(DEL|UNLINK) (<*any>)+"),
    ],
    "no key": [
        Form("PING [$member]"),
        Form("ECHO $value"),
        Form("SELECT $database", layouts=("flat",)),
        Form("(PUBLISH|SPUBLISH) $channel $member"),
        Form("WAIT 0 (0|-1|soon)"),
        Form("UNWATCH"),
        Form("(EXEC|DISCARD)", may_garble=False, may_queue=False),
    ],
}

FORMS = [form for family in FAMILIES.values() for form in family]

# The parts of a transaction, around commands from FORMS.
WATCH = Form("WATCH (<*any>)+")
TOUCH_WATCHED = Form("(SET <*string> $member|DEL (<*any>)+)")
MULTI = Form("MULTI", may_garble=False)
NOT_QUEUED = Form("(NOSUCH $member|GET)", may_garble=False)
ENDING = Form("(EXEC|EXEC|EXEC|EXEC|EXEC|EXEC|DISCARD|EXEC now)", may_garble=False)

# What each of several clients sends in the test of pub/sub.
PUBSUB = [
    Form("(SUBSCRIBE|SSUBSCRIBE) ($channel)+"),
    Form("PSUBSCRIBE ($pattern)+"),
    Form("(UNSUBSCRIBE|SUNSUBSCRIBE) [$channel|$channel $channel]"),
    Form("PUNSUBSCRIBE [$pattern]"),
    Form("(PING [$member]|GET <string>|RESET)"),
]
PUBLISHER = [
    Form("(PUBLISH|SPUBLISH) $channel $value"),
    Form("EVAL $announcer 1 <string> $channel $member", may_garble=False),
    Form("PUBSUB (NUMPAT|NUMSUB ($channel)+|SHARDNUMSUB ($channel)+)"),
    Form("PUBSUB (CHANNELS|SHARDCHANNELS) [$pattern]", unordered),
]

PRELUDE = [("SCRIPT", "LOAD", VALUES["reader"][0]), ("FUNCTION", "LOAD", VALUES["library"][0])]
