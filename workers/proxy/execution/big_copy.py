"""COPY of a big key to another group, in pieces."""

import logging

from core.cluster.filling import fill
from core.cluster.pieces import Changed, Indivisible, describe
from core.protocol.lua import in_database
from core.protocol.resp import ReplyError, parse_integer
from workers.proxy.execution.call import Call
from workers.proxy.execution.scratch_keys import building, for_pieces, watching

log = logging.getLogger(__name__)


async def copy_in_pieces(call: Call) -> bytes | None:
    """None if the key is small or must go whole, or if Redis should word a refusal."""
    worker, (_, source, destination, *words) = call.worker, call.args
    (origin, database), (target, its_database) = call.place(source), call.place(destination)
    reader = for_pieces(worker, origin)
    if origin == target or (options := _options(words, its_database)) is None:
        return None
    (facts,) = await describe(reader, database, [source])
    if not facts.is_big or facts.size > worker.settings.max_value_size:
        return None
    its_database, replace = options
    try:
        exists = await for_pieces(worker, target)(*in_database(its_database, "EXISTS", destination))
    except ReplyError:
        return None
    if exists and not replace:
        return b":0\r\n"
    call.client.pipeline.wrote_to |= worker.router.bit(target)
    try:
        async with (
            building(worker, target, its_database, destination) as scratch,
            watching(worker, origin, database, source) as watch,
        ):
            facts = await fill(scratch, reader, database, source, watch.glance)
            await watch.end()
            reply = call.encode(int(await scratch.finish(facts, replace)))
    except (Changed, Indivisible) as cause:
        log.warning("a big COPY goes whole: %s", str(cause).removeprefix("ERR "))
        return None
    call.announce(reply)
    return reply


def _options(words: list[bytes], database: int) -> tuple[int, bool] | None:
    """The destination's database, and whether it is replaced."""
    rest, replace = iter(words), False
    for word in map(bytes.lower, rest):
        if word == b"replace":
            replace = True
        elif word == b"db" and (number := parse_integer(next(rest, b""))) is not None:
            database = number
        else:
            return None
    return database, replace
