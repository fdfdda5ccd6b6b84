"""Waiting for the transactions that have run in some of their groups, and perhaps not in all.

Their records and receipts stay on the masters that wrote them. So keys must not change groups
before those transactions are whole.
"""

import time
from collections.abc import Mapping

from core.cluster.journal import JOURNAL, RECORD_PREFIX
from core.cluster.replica_wait import Caller, pause
from core.protocol.resp import ReplyError

_RECORDS = f"""
redis.call('select', 0)
local found = {{}}
if not redis.call('memory', 'usage', '{JOURNAL.decode()}') then return found end
for _, field in ipairs(redis.call('hkeys', '{JOURNAL.decode()}')) do
  if string.find(field, '^{RECORD_PREFIX.decode()}') then found[#found + 1] = field end
end
return found
"""
_POLL_MILLISECONDS = 5


async def await_open_transactions(masters: Mapping[str, Caller], seconds: float) -> None:
    """Until those that are open now are whole; later ones do not count. Raises ReplyError.

    Any master may have the record of a transaction, so all must be given, and must answer.
    """
    deadline = time.monotonic() + seconds
    found = {address: set(await call("EVAL", _RECORDS, 0)) for address, call in masters.items()}
    for address, records in found.items():
        while records and (records := records & set(await masters[address]("EVAL", _RECORDS, 0))):
            if time.monotonic() > deadline:
                raise ReplyError(
                    f"ERR a transaction that {address} has committed has not run in all its"
                    " groups yet; a proxy finishes it when their masters take writes"
                )
            await pause(masters[address], _POLL_MILLISECONDS)
