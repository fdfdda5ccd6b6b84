"""Commands about the client's own connection, which the proxy answers by itself."""

import time

from core.commands.keys import keyword
from core.commands.table import wrong_arity
from core.messages.advice import Kind
from core.protocol.resp import OK, ReplyError, checked, integer, pack, text
from core.settings.users import DEFAULT_USER, User, log_in
from workers.proxy.clients.client import Client
from workers.proxy.commands.pubsub import end_subscriptions
from workers.proxy.context import WorkerContext
from workers.proxy.execution.access import may_monitor
from workers.proxy.execution.call import Call, handles
from workers.proxy.runtime.loop import SECOND
from workers.proxy.shared.meter import NEVER

_NOT_PRINTABLE = "cannot contain spaces, newlines or special characters."


@handles("ping")
def ping(call: Call) -> bytes:
    if len(call.args) > 2:
        raise wrong_arity("ping")
    if call.session.only_listens():
        return call.encode([b"pong", b"".join(call.args[1:])])
    return call.encode(call.args[1]) if len(call.args) == 2 else b"+PONG\r\n"


@handles("echo")
def echo(call: Call) -> bytes:
    return call.encode(call.args[1])


@handles("time")
def time_(call: Call) -> bytes:
    return call.encode([str(part) for part in divmod(time.time_ns() // 1000, SECOND)])


@handles("role")
def role(call: Call) -> bytes:
    return call.encode(["master", 0, []])


@handles("quit")
def quit_(call: Call) -> bytes:
    call.client.quit()
    return OK


@handles("reset")
async def reset(call: Call) -> bytes:
    session = call.session
    release(call.worker, call.client)
    session.protocol, session.name = 2, b""
    session.database = session.named_database = 0
    session.no_evict = session.no_touch = False
    call.client.pipeline.deliver()
    if call.client.pipeline.is_muted_for_good():
        call.client.pipeline.muted = 0
    _become(call, None, not call.worker.settings.accounts)
    return b"+RESET\r\n"


@handles("auth")
def auth(call: Call) -> bytes:
    if len(call.args) > 3:
        raise ReplyError("ERR syntax error")
    _log_in(call, call.args[1] if len(call.args) == 3 else b"default", call.args[-1])
    return OK


@handles("hello")
async def hello(call: Call) -> bytes:
    session, protocol = call.session, call.session.protocol
    if len(call.args) > 1:
        protocol = integer(call.args[1], "ERR Protocol version is not an integer or out of range")
        if protocol not in (2, 3):
            raise ReplyError("NOPROTO unsupported protocol version")
    login, name = _hello_options(call.args[2:])
    if login:
        _log_in(call, *login)
    if not session.authenticated:
        raise ReplyError(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the"
            " HELLO AUTH <user> <pass> option can be used to authenticate the client and select"
            " the RESP protocol version at the same time"
        )
    version = await call.worker.masters.version()
    session.protocol, session.name = protocol, session.name if name is None else name
    call.client.adopt_session()
    return call.encode(
        {
            "server": "redis",
            "version": version,
            "proto": protocol,
            "id": session.id,
            "mode": "standalone",
            "role": "master",
            "modules": [],
        }
    )


@handles("select")
async def select(call: Call) -> bytes:
    named = await named_database(call)
    if not call.worker.router.layout.has_client_databases:
        used = [call.session.named_database] * bool(call.client.pipeline.wrote_at)
        for number in (*used, named):
            call.worker.process.adviser.note(Kind.DATABASE, str(number))
    call.session.named_database = named
    call.session.database = call.worker.router.layout.client_database(named)
    call.client.adopt_session()
    return OK


async def named_database(call: Call) -> int:
    return await existing_database(call.worker, integer(call.args[1]))


async def existing_database(worker: WorkerContext, database: int) -> int:
    if database < 0:
        raise ReplyError("ERR DB index is out of range")
    await worker.masters.require_database(worker.router.layout.client_database(database))
    return database


@handles("client|id")
def client_id(call: Call) -> bytes:
    return call.encode(call.session.id)


@handles("client|setname")
def client_setname(call: Call) -> bytes:
    call.session.name = _printable(call.args[2], "Client names")
    return OK


@handles("client|getname")
def client_getname(call: Call) -> bytes:
    return call.encode(call.session.name or None)


@handles("client|setinfo")
def client_setinfo(call: Call) -> bytes:
    _, _, attribute, value = call.args
    if attribute.lower() == b"lib-name":
        call.session.library_name = _printable(value, text(attribute))
    elif attribute.lower() == b"lib-ver":
        call.session.library_version = _printable(value, text(attribute))
    else:
        raise ReplyError(f"ERR Unrecognized option '{text(attribute)}'")
    return OK


@handles("client|reply")
async def client_reply(call: Call) -> bytes:
    """It runs alone, so its own reply is the next one."""
    pipeline, mode = call.client.pipeline, keyword(call.args[2])
    if mode not in (b"on", b"off", b"skip"):
        raise ReplyError("ERR syntax error")
    pipeline.deliver()
    if mode != b"skip":
        pipeline.muted = NEVER if mode == b"off" else 0
    elif not pipeline.is_muted_for_good():
        pipeline.muted = 2
    return OK


@handles("client|no-evict")
def client_no_evict(call: Call) -> bytes:
    """Only a flag: the proxy closes no client to free memory for another."""
    call.session.no_evict = is_on(call.args[2])
    return OK


@handles("client|no-touch")
async def client_no_touch(call: Call) -> bytes:
    """A server that is too old for it refuses in its own words."""
    checked(await call.worker.masters.ask_any(pack(*call.args[:2], "OFF")))
    call.session.no_touch = is_on(call.args[2])
    call.client.adopt_session()
    return OK


@handles("acl|whoami")
def acl_whoami(call: Call) -> bytes:
    return call.encode(call.session.user.name if call.session.user else DEFAULT_USER)


def is_on(word: bytes) -> bool:
    if keyword(word) not in (b"on", b"off"):
        raise ReplyError("ERR syntax error")
    return keyword(word) == b"on"


def release(worker: WorkerContext, client: Client) -> None:
    """Let go of all that a client holds on the servers."""
    session = client.session
    session.transaction = None
    session.drop_watches()
    end_subscriptions(worker, session)
    worker.trackers.stop(client)
    worker.monitors.remove(client)
    session.is_monitor = False


def _hello_options(words: list[bytes]) -> tuple[list[bytes], bytes | None]:
    login: list[bytes] = []
    name = None
    while words:
        if words[0].lower() == b"auth" and len(words) >= 3:
            login, words = words[1:3], words[3:]
        elif words[0].lower() == b"setname" and len(words) >= 2:
            name, words = _printable(words[1], "Client names"), words[2:]
        else:
            raise ReplyError(f"ERR Syntax error in HELLO option '{text(words[0])}'")
    return login, name


def _log_in(call: Call, user: bytes, password: bytes) -> None:
    account = log_in(call.worker.settings.accounts, user, password)
    if account is None and call.worker.settings.accounts:
        raise ReplyError("WRONGPASS invalid username-password pair or user is disabled.")
    if call.session.is_monitor and not may_monitor(account):
        raise ReplyError("NOPERM a monitor cannot log in as a user with limits; send RESET first")
    _become(call, account, True)


def _become(call: Call, user: User | None, authenticated: bool) -> None:
    session = call.session
    if user is not session.user:  # it may no longer hear of all that it has cached
        call.worker.trackers.invalidate_all(call.client)
    session.authenticated, session.user = authenticated, user
    call.client.adopt_session()


def _printable(value: bytes, what: str) -> bytes:
    if not all(0x21 <= byte <= 0x7E for byte in value):
        raise ReplyError(f"ERR {what} {_NOT_PRINTABLE}")
    return value
