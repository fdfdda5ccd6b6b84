"""Power cuts, and starts from a disk that has less than the process had. Servers have AOFs."""

import contextlib
import time
from functools import partial

from tests.drill.audit import LAST_MOMENT
from tests.drill.disks import Tail, only_a_snapshot
from tests.drill.stage import DOWN_TIME, KEEPALIVE_TIME
from tests.support.config_server import Refused
from tests.support.waiting import wait_until

# Copies whose marks are equal can differ by this many seconds, so the longer may not be chosen.
_MARK_SECONDS = 0.4
_TORN_BYTES = 12  # less than any command


def power_cut(stage):
    stage.cut_power(stage.services)
    _boot_in_any_order(stage, stage.services)


def power_cut_with_tails(stage):
    """Of each group, either one copy keeps its whole AOF or none does."""
    victims = [
        server
        for group in stage.groups
        for server in stage.dice.sample(group.servers, stage.dice.choice((2, 3)))
    ]
    _lose_tails(stage, victims, stage.services)
    _boot_in_any_order(stage, stage.services)


def power_cut_after_a_host_died(stage):
    """That host's config server and master know nothing of the failover, and are back first."""
    group, active = stage.pick_group(), stage.config
    stage.cut_power([active, group.master])
    stage.wait_until_replaced(group.master, configs=stage.others(active))
    stage.prober.wait_for_writes()
    _outlast_the_window(stage)
    stage.survey()
    stage.cut_power(stage.services)
    late = [*stage.others(active), *group.replicas]
    stage.boot(_shuffled(stage, [one for one in stage.services if one not in late]))
    stage.linger(KEEPALIVE_TIME, KEEPALIVE_TIME + 2 * DOWN_TIME)
    stage.boot(_shuffled(stage, late))


def master_loses_tail(stage):
    """It is back before it is missed. In a migration it is the target."""
    group = stage.pick_group()
    group = next((group for group in stage.groups if group.is_target), group)
    _lose_tails(stage, [group.master], [group.master])
    group.master.start()


def group_loses_tails(stage):
    """All of its servers restart, and only one replica has its whole AOF."""
    group = stage.pick_group()
    _lose_tails(stage, [group.master, stage.dice.choice(group.replicas)], group.servers)
    _boot_in_any_order(stage, group.servers)


def old_snapshot(everything, stage):
    master = stage.pick_group().master
    victims = stage.services if everything else [master]
    with only_a_snapshot(master):
        _outlast_the_window(stage)
        stage.cut_power(victims)
        _boot_in_any_order(stage, victims)
        stage.wait_until_healthy()


def master_stays_dead(stage):
    """After a power cut, so that its successor has nothing but an AOF to go by."""
    master = stage.pick_group().master
    stage.cut_power(stage.services)
    _boot_in_any_order(stage, [one for one in stage.services if one is not master])
    stage.wait_until_replaced(master, configs=stage.cluster.configs)
    stage.prober.wait_for_writes()
    master.start()


def old_state(everything, stage):
    """Both state files go back to before a change of routes."""
    configs, group = stage.cluster.configs, stage.pick_group()
    # Once the proxies have restarted too, nobody knows where slots have gone.
    change = stage.dice.choice(("failover", "promotion", *["migration"] * (not everything)))
    if change == "migration":
        stage.cluster.wait_for_migration()
        stage.wait_until_healthy()
    saved = {config: config.state_file.read_bytes() for config in configs}
    if change == "migration":
        stage.move_if_idle()
    elif change == "promotion":
        stage.promote(stage.dice.choice(group.replicas), group.master)
    else:
        stage.crash("kill", group)
        stage.wait_until_replaced(group.master)
        group.master.start()
    stage.wait_until_healthy()
    _outlast_the_window(stage)
    stage.survey()
    victims = stage.services if everything else configs
    stage.cut_power(victims)
    for config, state in saved.items():
        config.state_file.write_bytes(state)
    _boot_in_any_order(stage, victims)
    for victim in victims:
        victim.wait_until_ready()
    wait_until(lambda: any(map(_adopts, configs)), "a config server asks for `adopt`, and does it")
    stage.note("adopted")


def _adopts(config):
    with contextlib.suppress(Refused):
        if any("adopt" in trouble for trouble in config.ctl("group")["troubles"]):
            config.ctl("adopt")
            return True
    time.sleep(0.1)  # `group` is dear to answer
    return False


def _lose_tails(stage, servers, victims):
    """Cut the power of `victims`, and a tail of another length from each of `servers`."""
    tails = {}
    for server in _shuffled(stage, servers):
        tails[server] = Tail(server)
        stage.note(f"the disk of {server} takes no more")
        stage.linger(0, 0.8 / len(servers))
    _outlast_the_window(stage)
    stage.cut_power(victims)
    moved = {one: tail.cut(stage.dice.randrange(_TORN_BYTES)) for one, tail in tails.items()}
    crashes = stage.outcome.crashes
    for group in (group for group in stage.groups if tails.keys() >= set(group.servers)):
        (number,) = (n for n, window in enumerate(crashes) if window.blocks == group.blocks)
        crashes[number] = crashes[number]._replace(
            start=max(tails[server].began for server in group.servers) - _MARK_SECONDS,
            moved=frozenset.intersection(*(moved[server] for server in group.servers)),
        )


def _outlast_the_window(stage):
    """So that a step back to this moment loses more than a crash excuses."""
    stage.linger(LAST_MOMENT + 0.2, LAST_MOMENT + 0.5)


def _boot_in_any_order(stage, services):
    """Some may be so late that the rest have given them up."""
    order = _shuffled(stage, services)
    early = stage.dice.randint(1, len(order))
    stage.boot(order[:early])
    if order[early:]:
        stage.linger(0, stage.dice.choice((0, KEEPALIVE_TIME + DOWN_TIME)))
        stage.boot(order[early:])


def _shuffled(stage, services):
    return stage.dice.sample(services, len(services))


STATE_FAULTS = {
    "old state files": partial(old_state, False),
    "power cut, old state files": partial(old_state, True),
}
FAULTS = {
    "master loses its AOF's tail": master_loses_tail,
    "group restarts, tails lost": group_loses_tails,
    "master restarts from an old RDB": partial(old_snapshot, False),
    "power cut": power_cut,
    "power cut, tails lost": power_cut_with_tails,
    "power cut, old RDB": partial(old_snapshot, True),
    "power cut, master stays dead": master_stays_dead,
    "power cut after a host died": power_cut_after_a_host_died,
} | STATE_FAULTS
