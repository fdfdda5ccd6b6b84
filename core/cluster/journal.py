"""The one hidden key of a server: a hash in its database 0, for the journal and the mark.

Releases that know no mark hide this key too, which is why the mark lives in it.
"""

from core.cluster.slots import RESERVED_PREFIX
from core.protocol.resp import parse_info_record

JOURNAL = RESERVED_PREFIX + b"journal:1"  # the number is the format's version
FIND_JOURNAL = ("MEMORY", "USAGE", JOURNAL)  # in database 0; unlike EXISTS it is no hit or miss

RECORD_PREFIX = b"commit:"  # of the field of a transaction that may not have run everywhere yet

# A mark has a counter for each history (replication id) that its data has been through.
COUNTER_PREFIX = "mark:counter:"

# The HDEL comes first because a script that has written may go on when memory is full.
MARK_PRELUDE = f"""
local journal = '{JOURNAL.decode()}'
local replication = redis.call('info', 'replication')
local history = string.match(replication, 'master_replid:(%x+)')
local counter = '{COUNTER_PREFIX}' .. history
redis.call('select', 0)
redis.pcall('hdel', journal, '')
"""
# Only the config server begins a counter: a master that it has not accepted must not seem new.
ADVANCE_MARK = """
local count = redis.pcall('hincrby', journal, counter, 1)
if count == 1 then redis.call('hdel', journal, counter) end
"""


def without_journal(info: dict[str, str]) -> dict[str, str]:
    """The fields of INFO from a server that has the hidden key, as if it had not."""
    counts = parse_info_record(info.get("db0", "keys=0"))
    if int(counts["keys"]) <= 1:
        return {name: value for name, value in info.items() if name != "db0"}
    counts["keys"] = str(int(counts["keys"]) - 1)
    return info | {"db0": ",".join(map("=".join, counts.items()))}
