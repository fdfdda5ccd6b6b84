"""Commands that change who is in a group, and who leads it."""

from console.result import Result
from console.table import Operator, command
from console.words import Words
from core.cluster.topology import describe_slots, spans
from workers.control.cluster.unsteered import require_steered, survey
from workers.control.failover import promotion


@command(
    "promote NEW as OLD [--force] [--dry-run]",
    "Make a replica the master, losing no write",
    changes=True,
)
async def promote(operator: Operator, words: Words) -> Result:
    new, link, old = words.take(3)
    if link.lower() != "as":
        raise words.misuse(f"expected `as`, not {link!r}")
    leader, new, old = operator.leader, words.address(new), words.address(old)
    by_force = await _is_by_force(operator, old, words.flag("--force"))
    if words.flag("--dry-run"):
        return await _preview(operator, new, old, by_force)
    arguments = (leader.cluster, leader.supervisor, new, old, operator.who)
    if by_force:
        await leader.carry_out(promotion.promote_by_force(*arguments))
    else:
        await leader.carry_out(promotion.promote(*arguments, operator.say))
    return Result({"master": new, "replaced": old}, ["Promote Success!"])


@command(
    "replica add ADDR MASTER [--force]", "Make an empty server a replica of a master", changes=True
)
async def replica_add(operator: Operator, words: Words) -> Result:
    named = words.take(2, 3)
    if len(named) == 3 and named.pop(1).lower() not in ("to", "of"):
        raise words.misuse("wrong number of arguments")
    replica, master = map(words.address, named)
    remark = await operator.leader.carry_out(
        promotion.add_replica(
            operator.cluster, replica, master, operator.who, words.flag("--force")
        )
    )
    data = {"replica": replica, "master": master, "remark": remark}
    return Result(data, [f"{replica} now follows {master}", *filter(None, [remark])])


@command("replica remove ADDR", "Detach a replica; it keeps its data", changes=True)
async def replica_remove(operator: Operator, words: Words) -> Result:
    leader, replica = operator.leader, words.address(words.take(1)[0])
    removal = promotion.remove_replica(leader.cluster, leader.supervisor, replica, operator.who)
    remark = await leader.carry_out(removal)
    return Result(
        {"removed": replica, "remark": remark}, [f"Removed {replica}", *filter(None, [remark])]
    )


async def _is_by_force(operator: Operator, old: str, forced: bool) -> bool:
    """Where `--force` only overrules an unsteered proxy, the promotion still loses no write."""
    cluster = operator.cluster
    masters = [old] if old in cluster.state.groups else cluster.state.groups  # under another name
    if not forced:
        await require_steered(cluster, masters)
        return False
    return (
        old in operator.leader.supervisor.troubles or not (await survey(cluster, masters)).proxies
    )


async def _preview(operator: Operator, new: str, old: str, by_force: bool) -> Result:
    cluster = operator.cluster
    if not (cluster.state.group_of(new) and cluster.state.group_of(old)):
        operator.require_right_to_change()  # an unknown server would get backend_password
    if by_force:
        new, _ = await promotion.check_forcing(cluster, operator.leader.supervisor, new, old)
        effect = f"writes that {new} has not received are lost"
    else:
        new, old = await promotion.check_promotion(cluster, new, old)
        await cluster.rollout.require_proxies()
        effect = "requests to these slots wait for a moment, and no write is lost"
    slots = cluster.state.topology.slots_using(old)
    data = {"state": "planned", "master": new, "replaced": old, "slots": spans(slots)}
    lines = [f"{new} takes over {describe_slots(slots)}", f"{old} becomes its replica", effect]
    lines += promotion.left_behind(cluster, new, old)
    return Result(data, lines)
