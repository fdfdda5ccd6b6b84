"""An operator's changes to a group: a new master, or a replica more or less."""

import asyncio
import contextlib
import time

from core.cluster.replica_wait import Info, await_offset
from core.cluster.slots import SLOT_COUNT
from core.protocol.resp import ReplyError, parse_info
from workers.control.cluster.context import Cluster
from workers.control.cluster.identity import inspect, known_as, require_databases
from workers.control.cluster.rollout import Say
from workers.control.errors import Refused
from workers.control.failover.attach import attach_empty
from workers.control.failover.rules.transitions import succeeded
from workers.control.failover.supervisor import Supervisor
from workers.control.servers import replication
from workers.control.servers.connection import Server
from workers.control.servers.facts_reader import permits
from workers.control.servers.fitness import incompatibility, unfitness
from workers.control.servers.observation import Facts, read_facts
from workers.control.state import Standing, State

_APPROACH_SECONDS = 10.0  # to catch up while clients go on
_MEET_SECONDS = 1.5  # to catch up while they wait
_PAUSE_MILLISECONDS = 3000  # should this process die, the pause ends before requests time out
_SETTLE_SECONDS = 5.0
_FIRST_SYNC_SECONDS = 10.0  # by default a master waits 5 s before it sends anything
_NEEDED = (("REPLICAOF", "NO", "ONE"), ("EVAL", "", 0), ("RESTORE", "k", 0, ""))


async def check_promotion(cluster: Cluster, new: str, old: str) -> tuple[str, str]:
    """Changes nothing. Returns the two under the names that the cluster knows."""
    old = _master(cluster, await known_as(cluster, old))
    new = await known_as(cluster, new)
    if (owner := cluster.state.group_of(new)) not in (None, old, new):
        raise Refused(f"{new} is a replica of {owner}, not of {old}")
    with cluster.servers.connect(old) as master, cluster.servers.connect(new) as replica:
        await catch_up(master, replica, _APPROACH_SECONDS)
        if not await permits(master, "REPLICAOF", "NO", "ONE"):
            raise Refused(f"{old} refuses REPLICAOF, so it could not follow {new}")
    if cause := cluster.state.groups[_master(cluster, old)].unfit.get(new):
        raise Refused(f"{new} is unfit: it {cause}")
    await _require_fit(cluster, new, (await inspect(cluster, old)).facts)
    return new, old


def left_behind(cluster: Cluster, new: str, old: str) -> list[str]:
    """A line for each server of the group that could not follow `new`."""
    observe, layout = cluster.monitor.observation, cluster.state.topology.layout
    return [
        f"{address} will stay detached, with no way back to it: it {cause}"
        for address in (old, *cluster.state.groups[_master(cluster, old)].members)
        if (facts := observe(address).facts)
        and (cause := incompatibility(facts, observe(new).facts, layout))
    ]


async def promote(
    cluster: Cluster, supervisor: Supervisor, new: str, old: str, who: str, say: Say
) -> None:
    new, old = await check_promotion(cluster, new, old)
    for line in left_behind(cluster, new, old):
        say(line)
    with cluster.servers.connect(old) as master, cluster.servers.connect(new) as replica:
        topology = cluster.state.topology
        # While a pin changes, a request for any slot may fetch its key from this master.
        slots = topology.slots_using(old) if topology.former_pins is None else range(SLOT_COUNT)
        needed = await _replicas_needed(replica)
        async with cluster.moving_keys, cluster.rollout.holding(slots, say) as commit:
            async with supervisor.hands_off(old, new):
                try:
                    # The proxies have stopped. This stops expiry, and clients that go round them.
                    await master.call("CLIENT", "PAUSE", _PAUSE_MILLISECONDS, "WRITE")
                    facts = await catch_up(master, replica, _MEET_SECONDS)
                    await commit(
                        lambda state: _promoted(state, old, new, facts, who, Standing.SWITCHING)
                    )
                except (ReplyError, Refused):
                    with contextlib.suppress(ReplyError, Refused):
                        await master.call("CLIENT", "UNPAUSE")
                    raise
            await _until_master(cluster, new)
            await _takes_writes(replica, needed)
    await cluster.monitor.news.until(lambda: _all_follow(cluster, new), _SETTLE_SECONDS)


async def check_forcing(
    cluster: Cluster, supervisor: Supervisor, new: str, old: str
) -> tuple[str, Facts]:
    """Changes nothing. Returns the name and the facts of `new`."""
    old, new = _master(cluster, old), await known_as(cluster, new)
    if cluster.state.group_of(new) not in (old, None):
        raise Refused(f"{new} is a master, or belongs to another group")
    facts = cluster.monitor.observation(old).facts
    is_troubled = old in supervisor.troubles
    is_blank = facts is not None and not facts.keys and cluster.state.group_of(new) is None
    if facts and not (facts.loading or facts.cannot_save or is_troubled or is_blank):
        raise Refused(f"{old} is in good order; promote without --force, which loses nothing")
    inspected = await inspect(cluster, new)
    require_databases(new, inspected.databases, cluster.state.topology.layout)
    if not (inspected.facts.is_master or inspected.facts.can_change_role):
        raise Refused(f"{new} refuses REPLICAOF, so it cannot become a master")
    return new, inspected.facts


async def promote_by_force(
    cluster: Cluster, supervisor: Supervisor, new: str, old: str, who: str
) -> None:
    """Whatever `new` holds becomes the group's data. It may be `old` itself, after a restart."""
    new, facts = await check_forcing(cluster, supervisor, new, old)
    async with supervisor.hands_off(old, new):
        await cluster.store.update(
            lambda state: _promoted(state, old, new, facts, who, Standing.DEPOSED)
        )
    await _until_master(cluster, new)


async def add_replica(cluster: Cluster, replica: str, master: str, who: str, force: bool) -> str:
    """Returns a remark if the master has no slots yet."""
    master = await known_as(cluster, master)
    if is_known := cluster.state.group_of(master) is not None:
        _master(cluster, master)
    replica = await known_as(cluster, replica)
    if owner := cluster.state.group_of(replica):
        raise Refused(f"{replica} is already in the group of {owner}")
    if not is_known:
        return await _add_to_new_master(cluster, replica, master, who)
    facts = await _require_fit(cluster, replica, cluster.monitor.observation(master).facts)
    if facts.keys and not (force or (facts.following == master and facts.link_up)):
        raise Refused(
            f"{replica} holds keys, which syncing would erase; empty it first, or add --force to"
            " have them saved in a rescue file"
        )
    text = f"added {replica} to {master}"
    await cluster.store.update(
        lambda state: state.with_member(_master(cluster, master), replica, Standing.JOINING).noting(
            who, "replica", text
        )
    )
    await cluster.monitor.news.until(lambda: _all_follow(cluster, master), _SETTLE_SECONDS)
    return ""


async def _add_to_new_master(cluster: Cluster, replica: str, master: str, who: str) -> str:
    """The state has no group for it yet. The supervisor finds the replica when a job makes one."""
    ours = (await inspect(cluster, master)).facts
    if not ours.is_master:
        raise Refused(f"{master} is not a master: it is a replica of {ours.following}")
    require_databases(master, ours.databases, cluster.state.topology.layout)
    theirs = await _require_fit(cluster, replica, ours)
    if theirs.run_id == ours.run_id:
        raise Refused(f"{replica} and {master} are the same server")
    if theirs.replicas:
        raise Refused(f"{replica} has replicas of its own")
    with cluster.servers.connect(replica) as server:
        await attach_empty(cluster, server, master)
        await cluster.note(who, "replica", f"added {replica} to {master}, which has no slots yet")
        deadline = time.monotonic() + _FIRST_SYNC_SECONDS
        while (await server.info("replication")).get("master_link_status") != "up":
            if time.monotonic() > deadline:
                return f"{replica} has not synced yet; see its log before you give {master} slots"
            await asyncio.sleep(0.05)
    return f"{master} has no slots yet; `group` will show both once it gets some"


async def remove_replica(cluster: Cluster, supervisor: Supervisor, replica: str, who: str) -> str:
    """Returns a remark if the server could not be told."""
    replica = await known_as(cluster, replica)
    master = cluster.state.group_of(replica)
    if master is None or master == replica:
        raise Refused(
            f"{replica} is not a replica of any group; if it follows a master that has no slots,"
            " send it REPLICAOF NO ONE"
        )
    remark = ""
    async with supervisor.hands_off(master, replica):
        await cluster.store.update(
            lambda state: state.with_member(master, replica, None).noting(
                who, "replica", f"removed {replica} from {master}"
            )
        )
        try:
            with cluster.servers.connect(replica) as server:
                await replication.log_in_as(server, "", cluster.servers.password)
                await replication.make_master(server)
            await cluster.monitor.refresh([master, replica], 1)
        except ReplyError as error:
            remark = f"{error}; it rejoins if it comes back as a replica of {master}"
    return remark


async def _require_fit(cluster: Cluster, address: str, master: Facts | None) -> Facts:
    """To be a replica of that master, and to serve in its place."""
    facts = (await inspect(cluster, address)).facts
    if cause := unfitness(facts, master, cluster.state.topology.layout):
        raise Refused(f"{address} {cause}")
    if facts.cannot_save:
        raise Refused(f"{address} cannot save (MISCONF); see its log")
    with cluster.servers.connect(address) as server:
        for command in _NEEDED:
            if not await permits(server, *command):
                raise Refused(f"{address} refuses {command[0]}, which a master must allow")
    return facts


async def _replicas_needed(server: Server) -> int:
    with contextlib.suppress(ReplyError):
        if setting := await server.call("CONFIG", "GET", "min-replicas-to-write"):
            return int(setting[1])
    return 0


async def _takes_writes(master: Server, needed: int) -> None:
    """With `min-replicas-to-write` it does not until its replicas have followed."""
    deadline = time.monotonic() + _MEET_SECONDS
    with contextlib.suppress(ReplyError):
        while needed and time.monotonic() < deadline:
            info = await master.info("replication")
            if int(info.get("min_slaves_good_slaves", needed)) >= needed:
                return
            await asyncio.sleep(0.002)


def _master(cluster: Cluster, address: str) -> str:
    if address not in cluster.state.groups:
        raise Refused(f"{address} is not the master of a group")
    return address


def _promoted(state: State, old: str, new: str, facts: Facts, who: str, fate: Standing) -> State:
    text = f"{new} replaces master {old}" + (", by force" if fate is Standing.DEPOSED else "")
    return succeeded(state, old, new, facts, fate).noting(who, "promote", text)


async def catch_up(master: Server, replica: Server, seconds: float) -> Facts:
    """Wait until the replica has everything that the master has now."""
    deadline = time.monotonic() + seconds
    goal = await master.info("replication")
    if goal["role"] != "master":
        raise Refused(f"{master.address} is itself a replica")

    async def look() -> Info:
        info = parse_info(
            b"".join(await replica.pipeline([("INFO", "server"), ("INFO", "replication")]))
        )
        facts = read_facts(info)
        if facts.is_master:
            raise Refused(f"{replica.address} is a master, not a replica of {master.address}")
        if not facts.link_up:
            raise Refused(
                f"{replica.address} is still syncing from {facts.following}, or cannot reach it;"
                " try again when `servers` shows it as synced"
            )
        if facts.replid != goal["master_replid"]:
            raise Refused(
                f"{replica.address} follows {facts.following},"
                f" and does not have the data of {master.address}"
            )
        return info

    if reached := await await_offset(look, goal, deadline, lambda: asyncio.sleep(0.001)):
        return read_facts(reached)
    raise Refused(f"{replica.address} lags too far behind, so nothing changed")


async def _until_master(cluster: Cluster, new: str) -> None:
    """The supervisor does the rest, just as it would after a restart of the config server."""

    def is_over() -> bool:
        return new not in cluster.state.groups or not cluster.state.groups[new].promoting

    if not await cluster.monitor.news.until(is_over, _SETTLE_SECONDS):
        raise Refused(f"{new} does not answer; the promotion goes on, and `history` will tell")
    if new not in cluster.state.groups:
        raise Refused(f"{new} was lost on the way; `group` shows who is the master now")


def _all_follow(cluster: Cluster, master: str) -> bool:
    group = cluster.state.groups.get(master)
    members = group.members if group else {}
    waiting = (a for a, s in members.items() if s in (Standing.JOINING, Standing.SWITCHING))
    unfit = group.unfit if group else {}
    return all(a in unfit or cluster.monitor.observation(a).failing_for > 1 for a in waiting)
