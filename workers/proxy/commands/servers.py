"""Commands without keys, which go to any master or to all."""

import re
from typing import Any

from core.cluster.replica_wait import EMPTY_WRITE
from core.commands.command import How, MergeRule, Reason, Route
from core.commands.table import REASONS
from core.protocol.resp import ReplyError, checked, decode, integer, is_error, pack
from workers.proxy.commands.blocking import UNBLOCKED
from workers.proxy.commands.keyspace import OWN_PLANS
from workers.proxy.context import WorkerContext
from workers.proxy.execution.batches import run_plan
from workers.proxy.execution.call import Call, handles
from workers.proxy.execution.guarded_scripts import frame_to_send
from workers.proxy.execution.plans import MERGES, Plan, on_every_master
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Future, Task, any_of
from workers.proxy.shared.counters import Counter
from workers.proxy.shared.server_figures import memory

# What client libraries and dashboards read. None is a secret or names a place.
_HARMLESS_SETTINGS = frozenset(
    b"activedefrag appendfsync appendonly busy-reply-threshold cluster-enabled databases"
    b" hash-max-listpack-entries hash-max-listpack-value hash-max-ziplist-entries"
    b" hash-max-ziplist-value hll-sparse-max-bytes hz io-threads lazyfree-lazy-eviction"
    b" lazyfree-lazy-expire lazyfree-lazy-server-del lazyfree-lazy-user-del"
    b" lazyfree-lazy-user-flush lfu-decay-time lfu-log-factor list-compress-depth"
    b" list-max-listpack-size list-max-ziplist-size lua-time-limit maxclients maxmemory"
    b" maxmemory-policy maxmemory-samples notify-keyspace-events proto-max-bulk-len save"
    b" set-max-intset-entries set-max-listpack-entries set-max-listpack-value"
    b" slowlog-log-slower-than slowlog-max-len stop-writes-on-bgsave-error stream-node-max-bytes"
    b" stream-node-max-entries tcp-keepalive timeout zset-max-listpack-entries"
    b" zset-max-listpack-value zset-max-ziplist-entries zset-max-ziplist-value".split()
)
_PATTERN = re.compile(rb"[*?\[]")
_MEMORY_SECONDS = 1.0  # as long as INFO waits for a master


@handles(Route.ANY)
async def ask_any(call: Call) -> bytes:
    return await call.worker.masters.ask_any(call.frame, call.client.lane)


@handles(Route.ALL)
async def ask_all(call: Call) -> bytes:
    gate = call.worker.gate
    async with gate.passage(gate.claim_everything(call.command.is_write)):
        return await run_plan(call, plan_for_all(call))


def plan_for_all(call: Call) -> Plan:
    if call.command.merge_rule is MergeRule.OWN:
        return OWN_PLANS[call.command.name](call)
    return on_every_master(call, frame_to_send(call), MERGES[call.command.merge_rule])


@handles("config|get")
async def config_get(call: Call) -> bytes:
    table, user = call.worker.table, call.session.user
    is_allowed = table.is_listed_as_allowed(call.command)
    is_restricted = user is not None and user.is_restricted
    if is_allowed and not is_restricted:
        return await ask_any(call)
    if not all(
        name.lower() in _HARMLESS_SETTINGS or _PATTERN.search(name) for name in call.args[2:]
    ):
        raise ReplyError(
            "NOPERM No permissions to read this setting"  # such as requirepass
            if is_allowed
            else "ERR command 'config|get' is refused by the proxy for this setting:"
            f" {REASONS[Reason.ADMIN]}; allow_commands can permit it"
        )
    reply = decode(await ask_any(call))
    pairs = reply.items() if isinstance(reply, dict) else zip(reply[::2], reply[1::2], strict=True)
    found = {name: value for name, value in pairs if name.lower() in _HARMLESS_SETTINGS}
    # Whoever may change a master's setting must be able to read it back.
    if is_restricted or call.rewritten([b"config", b"set", b"", b""]).command.refusal:
        felt = await _as_clients_find(call.worker, {name.lower() for name in found})
        found |= {name: str(felt[name.lower()]) for name in found if name.lower() in felt}
    return call.encode(found)


async def _as_clients_find(worker: WorkerContext, names: set[bytes]) -> dict[bytes, object]:
    """The settings for which one master's value says nothing true about the whole."""
    settings = worker.settings
    values: dict[bytes, object] = {
        b"maxclients": settings.max_clients,
        b"proto-max-bulk-len": settings.max_value_size,
        b"slowlog-log-slower-than": int(settings.slowlog_time * SECOND) or -1,
        b"slowlog-max-len": settings.slowlog_length,
        b"timeout": 0,
    }
    if names & {b"maxmemory", b"maxmemory-policy"}:
        reports = await worker.masters.reports(pack("INFO", "memory"), _MEMORY_SECONDS)
        fields = memory([*reports.values()])
        if "maxmemory" in fields:
            values[b"maxmemory"] = fields["maxmemory"]
            values[b"maxmemory-policy"] = fields["maxmemory_policy"]
    return values


@handles(How.KILL)
async def kill_script(call: Call) -> bytes:
    """On connections of its own, since the shared ones may be waiting for the script."""
    router = call.worker.router
    answers = [
        router.admin_backend(address, "kill").ask(call.frame) for address in router.topology.masters
    ]
    replies = [await answer for answer in answers]
    return min(replies, key=lambda reply: (is_error(reply), reply.startswith(b"-NOTBUSY")))


@handles("wait")
async def wait(call: Call) -> bytes:
    """The fewest replicas that have confirmed, over the masters that the client wrote to."""
    wanted = integer(call.args[1])
    milliseconds = integer(call.args[2], "ERR timeout is not an integer or out of range")
    if milliseconds < 0:
        raise ReplyError("ERR timeout is negative")
    worker, wrote_to = call.worker, call.client.pipeline.wrote_to
    masters = worker.router.topology.masters
    if call.session.route_changes == worker.router.changes:  # else its writes may have moved
        masters = [
            address for address in masters if worker.router.bit(address) & wrote_to
        ] or masters
    frame = pack("WAIT", 0 if call.is_queued else wanted, milliseconds)
    patience = milliseconds / 1000 + worker.dialer.timeout if 0 < milliseconds < 2**40 else None
    unblocked: Future[bool] = Future()  # whether with an error

    def unblock(with_error: bool) -> Future[bool]:
        call.session.unblock = None
        unblocked.resolve(with_error)
        return unblocked.then(lambda _: True)

    async def fewest(frame: bytes, endings: list[Future[Any]]) -> bytes:
        waits = [Task(worker.loop, _wait_on(call, a, frame, patience, endings)) for a in masters]
        return call.encode(min([await confirmed for confirmed in waits]))

    worker.count(Counter.BLOCKED)
    call.session.is_blocked, call.session.unblock = True, unblock
    try:
        return await fewest(frame, [call.client.gone(), unblocked])
    except ReplyError:
        if unblocked.done:
            return UNBLOCKED if unblocked.result() else await fewest(pack("WAIT", 0, 0), [])
        if not call.client.is_paused:
            raise
        call.client.interrupt(call.frame)
        return b""
    finally:
        worker.count(Counter.BLOCKED, -1)
        call.session.is_blocked, call.session.unblock = False, None


async def _wait_on(
    call: Call, address: str, frame: bytes, patience: float | None, endings: list[Future[Any]]
) -> int:
    links = call.worker.links
    link = await links.take(address, 2, 0)
    try:
        checked(await link.ask(pack(*EMPTY_WRITE)))  # behind the client's own writes
        links.be_patient(link)
        answer = link.ask(frame)
        if not await any_of(link.loop, [answer], 0.1):
            await any_of(link.loop, [answer, *endings], patience)
        if not answer.done:
            link.close("did not answer WAIT")
        return int(decode(answer.result()))
    finally:
        links.give_back(link)
