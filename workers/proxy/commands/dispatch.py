"""Takes a request that the hot path passed up, checks it, and runs its handler."""

import contextlib
import logging
from itertools import islice

from core.commands.command import Command, Route
from core.commands.keys import key_positions
from core.commands.table import unknown_command
from core.protocol.request_reader import arguments
from core.protocol.resp import ReplyError, decode, pack
from workers.proxy.clients.client import Client
from workers.proxy.clients.session import Transaction
from workers.proxy.commands import (  # noqa: F401 - each registers its handlers
    blocking,
    clients,
    connection,
    info,
    keyed,
    monitor,
    pubsub,
    scan,
    scripting,
    servers,
    slowlog,
    tracking,
    watches,
)
from workers.proxy.commands.no_touch import run_untouched
from workers.proxy.commands.transactions import CONTROLS, enqueue, rejected
from workers.proxy.context import WorkerContext
from workers.proxy.execution.access import require_access, require_permission
from workers.proxy.execution.call import Call, Outcome, Steps, handler_for
from workers.proxy.routing.router import LOADING
from workers.proxy.runtime.tasks import Task
from workers.proxy.servers.request import INTERNAL
from workers.proxy.servers.slot import Slot

log = logging.getLogger(__name__)

_MAX_MEASURED_KEYS = 1024  # so that the statistics of a huge request do not hog the worker
_NOAUTH = "NOAUTH Authentication required."
_HTTP_WORDS = (b"post", b"host:")
_WITHOUT_AUTH = {"auth", "hello", "quit", "reset"}
_WITHOUT_ROUTES = {*_WITHOUT_AUTH, "info", "time", "client"}
_WHILE_LISTENING = {"ping", "quit", "reset"}


def dispatch(worker: WorkerContext, client: Client, frame: bytes) -> bool:
    """False if the request must come again when more of the earlier ones are answered."""
    args = arguments(frame)
    name = args[0].lower()
    if not pubsub.is_in_turn(client, name):
        return False
    if name in _HTTP_WORDS:  # a web page may be trying to send commands
        log.warning("closing a client that speaks HTTP")
        client.quit()
        return True
    tracking.expire_caching(client)
    command = INTERNAL
    try:
        with _Dooming(client, args):
            found = worker.table.find(args)
        command = found or INTERNAL
        outcome = (
            _run(worker, client, found, args, frame)
            if found
            else _learn_and_run(worker, client, args, frame)
        )
    except ReplyError as error:
        outcome = error.reply
    if isinstance(outcome, bytes):
        client.answer(outcome, command)
    elif outcome is not None:
        _run_alone(worker, client, command, frame, outcome, _slots(worker, client, command, args))
    return True


def _slots(
    worker: WorkerContext, client: Client, command: Command, args: list[bytes]
) -> list[Slot]:
    """Where a task counts in the statistics. EXEC has the keys of all that is queued."""
    named, transaction = [(command, args)], client.session.transaction
    if command.name == "exec" and transaction is not None:
        named = [(queued.command, queued.args) for queued in transaction.queued]
    keys = (w[at] for each, w in named for at in key_positions(each.keys, w) if at < len(w))
    return [
        worker.router.slots[client.lane.placement.slot(key)]
        for key in islice(keys, _MAX_MEASURED_KEYS)
    ]


def replay(worker: WorkerContext, client: Client, frames: list[bytes], doomed: bool) -> None:
    """Queue again, without replies, what a client had queued in another worker."""
    transaction = client.session.transaction = Transaction(doomed=doomed)
    client.adopt_session()

    async def requeue() -> bytes:
        for frame in frames:
            args = arguments(frame)
            with contextlib.suppress(ReplyError), _Dooming(client, args):
                command = worker.table.find(args) or await _learn(worker, client, args)
                call = Call(worker, client, command, args, frame, client.session.database)
                require_permission(call, client.session.user)  # it may have changed
                enqueue(call, transaction)
        return b""

    _run_alone(worker, client, INTERNAL, b"", requeue(), [])


class _Dooming:
    """As in Redis, a command that cannot be queued makes EXEC fail."""

    def __init__(self, client: Client, args: list[bytes]) -> None:
        self._client = client
        self._args = args

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, failure: BaseException | None, trace: object) -> None:
        if isinstance(failure, ReplyError):
            raise rejected(self._client, self._args, failure) from None


def _run(
    worker: WorkerContext, client: Client, command: Command, args: list[bytes], frame: bytes
) -> Outcome:
    transaction = client.session.transaction
    call = Call(worker, client, command, args, frame, client.session.database)
    with _Dooming(client, args):
        _check(call)
        if transaction is not None and command.name not in CONTROLS:
            return _enqueue(call, transaction)
    if transaction is not None and command.name == "watch":
        raise ReplyError("ERR WATCH inside MULTI is not allowed")
    if client.pipeline.discarding and (command.is_read or command.route is Route.BLOCK):
        return b""
    if worker.on_command is not None:
        worker.on_command(client, command, args)
    if (tracker := worker.trackers.of(client)) is not None:
        return tracking.run_tracked(call, tracker)
    return run_untouched(call) if client.session.no_touch else handler_for(command)(call)


def _enqueue(call: Call, transaction: Transaction) -> bytes:
    if call.command.name == "client|reply":  # Redis would answer EXEC with a broken array
        raise ReplyError("ERR Command not allowed inside a transaction")
    return enqueue(call, transaction)


def _check(call: Call) -> None:
    command, session = call.command, call.session
    name = command.name.partition("|")[0]
    if not session.authenticated and name not in _WITHOUT_AUTH:
        raise ReplyError(_NOAUTH)
    if command.refusal:
        raise ReplyError(command.refusal)
    if session.user is not None and name not in _WITHOUT_AUTH:
        require_access(call, session.user)
    pubsub.refuse_reserved_channels(call)
    if not call.worker.router.ready and name not in _WITHOUT_ROUTES:
        raise ReplyError(LOADING)
    if session.is_monitor and (command.is_read or command.is_write):
        raise ReplyError("ERR Replica can't interact with the keyspace")
    if session.only_listens() and not (command.changes_subscriptions or name in _WHILE_LISTENING):
        raise ReplyError(
            f"ERR Can't execute '{command.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING /"
            " QUIT / RESET are allowed in this context"
        )


def _run_alone(
    worker: WorkerContext,
    client: Client,
    command: Command,
    frame: bytes,
    steps: Steps,
    slots: list[Slot],
) -> None:
    """Start when the client's earlier requests are answered, and hold back its later ones."""
    request = client.task_request = client.pipeline.add(command, frame)

    def finish(task: Task[bytes]) -> None:
        try:
            reply = task.result()
        except ReplyError as error:
            reply, request.pieces = error.reply, None
        client.task_request = None
        if command.route is Route.BLOCK or command.name == "wait":  # waiting is not being slow
            request.started_at = worker.loop.now
        if slots:
            request.slot = slots[0]
            request.slot.in_flight += 1  # the pipeline releases it as it measures
        request.finish(reply, reply.startswith(b"-"))
        if (tracker := worker.trackers.of(client)) is not None:
            tracker.release()
        if len(slots) > 1:
            client.pipeline.measure_other_slots(request, slots)

    async def run() -> bytes:
        await client.pipeline.earlier_answered()
        return await steps

    task = Task(worker.loop, run())
    task.callbacks.append(lambda: finish(task))


async def _learn_and_run(
    worker: WorkerContext, client: Client, args: list[bytes], frame: bytes
) -> bytes:
    with _Dooming(client, args):
        command = await _learn(worker, client, args)
    outcome = _run(worker, client, command, args, frame)
    assert outcome is not None
    return outcome if isinstance(outcome, bytes) else await outcome


async def _learn(worker: WorkerContext, client: Client, args: list[bytes]) -> Command:
    """A module's command, or a newer server's. From now on the table has it."""
    if not client.session.authenticated:
        raise ReplyError(_NOAUTH) if worker.table.may_exist(args[0]) else unknown_command(args)
    description = decode(await worker.masters.ask_any(pack("COMMAND", "INFO", args[0][:128])))[0]
    if description and description[0].lower() == args[0].lower() and b"|" not in args[0]:
        worker.table.learn(description)
    command = worker.table.find(args)
    if command is None:
        raise unknown_command(args)
    return command
