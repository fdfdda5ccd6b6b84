"""A script keeps its master silent until `busy-reply-threshold`. That is no failure."""

import time

import pytest

from tests.support.faults import inflict, role, standings
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

ENDLESS = "while true do end"
LIBRARY = f"#!lua name=slow\nredis.register_function('endless', function() {ENDLESS} end)"
EXCUSE = "may be running a script"


def start_group(lab, threshold, **proxy_settings):
    cluster = lab.start_steered(
        groups=1,
        replicas=1,
        redis_down_time=1,
        server_options={"lua_time_limit": threshold * 1000},
        proxy_settings=proxy_settings,
    )
    return cluster, cluster.servers[0], *cluster.replicas[cluster.servers[0]]


def wait_for_failover(cluster, replica):
    wait_until(lambda: list(standings(cluster.config)) == [replica.address], "it is replaced")


@pytest.mark.parametrize(
    ("commands", "backend_timeout"),
    [
        ([("EVAL", ENDLESS, 1, "k")], 60),
        ([("EVAL", ENDLESS, 2, "k", "in another slot")], 60),
        ([("MULTI",), ("EVAL", ENDLESS, 0), ("EXEC",)], 60),
        ([("FCALL", "endless", 1, "k")], 0.7),  # the proxy gives up before it is asked
    ],
    ids=["eval", "two-slots", "exec", "fcall-timed-out"],
)
def test_a_master_that_runs_a_script_stays(lab, commands, backend_timeout):
    cluster, master, _ = start_group(lab, 4, backend_timeout=backend_timeout)
    master.value("FUNCTION", "LOAD", LIBRARY)
    observer, client = master.connect(), cluster.proxy.connect()
    for command in commands:
        client.send(command)
    cluster.config.wait_for_event(EXCUSE)
    assert observer.call("PING").startswith(b"-BUSY")
    observer.value("FUNCTION" if commands[0][0] == "FCALL" else "SCRIPT", "KILL")
    wait_until(lambda: not cluster.ctl("group")["troubles"], "it answers again")
    assert (list(standings(cluster.config)), role(master)) == ([master.address], "master")


def test_a_frozen_master_with_a_script_is_replaced_after_its_threshold(lab):
    cluster, master, replica = start_group(lab, 7)
    began = time.monotonic()
    master.freeze()
    cluster.proxy.connect().send(("EVAL", "return 1", 0))
    wait_for_failover(cluster, replica)
    assert time.monotonic() - began > 7


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_other_failovers_do_not_wait_for_the_threshold(lab, fault):
    """The killed master has a script in flight. The frozen one has answered all of its own."""
    cluster, master, replica = start_group(lab, 600)
    client = cluster.proxy.connect()
    client.pipeline([("EVAL", "return 1", 0), ("MULTI",), ("EVAL", "return 1", 0), ("EXEC",)])
    if fault == "kill":
        client.send(("EVAL", ENDLESS, 0))
        cluster.config.wait_for_event(EXCUSE)
    inflict(fault, master)
    client.send(("GET", "k"))
    wait_for_failover(cluster, replica)
