"""CLIENT INFO, LIST, KILL and UNBLOCK. All but the first ask every worker, through the master."""

from collections.abc import Callable
from typing import Any

from core.commands.keys import keyword
from core.messages.control import MASTER_SECONDS
from core.messages.topics import Topic
from core.protocol.address import join_address
from core.protocol.resp import OK, ReplyError, integer, parse_integer, text, verbatim
from core.settings.users import DEFAULT_USER
from workers.proxy.clients.client import Client
from workers.proxy.context import WorkerContext
from workers.proxy.execution.call import Call, handles
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import any_of
from workers.proxy.servers.request import INTERNAL

Filter = dict[str, list[str]]  # for some fields, the values that a client must have one of

_TYPES = ("normal", "pubsub", "master", "replica", "slave")
_UNBLOCK_SECONDS = 1.0  # less than the master waits for a worker


def answer_for_clients(worker: WorkerContext) -> None:
    def chosen(wanted: Filter) -> list[Client]:
        sets = {name: set(values) for name, values in wanted.items()}
        return [client for client in worker.process.clients if _matches(client, sets)]

    async def list_clients(wanted: Any) -> list[str]:
        return [_line(_fields(client)) for client in chosen(wanted)]

    async def kill_clients(detail: Any) -> int:
        wanted, asker, spare_asker = detail
        victims = [c for c in chosen(wanted) if not (spare_asker and c.session.id == asker)]
        for client in victims:
            client.quit() if client.session.id == asker else client.close()
        return len(victims)

    async def unblock_client(detail: Any) -> int:
        number, with_error = detail
        for session in (client.session for client in worker.process.clients):
            if session.id == number and session.is_blocked and session.unblock is not None:
                in_time = session.unblock(with_error)
                is_known = await any_of(worker.loop, [in_time], _UNBLOCK_SECONDS)
                return int(not is_known or in_time.result())
        return 0

    worker.process.topics |= {
        Topic.LIST_CLIENTS: list_clients,
        Topic.KILL_CLIENTS: kill_clients,
        Topic.UNBLOCK_CLIENT: unblock_client,
    }


@handles("client|info")
def client_info(call: Call) -> bytes:
    return verbatim(_line(_fields(call.client) | {"cmd": "client|info"}), call.session.protocol)


@handles("client|list")
async def client_list(call: Call) -> bytes:
    wanted: Filter = {}
    option, values = b"".join(call.args[2:3]).lower(), call.args[3:]
    if option == b"type" and len(values) == 1:
        wanted["type"] = [_type(values[0])]
    elif option == b"id" and values:
        wanted["id"] = [str(integer(value, "ERR Invalid client ID")) for value in values]
    elif len(call.args) > 2:
        raise ReplyError("ERR syntax error")
    return verbatim("".join(await _lines(call, wanted)), call.session.protocol)


async def _lines(call: Call, wanted: Filter) -> list[str]:
    answers = await _ask_workers(call, Topic.LIST_CLIENTS, wanted)
    return [line for lines in answers for line in lines]


@handles("client|kill")
async def client_kill(call: Call) -> bytes:
    is_old_form = len(call.args) == 3
    words = [b"addr", call.args[2], b"skipme", b"no"] if is_old_form else call.args[2:]
    if len(words) % 2:
        raise ReplyError("ERR syntax error")
    wanted: Filter = {}
    spare_asker, age = True, 0
    for option, value in zip(map(bytes.lower, words[::2]), words[1::2], strict=True):
        if option == b"skipme" and value.lower() in (b"yes", b"no"):
            spare_asker = value.lower() == b"yes"
        elif option == b"id" and (parse_integer(value) or 0) < 1:
            raise ReplyError("ERR client-id should be greater than 0")
        elif option == b"type":
            wanted["type"] = [_type(value)]
        elif option == b"maxage":
            age = integer(value, "ERR maxage is not an integer or out of range")
            if age < 1:
                raise ReplyError("ERR maxage should be greater than 0")
        elif option in (b"id", b"addr", b"laddr", b"user"):
            wanted[option.decode()] = [value.decode("latin-1")]
        else:
            raise ReplyError("ERR syntax error")
    if age:  # by their ids, a filter that the workers of every release know
        lines = await _lines(call, wanted)
        rows = (dict(field.split("=", 1) for field in line.split()) for line in lines)
        wanted["id"] = [row["id"] for row in rows if int(row["age"]) >= age]
    killed = sum(
        await _ask_workers(call, Topic.KILL_CLIENTS, [wanted, call.session.id, spare_asker])
    )
    if is_old_form and not killed:
        raise ReplyError("ERR No such client")
    return OK if is_old_form else call.encode(killed)


@handles("client|unblock")
async def client_unblock(call: Call) -> bytes:
    if len(call.args) > 4:
        raise ReplyError(
            f"ERR unknown subcommand or wrong number of arguments for '{text(call.args[1])}'."
            " Try CLIENT HELP."
        )
    reason = keyword(call.args[3]) if len(call.args) == 4 else b"timeout"
    if reason not in (b"timeout", b"error"):
        raise ReplyError("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
    detail = [integer(call.args[2]), reason == b"error"]
    return call.encode(int(await any_worker(call, Topic.UNBLOCK_CLIENT, detail)))


async def any_worker(call: Call, topic: Topic, detail: Any) -> bool:
    """Whether one says yes. The silence of others, or of an older release, then does not count."""
    answers = await call.worker.process.parent.ask(
        Topic.ASK_WORKERS, [topic, detail], MASTER_SECONDS
    )
    return any(answers or ()) or any(_complete(answers))


async def _ask_workers(call: Call, topic: Topic, detail: Any) -> list[Any]:
    answers = await call.worker.process.parent.ask(
        Topic.ASK_WORKERS, [topic, detail], MASTER_SECONDS
    )
    return _complete(answers)


def _complete(answers: list[Any] | None) -> list[Any]:
    if answers is None or None in answers:
        raise ReplyError("ERR a worker of the proxy does not answer")
    return list(answers)


def _type(word: bytes) -> str:
    if text(word).lower() not in _TYPES:
        raise ReplyError(f"ERR Unknown client type '{text(word)}'")
    return text(word).lower()


def _matches(client: Client, wanted: dict[str, set[str]]) -> bool:
    fields = _fields(client) | {"type": "pubsub" if client.session.subscriber else "normal"}
    return all(str(fields[name]) in values for name, values in wanted.items())


def _fields(client: Client) -> dict[str, object]:
    """Libraries expect Redis' fields, also those that mean nothing here."""
    session, now = client.session, client.loop.now
    kinds = [held.kind for held in session.subscriber.subscriptions] if session.subscriber else []
    tracking, command = session.tracking, client.pipeline.last_command
    states = {
        "O": session.is_monitor,
        "P": session.subscriber,
        "x": session.transaction,
        "b": session.is_blocked,
        "t": tracking,
        "R": tracking and tracking.is_redirect_broken,
        "B": tracking and tracking.bcast,
        "e": session.no_evict,
        "T": session.no_touch,
    }
    return {
        "id": session.id,
        "addr": peer_name(client),
        "laddr": _address(client.sock.getsockname),
        "fd": client.sock.fileno(),
        "name": text(session.name),
        "age": (now - session.opened_at) // SECOND,
        "idle": (now - client.progress_at) // SECOND,
        "flags": "".join(flag for flag, is_set in states.items() if is_set) or "N",
        "db": session.database,
        **{
            name: kinds.count(kind) for name, kind in (("sub", b""), ("psub", b"p"), ("ssub", b"s"))
        },
        "multi": len(session.transaction.queued) if session.transaction else -1,
        "qbuf": client.reader.backlog_size,
        **dict.fromkeys(("qbuf-free", "argv-mem", "multi-mem", "rbs", "rbp", "obl", "oll"), 0),
        "omem": client.unsent,
        "tot-mem": client.reader.backlog_size + client.unsent,
        "events": "r",
        "cmd": "NULL" if command in ("", INTERNAL.name) else command,
        "user": session.user.name if session.user else DEFAULT_USER,
        "redir": tracking.redirect if tracking else -1,
        "resp": session.protocol,
        "lib-name": text(session.library_name),
        "lib-ver": text(session.library_version),
    }


def _line(fields: dict[str, object]) -> str:
    return " ".join(f"{name}={value}" for name, value in fields.items()) + "\n"


def peer_name(client: Client) -> str:
    return _address(client.sock.getpeername)


def _address(ask: Callable[[], Any]) -> str:
    try:
        return join_address(*ask()[:2])
    except OSError:
        return "?:0"
