"""Takes a request that the hot path passed up, checks it, and runs its handler."""

import logging

from core.command import Route
from core.command_table import unknown_command
from core.request_reader import arguments
from core.resp import ReplyError, decode, pack
from workers.proxy.client import Client
from workers.proxy.commands import blocking, clients, info, pubsub, scan  # noqa: F401 - handlers
from workers.proxy.commands.call import Call, Outcome, Steps, handler_for
from workers.proxy.commands.transactions import CONTROLS, enqueue
from workers.proxy.request import INTERNAL
from workers.proxy.router import LOADING
from workers.proxy.services import Services
from workers.proxy.tasks import Task

log = logging.getLogger(__name__)

_NOAUTH = "NOAUTH Authentication required."
_HTTP_WORDS = (b"post", b"host:")
_WITHOUT_AUTH = {"auth", "hello", "quit", "reset"}
_WITHOUT_ROUTES = {*_WITHOUT_AUTH, "info", "time", "client"}
_WHILE_LISTENING = {"subscribe", "unsubscribe", "ping", "quit", "reset"}


def dispatch(proxy: Services, client: Client, frame: bytes) -> None:
    args = arguments(frame)
    if args[0].lower() in _HTTP_WORDS:  # a web page may be trying to send commands
        log.warning("closing a client that speaks HTTP")
        client.quit()
        return
    try:
        outcome = _run(proxy, client, args, frame, may_learn=True)
    except ReplyError as error:
        outcome = error.reply
    if isinstance(outcome, bytes):
        client.answer(outcome)
    elif outcome is not None:
        _run_alone(proxy, client, outcome)


def _run(
    proxy: Services, client: Client, args: list[bytes], frame: bytes, may_learn: bool
) -> Outcome:
    session, transaction = client.session, client.session.transaction
    try:
        command = proxy.table.find(args)
        if command is None:
            if session.authenticated and may_learn:
                return _learn_and_run(proxy, client, args, frame)
            hidden = not session.authenticated and proxy.table.may_exist(args[0])
            raise ReplyError(_NOAUTH) if hidden else unknown_command(args)
        call = Call(proxy, client, command, args, frame, session.database)
        _check(call)
        if transaction is not None and command.name not in CONTROLS:
            return enqueue(call, transaction)
    except ReplyError:
        if transaction is not None:
            transaction.doomed = True
        raise
    if transaction is not None and command.name == "watch":
        raise ReplyError("ERR WATCH inside MULTI is not allowed")
    if client.pipeline.discarding and (command.is_read or command.route is Route.BLOCK):
        return b""
    return handler_for(command)(call)


def _check(call: Call) -> None:
    command, session = call.command, call.session
    name = command.name.partition("|")[0]
    if not session.authenticated and name not in _WITHOUT_AUTH:
        raise ReplyError(_NOAUTH)
    if command.refusal:
        raise ReplyError(command.refusal)
    if not call.proxy.router.ready and name not in _WITHOUT_ROUTES:
        raise ReplyError(LOADING)
    if session.only_listens() and not _WHILE_LISTENING & {name, command.how}:
        raise ReplyError(
            f"ERR Can't execute '{command.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING /"
            " QUIT / RESET are allowed in this context"
        )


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
    transaction = client.session.transaction
    try:
        description = decode(await proxy.masters.ask_any(pack("COMMAND", "INFO", args[0][:128])))[0]
    except ReplyError:
        if transaction is not None:
            transaction.doomed = True
        raise
    if description and description[0].lower() == args[0].lower() and b"|" not in args[0]:
        proxy.table.learn(description)
    outcome = _run(proxy, client, args, frame, may_learn=False)
    assert outcome is not None
    return outcome if isinstance(outcome, bytes) else await outcome
