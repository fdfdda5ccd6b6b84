"""What a move changes on the servers for its own sake, and puts back: settings, and a user."""

import contextlib
from functools import partial

from msgspec.structs import replace

from core.protocol.resp import ReplyError, text
from workers.control.cluster.context import Cluster
from workers.control.migration.by_replication.record import changing, job_of, warning
from workers.control.servers import replication
from workers.control.servers.connection import Server, Unreachable
from workers.control.state import Copy, State

_DELAY = "repl-diskless-sync-delay"  # a master would wait for further replicas first
_SYNC_FILES = "rdb-del-sync-files"  # a target that saves nothing would restart with the copy
_WANTED = {_DELAY: "0", _SYNC_FILES: "yes"}
_STEP_SECONDS = 1.0


async def settings_to_change(
    cluster: Cluster, source: str, target: str
) -> dict[str, dict[str, str]]:
    """By server, with their present values."""
    found: dict[str, dict[str, str]] = {}
    for address, names in ((source, [_DELAY]), (target, [_DELAY, _SYNC_FILES])):
        with cluster.servers.connect(address) as server:
            for name in names:
                if (value := await _setting(server, name)) not in (None, _WANTED[name]):
                    found.setdefault(address, {})[name] = str(value)
    return found


async def change_settings(server: Server, copy: Copy) -> None:
    """A server that refuses is only slower."""
    for name in copy.settings.get(server.address, ()):
        await server.pipeline([("CONFIG", "SET", name, _WANTED[name])], strict=False)


async def restore_settings(cluster: Cluster, copy: Copy) -> None:
    """Those of a server that does not answer stay on record."""
    stored = job_of(cluster.state, copy).copy
    for address, values in stored.settings.items() if stored else ():
        try:
            with cluster.servers.connect(address, _STEP_SECONDS) as server:
                await _restore(server, values, is_target=address == copy.target)
        except ReplyError as error:
            if not isinstance(error, Unreachable) or error.silent:  # else its process has ended
                continue
        await cluster.store.update(partial(_without_settings, copy, address))


async def remove_user(cluster: Cluster, copy: Copy) -> None:
    """That also closes the target's link. A source that was replaced has lost the user anyway."""
    with contextlib.suppress(ReplyError), cluster.servers.connect(copy.source, _STEP_SECONDS) as s:
        await s.call("ACL", "DELUSER", copy.user)


def ended(state: State, copy: Copy) -> State:
    stored = job_of(state, copy).copy
    for address, values in stored.settings.items() if stored else ():
        lines = " and ".join(f"`{name} {value}`" for name, value in values.items())
        state = warning(state, f"{address} did not answer, so give it back {lines} yourself")
    return changing(state, copy, lambda _: None)


def _without_settings(copy: Copy, address: str, state: State) -> State:
    def change(stored: Copy) -> Copy:
        return replace(stored, settings={a: v for a, v in stored.settings.items() if a != address})

    return changing(state, copy, change)


async def _restore(server: Server, values: dict[str, str], is_target: bool) -> None:
    for name, value in values.items():
        if await _setting(server, name) == _WANTED[name]:  # else someone has set it since
            await server.call("CONFIG", "SET", name, value)
            if not is_target and (await server.info("replication"))["role"] != "master":
                await replication.remember(server)  # its demotion has saved the borrowed value


async def _setting(server: Server, name: str) -> str | None:
    (reply,) = await server.pipeline([("CONFIG", "GET", name)], strict=False)
    if str(reply).startswith(("BUSY", "LOADING")):
        raise reply
    return text(reply[1]) if isinstance(reply, list) and reply else None
