"""Commands on a client's whole database, which is spread over all masters."""

from core.key_move import in_database
from core.resp import OK, ReplyError, decode, pack, parse_info, parse_keyspace
from core.slots import is_reserved
from workers.proxy.commands.call import Call, handles


@handles("dbsize")
async def dbsize(call: Call) -> bytes:
    return call.encode(sum((await _occupied(call)).values()))


@handles("keys")
async def keys(call: Call) -> bytes:
    found = [key for keys in await _run_everywhere(call) for key in decode(keys)]
    return call.encode([key for key in dict.fromkeys(found) if not is_reserved(key)])


@handles("flushdb")
async def flushdb(call: Call) -> bytes:
    if [mode.lower() for mode in call.args[1:]] not in ([], [b"sync"], [b"async"]):
        raise ReplyError("ERR syntax error")
    for reply in await _run_everywhere(call):
        decode(reply)
    return OK


async def _occupied(call: Call) -> dict[tuple[str, int], int]:
    """The number of keys in each non-empty database, by master, that the client's is made of."""
    router = call.proxy.router
    wanted = router.layout.databases(call.session.database)
    answers = {
        address: router.tools(address).ask(pack("INFO", "keyspace"))
        for address in router.topology.masters
    }
    return {
        (address, database): counts["keys"]
        for address, answer in answers.items()
        for database, counts in parse_keyspace(parse_info(decode(await answer))).items()
        if database in wanted
    }


async def _run_everywhere(call: Call) -> list[bytes]:
    answers = [
        call.proxy.router.tools(address).ask(pack(*in_database(database, *call.args)))
        for address, database in await _occupied(call)
    ]
    return [await answer for answer in answers]
