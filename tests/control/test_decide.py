"""`decide`, on generated histories and on single cases."""

import random

import pytest

from tests.support.replication_model import World
from workers.control.decide import AskProxies, Crown, FailOver, Trouble, View, decide
from workers.control.observation import Facts, Observation
from workers.control.state import Group, Standing

CALM_TICKS = 20


def calm_world(dice):
    world = World(replicas=dice.randint(1, 3))
    rest(world)
    return world


def rest(world):
    for node in world.nodes.values():
        node.silent_since, node.is_cut = None, False
    world.master_is_hidden = False
    for _ in range(CALM_TICKS):
        world.tick(steps=8)


def harm(world, dice, node):
    match dice.choice(("freeze", "restart", "cut", "hide", "save", "forget", "mend", "mend")):
        case "freeze":
            world.freeze(node)
        case "restart":
            world.restart(node, from_snapshot=dice.random() < 0.5, forgets_role=dice.random() < 0.5)
        case "cut":
            node.is_cut = True
        case "hide":
            world.hide_master()
        case "save":
            node.snapshot = (node.data, node.replid)
        case "forget":
            world.restart_config_server()
        case "mend":
            node.silent_since, node.is_cut, world.master_is_hidden = None, False, False


def assert_converged(world):
    masters = [node for node in world.nodes.values() if not node.following]
    assert masters == [world.master]
    assert list(world.group.members.values()) == [Standing.SYNCED] * (len(world.nodes) - 1)
    assert {node.data for node in world.nodes.values()} == {world.served}


def histories(count):
    for seed in range(count):
        print(f"seed {seed}")  # the last one shown is the one that failed
        dice = random.Random(seed)
        yield dice, calm_world(dice)


def test_faults_of_one_server_at_a_time_heal_with_no_operator():
    failovers = 0
    for dice, world in histories(100):
        for _ in range(3):
            address = dice.choice([world.master.address, *world.nodes])
            for _ in range(dice.randint(1, 20)):
                if dice.random() < 0.3:
                    harm(world, dice, world.nodes[address])
                world.tick(steps=8)
            rest(world)
            assert_converged(world)
            assert world.served[0] == 0, "the first write is still there"
        failovers += world.failovers
    assert failovers > 30


def test_any_faults_end_with_one_master_or_a_call_for_the_operator():
    """A slow supervisor, too, so that faults fall between its steps."""
    ends = set()
    for dice, world in histories(200):
        for node in world.nodes.values():
            node.priority = dice.choice((0, 10, 100, 100, 100))
        for _ in range(60):
            if dice.random() < 0.25:
                harm(world, dice, dice.choice([world.master, *world.nodes.values()]))
            world.tick(steps=dice.choice((1, 2, 8)))
        rest(world)
        ends.add(bool(world.trouble))
        if not world.trouble:
            assert_converged(world)
    assert ends == {True, False}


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
    ],
)
def test_a_replica_that_is_not_fit_is_never_chosen(facts):
    assert isinstance(decide(view_of(DEAD, a=facts)), Trouble)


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


def test_a_master_that_restarts_with_its_old_role_is_crowned_again():
    restarted = Facts("new run", "history", following="a")
    view = view_of(Observation(restarted), standing=Standing.DEPOSED, a=None)
    assert decide(view) == Crown()
