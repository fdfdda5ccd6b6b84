"""`decide`, on single cases."""

import pytest

from workers.control.failover.rules.decide import decide
from workers.control.failover.rules.steps import (
    AskProxies,
    FailOver,
    MakeMaster,
    NeedsOperator,
    View,
)
from workers.control.servers.observation import Facts, Observation
from workers.control.state import Group, Standing


def view_of(master, down_time=1, standing=Standing.SYNCED, **replicas):
    group = Group("run", ("history",), dict.fromkeys(replicas, standing))
    seen = {address: Observation(facts) for address, facts in replicas.items()}
    return View("m", group, {"m": master, **seen}, down_time, proxies_agree=True)


def replica(run_id="r", **facts):
    return Facts(run_id, **{"replid": "history", "following": "m", "link_up": True} | facts)


DEAD = Observation(failing_for=1)


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (replica("z", priority=1), replica("a", offset=9)),
        (replica("z", offset=9), replica("a")),
        (replica("a"), replica("z")),
    ],
    ids=["priority", "offset", "run_id"],
)
def test_replicas_rank_as_for_sentinel(better, worse):
    assert decide(view_of(DEAD, a=worse, b=better)) == FailOver("b", "is down")


@pytest.mark.parametrize(
    "facts",
    [
        None,
        replica(priority=0),
        replica(loading=True),
        replica(replid="other"),
        replica(link_up=False, link_down_for=-1),
        replica(following=""),
        replica(cannot_save=True),
        replica(can_change_role=False),
        replica(dropped_commands=1),
    ],
)
def test_a_replica_that_is_not_fit_is_never_chosen(facts):
    assert isinstance(decide(view_of(DEAD, a=facts)), NeedsOperator)


@pytest.mark.parametrize(
    ("master", "down_time"),
    [(Observation(failing_for=0.9), 1), (Observation(None, 9, excused=True), 1), (DEAD, 0)],
    ids=["too early", "moving a big key", "failover is off"],
)
def test_a_silent_master_may_stay(master, down_time):
    assert decide(view_of(master, down_time, a=replica())) is None


def test_the_proxies_are_asked_first():
    view = view_of(DEAD, a=replica())
    assert decide(View("m", view.group, view.seen, 1)) == AskProxies()


def test_a_master_that_restarts_with_its_old_role_is_made_master_again():
    restarted = Facts("new run", "history", following="a", logs_writes=True)
    view = view_of(Observation(restarted), standing=Standing.DEPOSED, a=None)
    assert decide(view) == MakeMaster()
