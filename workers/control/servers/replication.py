"""The commands that change a server's role.

Replicas log in to their master as a user named after its run_id, which exists in its memory alone.
A master that restarts has lost that user, so it cannot wipe its replicas with an empty dataset.

The source of a move logs in to the target as a user of its own. A frozen source that was replaced
may wake with a copy still to send, which would revive a deleted key; its user is barred by then.
"""

import logging
import os

from core.protocol.address import split_address
from core.protocol.resp import ReplyError, text
from workers.control.servers.connection import Server, Unreachable

log = logging.getLogger(__name__)

_USER_PREFIX = "redisproxy-replica-"
_COPY_PREFIX = _USER_PREFIX + "copy-"
_SOURCE_PREFIX = "redisproxy-source-"
_OPEN_SECRET = "redisproxy"  # where the servers have no password; the user's name is the guard


async def make_master(server: Server) -> None:
    await detach(server)
    await unpause(server)
    await remember(server)


async def detach(server: Server) -> None:
    """Until its next restart. It begins a history of its own, so its next sync is a full one."""
    await server.call("REPLICAOF", "NO", "ONE")


async def pause_writes(server: Server, seconds: float) -> None:
    await _if_permitted(server, "CLIENT", "PAUSE", str(int(seconds * 1000)), "WRITE")


async def unpause(server: Server) -> None:
    await _if_permitted(server, "CLIENT", "UNPAUSE")


async def make_replica(server: Server, master: str, user: str, password: str) -> None:
    """It overwrites the server's data, so only `attach.py` may call it."""
    for name in map(text, await _if_permitted(server, "ACL", "USERS") or []):
        if name.startswith(_USER_PREFIX):
            await server.call("ACL", "DELUSER", name)
    await follow(server, master, user, password)


async def follow(server: Server, master: str, user: str, password: str) -> None:
    """The same, but its own replicas can still log in."""
    await log_in_as(server, user, password)
    await server.call("REPLICAOF", *split_address(master))


def new_copy_user() -> str:
    """For the target of a move by replication, which is no member of its source's group."""
    return _COPY_PREFIX + os.urandom(8).hex()


def is_copy_user(user: str) -> bool:
    return user.startswith(_COPY_PREFIX)


def guard_user(run_id: str, settings_saves: int) -> str:
    """A user that CONFIG REWRITE or ACL SAVE has put on disk is no guard, so the name moves on."""
    return _USER_PREFIX + run_id + (f"-{settings_saves}" if settings_saves else "")


async def create_user(master: Server, user: str, password: str) -> str:
    """The user's name, or nothing if the server does not permit it."""
    rules = ("on", f">{password or _OPEN_SECRET}", "+psync", "+sync", "+replconf", "+ping")
    return user if await _if_permitted(master, "ACL", "SETUSER", user, *rules) else ""


async def admit_source(target: Server, source: str, password: str) -> str:
    """The user's name, or nothing if the server does not permit it."""
    user = _SOURCE_PREFIX + source
    rules = ("reset", "on", f">{password}" if password else "nopass", "~*", "+select", "+restore")
    return user if await _if_permitted(target, "ACL", "SETUSER", user, *rules) else ""


async def dismiss_source(target: Server, user: str, bar: bool) -> None:
    """A barred user must go on existing: after a failed login, an open server still obeys."""
    await _if_permitted(target, "ACL", *(("SETUSER", user, "-@all") if bar else ("DELUSER", user)))


async def log_in_as(replica: Server, user: str, password: str) -> None:
    """With no `user`, the replica goes back to the plain password."""
    await _if_permitted(replica, "CONFIG", "SET", "masteruser", user)
    secret = password or (_OPEN_SECRET if user else "")
    await _if_permitted(replica, "CONFIG", "SET", "masterauth", secret)


async def unguard(replica: Server, password: str) -> None:
    """Undo `log_in_as`, and leave a `masteruser` of the operator's alone."""
    setting = await _if_permitted(replica, "CONFIG", "GET", "masteruser")
    if setting and text(setting[1] or b"").startswith(_USER_PREFIX):
        await log_in_as(replica, "", password)
        await remember(replica)


async def remember(server: Server) -> str:
    """Keep the role and the login over a restart. Returns why that is not possible, if so."""
    (reply,) = await server.pipeline([("CONFIG", "REWRITE")], strict=False)
    return str(reply).removeprefix("ERR ")[:100] if isinstance(reply, ReplyError) else ""


async def _if_permitted(server: Server, *command: str) -> list[bytes] | None:
    try:
        return await server.call(*command)  # type: ignore[no-any-return]
    except ReplyError as error:
        if isinstance(error, Unreachable) or str(error).startswith(("BUSY", "LOADING")):
            raise
        log.warning("server %s refuses %s %s", server.address, *command[:2])
        return None
