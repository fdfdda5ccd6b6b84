"""Commands without keys, which go to any master or to all."""

from collections.abc import Callable

from core.command import Route
from core.reply_reader import elements
from core.resp import array, checked, decode, encode, is_error
from workers.proxy.commands.call import Call, handles


@handles(Route.ANY)
async def ask_any(call: Call) -> bytes:
    return await call.proxy.masters.ask_any(call.frame, call.client.lane)


@handles(Route.ALL)
async def ask_all(call: Call) -> bytes:
    replies = await call.proxy.masters.ask_all(call.client.lane, call.frame)
    return _MERGES[call.command.how]([checked(reply) for reply in replies])


@handles("kill")
async def kill_script(call: Call) -> bytes:
    """On connections of its own, since the shared ones may be waiting for the script."""
    router = call.proxy.router
    answers = [router.tools(address, "kill").ask(call.frame) for address in router.topology.masters]
    replies = [await answer for answer in answers]
    return min(replies, key=lambda reply: (is_error(reply), reply.startswith(b"-NOTBUSY")))


_MERGES: dict[str, Callable[[list[bytes]], bytes]] = {
    "first": lambda replies: replies[0],
    "sum": lambda replies: encode(sum(map(decode, replies))),
    "min": lambda replies: encode(min(map(decode, replies))),
    "and": lambda replies: encode(
        [min(flags) for flags in zip(*map(decode, replies), strict=True)]
    ),
    "join": lambda replies: array([item for reply in replies for item in elements(reply)]),
}
