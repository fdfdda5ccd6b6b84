"""Adding and removing pins while clients work, and what else knows of them."""

import json
import shlex
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from tests.support import resp
from tests.support.checker import Checker
from tests.support.cluster import slot_of
from tests.support.crowd import repeating
from tests.support.faults import beyond_last_writes, refusal, wait_for_group
from tests.support.idioms import scan_all, transact, wait_for_blocked
from tests.support.waiting import wait_until

both_layouts = pytest.mark.both_layouts
BUILDS = "return redis.call('INCR', KEYS[1] .. ':' .. ARGV[1])"


def begin_paused(cluster, line):
    cluster.config.begin(f"{line} --rate 10").wait_for_line("The pins are in force")
    cluster.ctl("migrate pause")
    cluster.ctl("migrate rate 0")


def finish(cluster):
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()


def pinned(cluster, name, keys):
    return {(*cluster.place(f"{{{name}}}")[:2], key) for key in keys}


def details(cluster, kind):
    return [d for f in cluster.ctl("check")["findings"] if f["kind"] == kind for d in f["details"]]


@both_layouts
def test_clients_notice_nothing_of_a_pin_that_comes_and_goes(lab, layout):
    cluster = lab.start_steered(layout, groups=3, proxies=2)
    client, reader, waiter = (cluster.proxy.connect() for _ in range(3))
    still, others = client.fill(300, "app:still"), client.fill(50, "other")
    waiter.send(("BLPOP", "app:queue", 0))
    wait_for_blocked(cluster.proxy, 1)

    def read_several():
        assert reader.value("MGET", *still[:3], others[0]) == [b"value"] * 4
        assert reader.value("LCS", *still[3:5]) == b"value"
        assert set(scan_all([reader], "MATCH", "app:still*", "COUNT", 100)) == set(still)

    with (
        Checker(cluster.proxies, keys=300, prefix="app:") as checker,
        repeating(read_several) as more,
    ):
        for line in ("pin add app app:", "pin remove app", "pin add app app:"):
            begin_paused(cluster, line)
            checker.wait_for_progress()
            more(2)
            assert details(cluster, "misplaced-keys") == []
            finish(cluster)
            found = {entry for entry in cluster.stored() if entry[2] in (*still, *others)}
            spread = set(map(cluster.place, others if "add" in line else [*still, *others]))
            assert found == spread | (pinned(cluster, "app", still) if "add" in line else set())
        assert (checker.audit(), checker.errors) == ([], [])
    client.value("RPUSH", "app:queue", "job")
    assert resp.decode(waiter.read()) == [b"app:queue", b"job"]
    assert cluster.ctl("keyslot app:x") == {
        "key": "app:x", "slot": slot_of("app"), "master": cluster.owner("app").address, "pin": "app"
    }  # fmt: skip
    assert cluster.ctl("keyslot app:{x}")["slot"] == slot_of("x")


@both_layouts
def test_a_script_finds_every_key_of_a_pin_that_is_on_the_move(lab, layout):
    cluster = lab.start_steered(layout, spares=1, proxy_settings={"undeclared_keys": "refuse"})
    client = cluster.proxy.connect()
    keys = client.fill(200, "app", 1)
    begin_paused(cluster, "pin add app app")
    assert [client.value("EVAL", BUILDS, 1, "app", n) for n in range(200)] == [2] * 200
    finish(cluster)
    cluster.begin_paused_move(slot_of("app"), slot_of("app"), cluster.spares[0])
    assert [client.value("EVAL", BUILDS, 1, "app", n) for n in range(200)] == [3] * 200
    assert set(client.value("EVAL", "return redis.call('KEYS', ARGV[1])", 0, "app:*")) == set(keys)


@both_layouts
@pytest.mark.parametrize("line", ["pin add app app:", "pin remove old"])
def test_a_cancelled_change_puts_every_key_back(lab, layout, line):
    cluster = lab.start_steered(layout, groups=3, pins=[{"name": "old", "prefixes": ["old:"]}])
    client = cluster.proxy.connect()
    keys = [*client.fill(100, "app"), *client.fill(100, "old")]
    before, pins = cluster.stored(), cluster.ctl("pin list")
    begin_paused(cluster, line)
    client.pipeline(("SET", key, "new") for key in keys[::2])
    assert cluster.stored() != before
    assert cluster.ctl("migrate cancel")["state"] == "cancelled"
    assert (cluster.stored(), cluster.ctl("pin list")) == (before, pins)
    assert client.value("MGET", *keys) == [b"new", b"value"] * 100


def test_a_pinned_database_is_one_redis(lab):
    cluster = lab.start_steered("flat", groups=3)
    client, other = cluster.proxy.connect(), cluster.proxy.connect()
    client.value("SELECT", 2)
    keys, spread = [*client.fill(50), *client.fill(9, "{tag}")], other.fill(50)
    assert cluster.ctl("pin add whole --db 2")["keys_moved"] > 20
    home = cluster.owner("whole")
    assert cluster.stored() == {(home, 2, key) for key in keys} | set(map(cluster.place, spread))
    script = "redis.call('SET', ARGV[1] .. '{x}', 1) return redis.call('DBSIZE')"
    assert client.value("EVAL", script, 0, "built") == client.value("DBSIZE") == 60
    assert cluster.ctl("keyslot {x} 2")["pin"] == "whole"
    assert client.call("MOVE", "built{x}", 0).startswith(b"-CROSSSLOT a pin gives")
    cluster.ctl("pin remove whole")
    assert {entry for entry in cluster.stored() if entry[1] == 2} == {
        cluster.place(key, 2) for key in [*keys, "built{x}"]
    }
    assert "needs `databases 2001`" in refusal(cluster.config, "pin add far --db 2000")


@both_layouts
def test_a_copy_that_a_script_left_in_the_way_is_not_overwritten(lab, layout):
    cluster = lab.start_steered(layout)
    home, database, _ = cluster.place("app")
    key = cluster.key_on(next(server for server in cluster.servers if server is not home), "app")
    cluster.proxy.value("SET", key, "the client's")
    transact(home.connect(), ("SELECT", database), ("SET", key, "a script's"))
    for line in ("pin add app app: --dry-run", "pin add app app:"):
        assert f'the key "{key}" is in database' in refusal(cluster.config, line)
    assert cluster.proxy.value("GET", key) == b"the client's"
    assert cluster.ctl("pin list") == {"pins": []}


def test_a_pin_that_does_not_fit_is_refused(lab):
    cluster = lab.start_steered("flat")
    cluster.proxy.connect().fill(1000, "app", "x" * 10_000)
    home = cluster.owner("app")
    home.value("CONFIG", "SET", "maxmemory", int(home.info()["used_memory"]) + 2**20)
    assert f"{home.address} has too little memory" in refusal(cluster.config, "pin add app app:")


@pytest.mark.slow
def test_second_writes_follow_a_pin_through_its_changes(lab):
    cluster, other = lab.start_steered("flat", spares=1), lab.server().start()
    for mode in ("forward", "old-first"):
        cluster.ctl("mirror", other.address, mode)
    with Checker(cluster.proxies, keys=300, prefix="app:", pause=0) as checker:
        cluster.ctl("pin add app app:")
        for target in (cluster.spares[0], *cluster.servers, cluster.spares[0]):
            checker.wait_for_progress()
            cluster.ctl("migrate", slot_of("app"), slot_of("app"), target.address)
        assert (checker.audit(), checker.errors) == ([], [])
    script = "return redis.call('set', KEYS[1] .. 'count', #redis.call('keys', 'app:*'))"
    assert cluster.proxy.value("EVAL", script, 1, "app:") == b"OK"
    assert cluster.ctl("compare value")["differ"] == 0


def test_crossslot_and_check_name_the_line_that_cures(lab):
    cluster = lab.start_steered("flat", groups=3)
    client = cluster.proxy.connect()
    call = ("EVAL", "return 1", 3, *cluster.key_on_each("cart"))
    line = client.call(*call).decode().split("`")[1]
    assert line == "pin add cart cart:"
    assert wait_until(lambda: details(cluster, "suggested-pin"), "check hears of it") == [line]
    cluster.ctl(*shlex.split(line))
    assert (client.value(*call), details(cluster, "suggested-pin")) == (1, [])
    assert details(cluster, "heavy-pin") == []
    client.fill(15_000, "cart")
    assert details(cluster, "heavy-pin")[0].startswith("cart has about 1")


@both_layouts
def test_removing_a_pin_does_not_bring_back_an_old_copy(lab, layout):
    cluster = lab.start_steered(layout)
    cluster.ctl("pin add app app:")
    (other,) = (server for server in cluster.servers if server is not cluster.owner("app"))
    _, database, key = cluster.place(cluster.key_on(other, "app"))
    direct = other.connect()
    direct.pipeline([("SELECT", database), ("SET", key, "as from an old disk")])
    assert f'"{key.decode()}" is in database {database} of {other.address}' in refusal(
        cluster.config, "pin remove app"
    )
    direct.value("DEL", key)
    cluster.ctl("pin remove app")


def test_a_pin_in_another_database_does_not_cure(lab):
    cluster = lab.start_steered("flat")
    cluster.proxy.connect().call("EVAL", "return 1", 2, *cluster.key_on_each("cart"))
    lines = wait_until(lambda: details(cluster, "suggested-pin"), "check hears of it")
    cluster.ctl("pin add other cart: --db 3")
    assert details(cluster, "suggested-pin") == lines


def test_several_databases_in_db_per_slot_are_reported_and_not_flushed(lab):
    cluster = lab.start_steered(proxy_settings={"allow_commands": ["FLUSHDB"]})
    plain, selecting = cluster.proxy.connect(), cluster.proxy.connect()
    plain.value("SET", "k", 0)
    assert b"FLUSHDB is refused in database 3" in transact(plain, ("SELECT", 3), ("FLUSHDB",))
    plain.value("SELECT", 0)
    selecting.value("SELECT", 1)
    assert selecting.call("FLUSHDB").startswith(b"-ERR FLUSHDB is refused in database 1")
    assert plain.value("GET", "k") == b"0"
    cluster.proxy.wait_for_log("which are all the same one")
    assert details(cluster, "shared-databases")[0].startswith("databases 0, 1")
    assert (plain.value("FLUSHDB"), cluster.stored()) == (b"OK", set())


@pytest.mark.slow
@both_layouts
def test_a_backup_has_the_pins(lab, layout):
    cluster = lab.start_steered(layout, pins=["rq"])
    keys, folder = [*cluster.proxy.connect().fill(50, "rq"), b"plain"], lab.directory / "backup"
    cluster.proxy.value("SET", "plain", "value")
    cluster.ctl("backup", folder, "--force")
    assert json.loads((folder / "manifest.json").read_text())["format"] == 2
    second = lab.start_steered("flat" if layout != "flat" else "db-per-slot", groups=3)
    assert "first say `pin add rq`" in refusal(second.config, "restore", folder)
    assert second.ctl("restore", folder, "--without-pins") == {"keys": 51, "left_out": 0}
    assert second.stored() == set(map(second.place, keys))
    second.ctl("pin add rq")
    second.ctl("restore", folder, "--overwrite")
    assert second.stored() == pinned(second, "rq", keys[:-1]) | {second.place("plain")}


@pytest.mark.slow
@both_layouts
def test_a_change_outlasts_the_config_server_and_the_masters_at_both_ends(lab, layout):
    cluster = lab.start_steered(layout, replicas=1, redis_down_time=1)
    keys, crashes = cluster.proxy.connect().fill(300, "app:still"), []
    for master, replicas in cluster.replicas.items():
        wait_for_group(cluster.config, master, replicas)
    with Checker(cluster.proxies, keys=300, prefix="app:", pause=0.01) as checker:
        for line, master in zip(
            ("pin add app app:", "pin remove app"), cluster.servers, strict=True
        ):
            cluster.config.begin(f"{line} --rate 20").wait_for_line("The pins are in force")
            cluster.config.restart()
            checker.wait_for_progress(50)
            master.kill()
            crashes.append(time.monotonic())
            cluster.config.wait_for_event(f"replaces master {master.address}")
            checker.wait_for_progress()
            cluster.ctl("migrate rate 0")
            cluster.wait_for_migration()
            assert cluster.proxy.value("MGET", *keys) == [b"value"] * 300
        assert beyond_last_writes(checker.audit(), crashes) == []
    assert json.loads(cluster.config.state_file.read_text())["format"] == 1


@pytest.mark.slow
def test_a_promotion_during_a_change_of_pins_holds_every_slot(lab):
    cluster = lab.start_steered("flat", replicas=1)
    client, home = cluster.proxy.connect(), cluster.owner("app")
    (source,) = set(cluster.servers) - {home}
    keys = [key for n in range(4000) if cluster.owner(key := f"app:{n}") is source]
    client.pipeline(("SET", key, 1) for key in keys)
    cluster.ctl("pin add app app: --rate 1 --detach")
    wait_until(lambda: home.value("KEYS", "app:*"), "keys move")
    cluster.ctl("migrate pause")
    promoting = cluster.config.begin(
        "promote", cluster.replicas[source][0].address, "as", source.address
    )
    askers = []
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(promoting.result)
        while len(askers) < 800 and not wait([done], 0.001).done:
            askers.append(cluster.proxy.connect())  # a new one, as the last may be waiting
            askers[-1].send(("INCR", keys.pop()))
    done.result()
    assert {asker.read() for asker in askers} == {b":2\r\n"}
