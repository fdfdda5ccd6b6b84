"""Whether the client's user may run a command."""

import re
import time

from core.commands.command import How
from core.commands.keys import sort_options
from core.protocol.resp import ReplyError
from core.settings.users import User
from workers.proxy.clients.redirects import CHANNEL
from workers.proxy.context import WorkerContext
from workers.proxy.execution.call import Call

# These show or affect other clients, or the servers.
_OPERATORS_ONLY = (
    *("client|list", "client|kill", "client|unblock", "client|no-evict"),
    *("slowlog", "script|flush", "function", "pubsub"),
)
_FOR_ANYONE = ("function|list", "function|help")
_ON_ALL_KEYS = ("keys", "randomkey", "dbsize", "flushdb", "flushall")
# To refuse one of these would change the meaning of the commands pipelined behind it.
_UNRATED = ("multi", "exec", "discard", "unwatch", "select")


def require_access(call: Call, user: User) -> None:
    if user.rate and call.command.name not in _UNRATED and not is_within_rate(call.worker, user):
        raise ReplyError(f"ERR user {user.name} is over its rate of {user.rate} requests a second")
    require_permission(call, user)


def is_within_rate(worker: WorkerContext, user: User) -> bool:
    """A yes counts as one request."""
    cell, second = worker.process.rate_cells[user.name], int(time.monotonic())
    return worker.process.counters.take_turn(worker.process.identity.row, cell, user.rate, second)


def require_permission(call: Call, user: User | None) -> None:
    if user is None or not (user.is_restricted or call.command.name == "monitor"):
        return
    if _is_off_limits(call, user):
        raise ReplyError(
            f"NOPERM User {user.name} has no permissions to run the '{call.command.name}' command"
        )
    if not all(map(user.may_name, _keys(call))):
        raise ReplyError("NOPERM No permissions to access a key")
    if not _may_use_channels(call, user):
        raise ReplyError("NOPERM No permissions to access a channel")


def may_hear(user: User, name: bytes, is_pattern: bool) -> bool:
    """Of a pattern, only what comes before its first wildcard counts."""
    if name == CHANNEL:  # its invalidations are chosen for each user
        return True
    return user.may_name(re.split(rb"[*?[\\]", name, maxsplit=1)[0] if is_pattern else name)


def may_monitor(user: User | None) -> bool:
    return user is None or not (user.is_restricted or user.rate)


def _is_off_limits(call: Call, user: User) -> bool:
    command = call.command
    if command.name == "monitor":
        return not may_monitor(user)
    if command.blacklisted and command.name not in _ON_ALL_KEYS:
        return True
    if command.name.startswith(_OPERATORS_ONLY) and command.name not in _FOR_ANYONE:
        return command.name.partition("|")[0] != "pubsub" or bool(user.key_prefixes)
    if user.read_only and (command.is_write or command.name.endswith("publish")):
        return True
    if user.read_only and command.family == "learned" and not command.is_read:
        return True
    hides_keys = command.how is How.ASK_KEYS or (command.how is How.SCRIPT and not user.scripts)
    return bool(user.key_prefixes) and (hides_keys or command.name in _ON_ALL_KEYS)


def _keys(call: Call) -> list[bytes]:
    keys = call.key_names()
    for at, option in sort_options(call.args) if call.command.how is How.SORT else ():
        if option in (b"by", b"get") and b"*" in call.args[at + 1]:
            keys.append(call.args[at + 1].partition(b"*")[0])
    return keys


def _may_use_channels(call: Call, user: User) -> bool:
    if call.command.name.endswith("publish"):
        return user.may_name(call.args[1])
    names = call.args[1:] if call.command.how is How.SUBSCRIBE else []
    return all(may_hear(user, name, call.command.name == "psubscribe") for name in names)
