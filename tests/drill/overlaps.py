"""A second fault before the first is mended. Each leaves every group a whole copy."""

from functools import partial

from tests.drill.stage import DOWN_TIME
from tests.support.faults import revive


def master_and_config_server(stage):
    group, active = stage.pick_group(), stage.config
    faults = {group.master: stage.pick_fault(), active: stage.pick_fault()}
    _overlap(
        stage,
        partial(stage.crash, faults[group.master], group),
        partial(stage.harm, faults[active], active),
    )
    stage.wait_until_replaced(group.master, configs=stage.others(active))
    revive_all(stage, faults)


def master_and_replica(stage):
    group = stage.pick_group()
    replica = stage.dice.choice(group.replicas)
    faults = {group.master: stage.pick_fault(), replica: stage.pick_fault()}
    # Less than the down time apart, so the replica has not taken over and costs no writes.
    _overlap(
        stage,
        partial(stage.crash, faults[group.master], group),
        partial(stage.harm, faults[replica], replica),
        apart=DOWN_TIME / 2,
    )
    stage.wait_until_replaced(*faults)
    revive_all(stage, faults)


def master_and_successor(stage):
    group, fault = stage.pick_group(), stage.pick_fault()
    stage.crash(fault, group)
    stage.wait_until_replaced(group.master)
    masters = stage.masters()
    (successor,) = (replica for replica in group.replicas if replica.address in masters)
    faults = {group.master: fault, successor: stage.pick_fault()}
    stage.crash(faults[successor], group, successor)
    stage.wait_until_replaced(*faults)
    revive_all(stage, faults)


def both_masters(stage):
    """In a migration these are its source and its target."""
    faults = {group.master: stage.pick_fault() for group in stage.groups}
    _overlap(stage, *(partial(stage.crash, faults[group.master], group) for group in stage.groups))
    stage.wait_until_replaced(*faults)
    revive_all(stage, faults)


def master_and_proxy(stage):
    group, proxy = stage.pick_group(), stage.cluster.proxies[-1]  # not the prober's
    faults = {group.master: stage.pick_fault(), proxy: "kill"}
    _overlap(
        stage,
        partial(stage.crash, faults[group.master], group),
        partial(stage.harm, "kill", proxy),
    )
    stage.wait_until_replaced(group.master)
    revive_all(stage, faults)


def kill_in_promotion(stage):
    """The config server, the old master or the new one."""
    group = stage.pick_group()
    replica = stage.dice.choice(group.replicas)
    victim = stage.dice.choice((stage.config, group.master, replica))
    stage.note(f"promote {replica} as {group.master}")
    order = stage.config.begin("promote", replica.address, "as", group.master.address)
    stage.linger(0, 0.04)
    if victim is stage.config:
        stage.harm("kill", victim)
    else:
        stage.crash("kill", group, victim)
    order.close()
    stage.linger(0, 2 * DOWN_TIME)
    victim.start()


def _overlap(stage, *faults, apart=1.3 * DOWN_TIME):
    """In either order: at once, or up to the moment of the failover and a little beyond."""
    first, second = stage.dice.sample(faults, 2)
    first()
    stage.linger(0, stage.dice.choice((0, apart, apart)))
    second()


def revive_all(stage, faults):
    for victim in stage.dice.sample(list(faults), len(faults)):
        stage.note(f"revive {victim}")
        revive(faults[victim], victim)


FAULTS = {
    "master and config server": master_and_config_server,
    "master and replica": master_and_replica,
    "master and its successor": master_and_successor,
    "both masters": both_masters,
    "master and proxy": master_and_proxy,
    "kill in a promotion": kill_in_promotion,
}
