"""Something breaks while slots move. Errors are allowed, wrong data never."""

import os
import re
import signal

import pytest

from tests.support import processes, resp
from tests.support.checker import Checker
from tests.support.config_server import Refused
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

LAST = 255  # slots 0 to this one move

# How each message of the two rollouts looks on its way to a proxy.
OPENING_PREPARE = rb'"held"'
OPENING_COMMIT = rb'"source":"127'
CLOSING_PREPARE = rb'"source":"127[^\n]*"held"'
CLOSING_COMMIT = rb'"last":255,"master":"[^"]*","source":""'


def start(lab, layout, **options):
    options = {"proxies": 2, "workers": 2, "backend_password": "secret"} | options
    cluster = lab.start_steered(layout, groups=1, spares=1, **options)
    return cluster, cluster.servers[0], cluster.spares[0]


def assert_moved_intact(cluster, checker):
    source, target = cluster.servers[0], cluster.spares[0]
    cluster.wait_for_migration()
    assert cluster.routes() == [(0, LAST, target.address, ""), (LAST + 1, 1023, source.address, "")]
    checker.wait_for_progress()
    assert checker.audit() == []
    assert not source.stored() & target.stored()


@pytest.mark.both_layouts
def test_the_config_server_is_killed_at_each_step_and_still_finishes(lab, layout):
    cluster, _, target = start(lab, layout, proxies=1)
    config, wire = cluster.config, lab.wire(cluster.config)
    cluster.start_proxy(cfg_servers=[wire.address])

    def crash(then_hold_at=None):
        """One proxy has had the message, and the one behind the wire gets it after the crash."""
        wire.wait_until_holding()
        config.kill()
        wire.release()
        if then_hold_at:
            wire.hold_at(then_hold_at)
        config.start()

    with Checker(cluster.proxies) as checker:
        wire.hold_at(OPENING_PREPARE)
        config.begin("migrate", 0, LAST, target.address, "--rate", 20)
        crash(then_hold_at=OPENING_PREPARE)

        # All have voted, and the commit goes into a pipe, which cannot be synced.
        wire.wait_until_holding()
        draft = config.state_file.with_name(f"{config.state_file.name}.new")
        os.mkfifo(draft)
        wire.release()
        with draft.open("rb") as pipe:
            assert re.search(OPENING_COMMIT, pipe.read())
        config.kill()
        draft.unlink()
        assert not re.search(OPENING_COMMIT, config.state_file.read_bytes())
        wire.hold_at(OPENING_COMMIT)
        config.start()

        crash()
        wait_until(lambda: config.ctl("migrate status")["keys_moved"], "keys are moving")

        config.kill()  # in the middle of the move, which the proxies carry on by themselves
        checker.wait_for_progress()
        wire.hold_at(CLOSING_PREPARE)
        config.start()
        config.ctl("migrate rate 0")
        crash(then_hold_at=CLOSING_COMMIT)
        crash()
        assert_moved_intact(cluster, checker)


def test_a_proxy_in_doubt_holds_only_the_slots_concerned(lab):
    cluster, _, target = start(lab, "flat", proxies=0)
    config, wire = cluster.config, lab.wire(cluster.config)
    client = cluster.start_proxy(cfg_servers=[wire.address], backend_timeout=0.5).connect()
    client.value("MSET", "k1", "moves", "k3", "stays")
    wire.hold_at(OPENING_COMMIT)
    config.begin("migrate", 0, LAST, target.address)
    wire.wait_until_holding()
    config.kill()

    assert client.call("GET", "k1").startswith(b"-TRYAGAIN slot 169 is held")
    assert client.value("GET", "k3") == b"stays"
    wire.release()
    config.start()
    cluster.wait_for_migration()
    assert client.value("GET", "k1") == b"moves"


def test_a_worker_that_does_not_vote_aborts_the_move(lab):
    cluster, _, target = start(lab, "flat", proxies=1)
    routes, frozen = cluster.routes(), cluster.proxy.worker_pids[0]
    processes.freeze(frozen)
    order = cluster.config.begin("migrate", 0, LAST, target.address)
    with pytest.raises(Refused, match="did not vote in time"):
        order.result()
    assert order.lines[-1].endswith(",reject")
    processes.thaw(frozen)
    assert cluster.ctl("migrate status") == {"state": "idle", "last": "failed"}
    assert cluster.routes() == routes
    for client in cluster.proxy.connect_to_each_worker().values():
        assert client.value("GET", "k1") is None


@pytest.mark.both_layouts
def test_workers_and_then_a_proxy_are_killed(lab, layout):
    cluster, _, target = start(lab, layout)
    survivor, victim = cluster.proxies
    with Checker(cluster.proxies, keys=4000) as checker:
        order = cluster.config.begin("migrate", 0, LAST, target.address, "--rate", 50)
        order.wait_for_line("Setslot Success")
        for pid in survivor.worker_pids:
            checker.wait_for_progress(100)
            os.kill(pid, signal.SIGKILL)
        checker.wait_for_progress(100)
        victim.kill()
        cluster.ctl("migrate rate 0")

        order.wait_for_line(f"proxy {victim.address} is out of reach")
        assert cluster.ctl("migrate status")["state"] == "waiting"
        if layout == "flat":
            cluster.ctl("forget", victim.address)
        else:
            victim.start()
        assert order.result()["state"] == "done"
        assert_moved_intact(cluster, checker)
    assert checker.errors


@pytest.mark.both_layouts
def test_the_target_freezes_past_the_timeout_of_migrate(lab, layout):
    cluster, source, target = start(lab, layout)
    with Checker(cluster.proxies, keys=4000) as checker:
        order = cluster.config.begin("migrate", 0, LAST, target.address, "--rate", 100)
        order.wait_for_line("Setslot Success")
        target.freeze()
        wait_until(lambda: source.value("KEYS", "__redisproxy__:fence:*"), "a copy has timed out")
        target.thaw()
        cluster.ctl("migrate rate 0")
        assert order.result()["state"] == "done"
        assert_moved_intact(cluster, checker)
    assert [key for _, key in source.stored() if key.startswith(b"__redisproxy__:")] == []


@pytest.mark.parametrize(
    ("layout", "way_out"), [("flat", "more memory"), ("db-per-slot", "cancel")]
)
def test_the_target_fills_up(lab, layout, way_out):
    cluster, _, target = start(lab, layout)
    with Checker(cluster.proxies, keys=4000) as checker:
        cluster.begin_paused_move(0, LAST, target)
        checker.wait_for_progress()
        target.value("CONFIG", "SET", "maxmemory", 1)
        cluster.ctl("migrate resume")
        wait_until(lambda: "OOM" in (cluster.ctl("migrate status")["problem"] or ""), "it waits")
        wait_until(lambda: any("TRYAGAIN" in error.text for error in checker.errors), "one fails")

        if way_out == "cancel":
            cluster.ctl("migrate cancel")
            assert target.stored() == set()
            assert checker.audit() == []
        else:
            target.value("CONFIG", "SET", "maxmemory", 0)
            assert_moved_intact(cluster, checker)


@pytest.mark.both_layouts
def test_cancel_works_when_a_full_target_took_part_of_a_batch(lab, layout):
    cluster = lab.start_steered(layout, groups=1, spares=1)
    (source,), (target,), client = cluster.servers, cluster.spares, cluster.proxy.connect()
    keys = client.fill(2000, prefix="{one slot}", value="x" * 1000)
    cluster.begin_paused_move(0, 1023, target)
    database, double = min(source.stored())
    with source.connect() as direct, target.connect() as other:
        dump = resp.decode(direct.pipeline([("SELECT", database), ("DUMP", double)])[1])
        other.pipeline([("SELECT", database), ("RESTORE", double, 0, dump)])
    target.value("CONFIG", "SET", "maxmemory", 1)
    cluster.ctl("migrate cancel")
    assert target.stored() == set()
    assert client.value("MGET", *keys) == [b"x" * 1000] * len(keys)


def test_a_target_that_evicts_is_reported(lab):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (target,) = cluster.spares
    cluster.proxy.connect().fill(10_000, value="x" * 1000)
    cluster.begin_paused_move(0, 1023, target)
    limit = int(target.info()["used_memory"]) + 4 * 2**20
    target.value("CONFIG", "SET", "maxmemory-policy", "allkeys-random")
    target.value("CONFIG", "SET", "maxmemory", limit)
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    (event,) = cluster.config.history("trouble")
    reported = int(re.search(r"evicted (\d+) keys", event["text"])[1])
    assert 4000 < reported <= 10_000 - target.value("DBSIZE")


def test_a_low_rate_does_not_outlast_its_setting(lab):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    cluster.proxy.connect().fill(5000)
    cluster.begin_paused_move(0, 1023, cluster.spares[0])
    cluster.ctl("migrate rate 1")
    before = cluster.ctl("migrate status")["keys_moved"]
    cluster.ctl("migrate resume")
    wait_until(lambda: cluster.ctl("migrate status")["keys_moved"] > before + 1, "it goes on")
    assert cluster.ctl("migrate status")["keys_moved"] < 200
    cluster.ctl("migrate rate 50000")
    cluster.wait_for_migration()


def test_slots_do_not_begin_to_move_after_a_cancel(lab):
    cluster = lab.start_steered("flat")
    before = cluster.routes()
    cluster.proxy.connect().fill(100)
    processes.freeze(cluster.proxy.worker_pid)  # so that the first rollout waits for its vote
    order = cluster.config.begin("migrate", 0, 100, cluster.servers[1].address)
    order.wait_for_line("update to")
    cluster.ctl("migrate cancel --detach")
    processes.thaw(cluster.proxy.worker_pid)
    cluster.wait_for_migration()
    assert cluster.routes() == before
    assert "moving slots" not in cluster.config.log
