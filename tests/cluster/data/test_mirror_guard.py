"""A step of a mirror that would hide or delete keys is refused, unless it is forced."""

import json

import pytest

from tests.support.faults import refusal
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def layout():
    return "flat"


def assert_refused(cluster, command, cause):
    why = refusal(cluster.config, command)
    assert cause in why
    assert "--force" in why


def as_the_first_release_left_it(cluster):
    """It stored nothing about the second side."""
    cluster.config.kill()
    state = json.loads(cluster.config.state_file.read_text())
    state.pop("second_side", None)
    cluster.config.state_file.write_text(json.dumps(state))
    cluster.config.start()
    cluster.wait_for_proxies()


def cancel_a_backfill(cluster, other):
    """The cluster then has most of the keys, so their number raises no suspicion."""
    other.connect().fill(300)
    cluster.ctl("mirror", other.address, "old-first")
    cluster.proxy.connect().fill(295)
    cluster.ctl("backfill --rate 1 --detach")
    cluster.ctl("backfill cancel")


def move_in(cluster, other, count):
    keys = other.connect().fill(count)
    cluster.ctl("mirror", other.address, "old-first")
    cluster.ctl("backfill")
    cluster.ctl("compare --repair")
    return keys


@pytest.mark.parametrize("is_old", [False, True])
def test_a_cancelled_backfill_costs_the_other_redis_nothing(steered, other, is_old):
    cancel_a_backfill(steered, other)
    if is_old:
        as_the_first_release_left_it(steered)
    for command in (f"mirror {other.address} new-first", "mirror off"):
        assert_refused(steered, command, "no backfill has finished")

    steered.ctl("mirror", other.address, "new-first", "--force")
    if is_old:
        as_the_first_release_left_it(steered)
    assert_refused(steered, "compare --repair", "the other Redis")
    assert other.value("DBSIZE") == 300

    report = steered.config.run_ctl("compare", "--repair", "--force").stdout
    gone = 300 - other.value("DBSIZE")
    assert report.count("missing in the cluster; deleted from the other Redis") == gone > 0
    assert f"{gone} repaired, {gone} of them deleted" in report
    steered.config.wait_for_event(f"deleted {gone} of them from the other Redis")


def test_a_forced_switch_bars_a_backfill_and_can_be_taken_back(steered, other):
    cancel_a_backfill(steered, other)
    steered.ctl("mirror off --force")
    steered.ctl("mirror", other.address, "new-first")
    assert_refused(steered, "backfill", "a forced switch")
    assert_refused(steered, "compare --repair", "a forced switch")
    assert_refused(steered, f"mirror {other.address} old-first", "no backfill has finished")

    steered.ctl("mirror", other.address, "old-first", "--force")
    steered.ctl("backfill --force")
    steered.ctl("compare")
    steered.ctl("mirror", other.address, "new-first")
    assert steered.proxy.value("DBSIZE") == 300


def test_a_mirror_does_not_hide_the_keys_of_a_cluster(steered, other):
    steered.proxy.value("SET", "mine", 1)
    for mode in ("forward", "old-first"):
        assert_refused(
            steered, f"mirror {other.address} {mode}", "the cluster answers and has keys"
        )
    assert steered.proxy.value("GET", "mine") == b"1"


def test_the_same_names_do_not_make_a_side_complete(steered, other):
    move_in(steered, other, 50)
    steered.ctl("mirror", other.address, "forward")
    steered.proxy.value("SET", "key:7", "newer")
    assert_refused(steered, "mirror off", "no backfill has finished")
    steered.ctl("mirror", other.address, "old-first")
    steered.ctl("compare type")
    assert_refused(steered, "mirror off", "no backfill has finished")
    steered.ctl("compare --repair")
    steered.ctl("mirror off")
    assert steered.proxy.value("GET", "key:7") == b"newer"


def test_a_backfill_begins_again_when_writes_start_to_be_mirrored(steered, other):
    keys = other.connect().fill(4000)
    steered.ctl("mirror", other.address, "forward")
    steered.ctl("backfill --rate 1000 --detach")
    state = steered.config.state_file
    wait_until(lambda: json.loads(state.read_text())["backfill"]["copied"], "its place is stored")
    steered.proxy.connect().fill(4000, value="newer")
    steered.ctl("mirror", other.address, "old-first")
    steered.ctl("backfill --rate 0")
    steered.ctl("mirror off")
    assert set(steered.proxy.value("MGET", *keys)) == {b"newer"}


def test_a_side_that_has_lost_keys_neither_comes_to_answer_nor_is_copied(steered, other):
    move_in(steered, other, 3000)
    lost = [key for _, key in steered.servers[0].stored()][:800]
    steered.servers[0].value("DEL", *lost)
    assert_refused(steered, f"mirror {other.address} new-first", "the cluster lacks")
    steered.ctl("compare --repair")
    steered.ctl("mirror", other.address, "new-first")

    steered.servers[0].value("DEL", *lost)
    assert_refused(steered, "compare --repair", "would delete more than")
    assert other.value("DBSIZE") == 3000


def test_a_side_that_is_down_may_be_left_but_not_chosen(steered, other):
    move_in(steered, other, 50)
    other.kill()
    steered.ctl("mirror", other.address, "new-first")
    assert steered.proxy.value("DBSIZE") == 50
    assert "cannot reach" in refusal(steered.config, "mirror", other.address, "old-first")


def test_a_mirror_set_the_wrong_way_round_destroys_nothing(steered, other):
    other.connect().fill(50)
    steered.ctl("mirror", other.address, "new-first")
    steered.proxy.connect().fill(5)
    assert_refused(steered, "backfill", "the wrong side")
    steered.proxy.connect().fill(40)
    assert_refused(steered, "compare --repair", "no backfill has finished")
    assert other.value("DBSIZE") == 50


@pytest.mark.parametrize("is_old", [False, True])
def test_the_documented_ways_need_no_force(steered, other, is_old):
    def steps(*commands):
        for command in commands:
            outcome = steered.ctl(command.replace("ADDR", other.address))
            if is_old:
                as_the_first_release_left_it(steered)
        return outcome

    keys = other.connect().fill(1500)
    steps("mirror ADDR forward", "mirror ADDR old-first", "backfill", "compare --repair")
    steps("mirror ADDR read-only", "compare --repair", "mirror ADDR new-first", "mirror off")
    steered.proxy.value("DEL", *keys[:600])
    outcome = steps("mirror ADDR new-first", "backfill", "compare --repair")
    assert (outcome["repaired"], outcome["deleted"]) == (600, 600)
    steps("mirror ADDR old-first", "mirror ADDR forward")
    assert steered.proxy.value("DBSIZE") == 900
