"""Takes a request that the hot path passed up, checks it, and runs its handler."""

import logging

from core.command import Command, Route
from core.command_table import unknown_command
from core.request_reader import arguments
from core.resp import ReplyError, decode, pack
from workers.proxy.client import Client
from workers.proxy.commands import connection, info, keyed, keyspace, servers  # noqa: F401
from workers.proxy.commands.call import HANDLERS, Call, Handler, Outcome, Steps
from workers.proxy.request import INTERNAL
from workers.proxy.router import LOADING
from workers.proxy.services import Services
from workers.proxy.tasks import Task

log = logging.getLogger(__name__)

_NOAUTH = "NOAUTH Authentication required."
_HTTP_WORDS = (b"post", b"host:")
_WITHOUT_AUTH = {"auth", "hello", "quit", "reset"}
_WITHOUT_ROUTES = {*_WITHOUT_AUTH, "info", "time", "client"}


def dispatch(proxy: Services, client: Client, frame: bytes) -> None:
    args = arguments(frame)
    if args[0].lower() in _HTTP_WORDS:  # a web page may be trying to send commands
        log.warning("closing a client that speaks HTTP")
        client.quit()
        return
    try:
        command = proxy.table.find(args)
        if command is None:
            outcome: Outcome = _learn_and_run(proxy, client, args, frame)
        else:
            outcome = _run(Call(proxy, client, command, args, frame))
    except ReplyError as error:
        outcome = error.reply
    if isinstance(outcome, bytes):
        client.answer(outcome)
    elif outcome is not None:
        _run_alone(proxy, client, outcome)


def handler_for(command: Command) -> Handler:
    if command.route is not Route.PROXY:
        return HANDLERS[command.route]
    return HANDLERS[command.name if command.how == "-" else command.how]


def _run(call: Call) -> Outcome:
    _check(call)
    if call.client.pipeline.discarding and call.command.is_read:
        return b""
    return handler_for(call.command)(call)


def _check(call: Call) -> None:
    name = call.command.name.partition("|")[0]
    if not call.session.authenticated and name not in _WITHOUT_AUTH:
        raise ReplyError(_NOAUTH)
    if call.command.refusal:
        raise ReplyError(call.command.refusal)
    if not call.proxy.router.ready and name not in _WITHOUT_ROUTES:
        raise ReplyError(LOADING)


def _run_alone(proxy: Services, client: Client, steps: Steps) -> None:
    """Start when the client's earlier requests are answered, and hold back its later ones."""
    request = client.task_request = client.pipeline.add(INTERNAL, b"")

    async def run() -> None:
        await client.pipeline.earlier_answered()
        try:
            reply = await Task(proxy.loop, steps)
        except ReplyError as error:
            reply, request.pieces = error.reply, None
        client.task_request = None
        request.finish(reply, False)

    Task(proxy.loop, run())


async def _learn_and_run(proxy: Services, client: Client, args: list[bytes], frame: bytes) -> bytes:
    """A module's command, or a newer server's. From now on the table has it."""
    if not client.session.authenticated:
        raise ReplyError(_NOAUTH) if proxy.table.may_exist(args[0]) else unknown_command(args)
    question = pack("COMMAND", "INFO", args[0][:128])
    description = decode(await proxy.masters.ask_any(question))[0]
    if description and description[0].lower() == args[0].lower() and b"|" not in args[0]:
        proxy.table.learn(description)
    command = proxy.table.find(args)
    if command is None:
        raise unknown_command(args)
    call = Call(proxy, client, command, args, frame)
    _check(call)
    if command.route is Route.KEY:
        return await keyed.run_on_keys(call, call.keys())
    outcome = handler_for(command)(call)
    assert outcome is not None
    return outcome if isinstance(outcome, bytes) else await outcome
