"""One fault at a time. Each event, here and in the other files, ends with its victims running."""

import os
import signal
from functools import partial

from tests.support.faults import active_among, revive
from tests.support.waiting import wait_until


def fail_master(fault, stage):
    group = stage.pick_group()
    stage.crash(fault, group)
    stage.wait_until_replaced(group.master)
    stage.prober.wait_for_writes()
    revive(fault, group.master)


def restart_master(stage):
    group = stage.pick_group()
    stage.crash("kill", group)
    group.master.start()
    stage.wait_until_replaced(group.master)


def fail_replica(fault, stage):
    replica = stage.dice.choice(stage.pick_group().replicas)
    stage.harm(fault, replica)
    stage.wait_until_behind(replica)
    revive(fault, replica)


def fail_config_server(fault, stage):
    active = stage.config
    stage.harm(fault, active)
    active_among(stage.others(active))
    revive(fault, active)


def kill_proxy(stage):
    stage.cluster.proxies[-1].restart()  # not the prober's
    stage.load.renew_connections()


def kill_worker(stage):
    proxy = stage.cluster.proxy
    worker = proxy.worker_pid
    os.kill(worker, signal.SIGKILL)
    wait_until(lambda: proxy.worker_pids not in ([], [worker]), "the worker is replaced")
    stage.load.renew_connections()


def promote(stage):
    group = stage.pick_group()
    stage.promote(stage.dice.choice(group.replicas), group.master)


PROMOTE = "promote"
MASTER_FAULTS = {
    "master killed": partial(fail_master, "kill"),
    "master frozen": partial(fail_master, "freeze"),
    "master restarted": restart_master,
}
FAULTS = MASTER_FAULTS | {
    "replica killed": partial(fail_replica, "kill"),
    "replica frozen": partial(fail_replica, "freeze"),
    "config server killed": partial(fail_config_server, "kill"),
    "config server frozen": partial(fail_config_server, "freeze"),
    "other proxy killed": kill_proxy,
    "worker killed": kill_worker,
}
