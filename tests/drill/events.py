"""What can happen to a healthy cluster. Each event returns once its victim runs again."""

import os
import signal
import time
from functools import partial

from tests.support.faults import active_among, inflict, revive, wait_for_standing
from tests.support.waiting import wait_until


def fail_master(fault, stage):
    master, _ = stage.pick_group()
    stage.crashes.append(time.monotonic())
    inflict(fault, master)
    wait_until(lambda: master.address not in stage.masters(), f"{master} is replaced")
    stage.prober.wait_for_writes()
    revive(fault, master)


def restart_master(stage):
    master, _ = stage.pick_group()
    stage.crashes.append(time.monotonic())
    master.restart()
    wait_until(lambda: master.address not in stage.masters(), f"{master} is replaced")


def fail_replica(fault, stage):
    _, replica = stage.pick_group()
    inflict(fault, replica)
    wait_for_standing(stage.config, replica, "behind")
    revive(fault, replica)


def fail_config_server(fault, stage):
    active = stage.config
    inflict(fault, active)
    active_among([config for config in stage.cluster.configs if config is not active])
    revive(fault, active)


def kill_proxy(stage):
    stage.cluster.proxies[-1].restart()  # not the prober's


def kill_worker(stage):
    proxy = stage.cluster.proxy
    worker = proxy.worker_pid
    os.kill(worker, signal.SIGKILL)
    wait_until(lambda: proxy.worker_pids not in ([], [worker]), "the worker is replaced")


def promote(stage):
    master, replica = stage.pick_group()
    stage.config.ctl("promote", replica.address, "as", master.address)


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
