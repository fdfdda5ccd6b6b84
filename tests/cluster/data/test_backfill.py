"""`backfill` and `compare`."""

import pytest

from tests.support.contents import YEAR_2200, contents, write_every_type
from tests.support.faults import refusal
from tests.support.tools import embedded_server, require_older_server
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("layout", "mode"), [("flat", "old-first"), ("db-per-slot", "new-first")])
def test_a_backfill_goes_on_after_a_crash_from_where_it_was(steered, other, mode):
    (other if mode == "old-first" else steered.proxy).connect().fill(6000)
    steered.ctl("mirror", other.address, mode)
    second = steered.servers if mode == "old-first" else [other]

    def restored():
        return sum(server.calls("restore") for server in second)

    steered.ctl("backfill --rate 1500 --detach")
    wait_until(lambda: restored() >= 3500, "more than a second's keys are copied")
    steered.config.kill()
    before = restored()
    steered.config.start()
    steered.wait_for_proxies()

    assert steered.ctl("backfill")["keys"] >= 6000
    assert restored() - before < 6000
    assert steered.ctl("compare") == {
        "compared": 6000,
        "repaired": 0,
        "deleted": 0,
        "differ": 0,
        "keys": [],
    }


@pytest.mark.parametrize("layout", ["flat"])
def test_a_backfill_keeps_the_sides_from_swapping_and_waits_out_a_fault(steered, other):
    other.connect().fill(300)
    steered.ctl("mirror", other.address, "old-first")
    steered.ctl("backfill --rate 1 --detach")
    for command in (f"mirror {other.address} new-first", "mirror off", "compare"):
        assert "a backfill is under way" in refusal(steered.config, command)
    steered.ctl("backfill cancel")
    assert len(steered.stored()) < 300

    steered.servers[0].value("CONFIG", "SET", "maxmemory", 1)
    steered.ctl("backfill --detach")
    assert "OOM" in wait_until(lambda: steered.ctl("backfill status")["problem"], "it waits")
    steered.servers[0].value("CONFIG", "SET", "maxmemory", 0)
    steered.config.wait_for_event("done: ")
    assert len(steered.stored()) == 300


def test_a_backfill_from_a_newer_server_to_an_older_one(lab):
    cluster = lab.start_steered("flat", server_options={"binary": require_older_server()})
    other = lab.server(binary=embedded_server()).start()
    direct = other.connect()
    write_every_type(direct)
    direct.pipeline([("SELECT", 5), ("HSET", "h", "f", 1), ("HEXPIRE", "h", 999, "FIELDS", 1, "f")])
    cluster.ctl("mirror", other.address, "old-first")

    cluster.ctl("backfill --detach")
    problem = wait_until(lambda: cluster.ctl("backfill status")["problem"], "it waits")
    assert "the hash h has fields that expire" in problem
    direct.value("HPERSIST", "h", "FIELDS", 1, "f")
    cluster.config.wait_for_event("done: ")
    assert cluster.ctl("compare")["keys"] == []
    cluster.ctl("mirror off")
    for database in (0, 5):
        assert contents(cluster.proxy, database) == contents(other, database)
    assert abs(cluster.proxy.value("EXPIRETIME", "list") - YEAR_2200) < 60


@pytest.mark.parametrize("layout", ["flat"])
def test_compare_finds_what_its_depth_can_see_and_repairs_it(steered, other):
    steered.ctl("mirror", other.address, "new-first")
    write_every_type(steered.proxy.connect())
    assert steered.ctl("compare")["keys"] == []
    right = contents(other)
    other.connect().pipeline(
        [
            ("DEL", "string"),
            ("SET", "extra", 1),
            ("SET", "set", 1),
            ("RPUSH", "long:list", 1),
            ("HSET", "hash", "a", 2),
            ("ZADD", "zset", 0.2, "a"),
            ("XACK", "stream", "readers", "1-1"),
            ("PERSIST", "expiring"),
        ]
    )

    def found(depth):
        return {row["key"]: row["how"] for row in steered.ctl("compare", depth)["keys"]}

    expected = {
        "string": "missing in the other Redis",
        "extra": "missing in the cluster",
        "set": "type differs",
    }
    assert found("type") == expected
    expected |= {"long:list": "length differs"}
    assert found("length") == expected
    expected |= dict.fromkeys(("hash", "zset", "stream"), "value differs")
    assert found("value") == expected | {"expiring": "TTL differs"}
    assert steered.config.run_ctl("compare").stdout.endswith("\n8 keys differ\n")

    outcome = steered.ctl("compare --repair")
    assert (outcome["repaired"], outcome["differ"]) == (8, 0)
    assert contents(other) == contents(steered.proxy) == right


@pytest.mark.parametrize("layout", ["flat"])
def test_writes_that_are_still_queued_neither_make_nor_hide_a_difference(lab, steered, other):
    wire = lab.wire(other)
    steered.ctl("mirror", wire.address, "new-first")
    other.value("SET", "ahead", 1)
    wire.hold_at(b"INCR")
    steered.proxy.connect().pipeline([("INCR", "right"), ("INCR", "ahead")])
    wire.wait_until_holding()

    comparing = steered.config.begin("compare")
    wait_until(lambda: steered.owner("ahead").calls("get"), "it has read the first side")
    wire.release()
    assert [row["key"] for row in comparing.result()["keys"]] == ["ahead"]


@pytest.mark.parametrize("layout", ["flat"])
def test_a_write_between_two_reads_does_not_hide_a_difference(lab, steered, other):
    wire = lab.wire(other)
    steered.ctl("mirror", wire.address, "new-first")
    steered.owner("behind").value("SET", "behind", 1)
    wire.hold_at(b"contents")

    comparing = steered.config.begin("compare")
    wire.wait_until_holding()
    steered.proxy.value("INCR", "behind")
    wait_until(lambda: other.value("GET", "behind") == b"1", "it looks as the first side did")
    wire.release()
    assert [row["key"] for row in comparing.result()["keys"]] == ["behind"]


@pytest.mark.parametrize("layout", ["flat"])
def test_a_repair_from_an_almost_empty_side_must_be_forced(steered, other):
    other.connect().fill(50)
    steered.ctl("mirror", other.address, "new-first")
    steered.proxy.value("SET", "k", 1)

    assert "would delete most of the" in refusal(steered.config, "compare --repair")
    assert other.value("EXISTS", "key:0") == 1
    assert steered.ctl("compare --repair --force")["repaired"] == 50
    assert other.stored() == {(0, b"k")}


@pytest.mark.parametrize(
    ("mode", "command", "long_call"),
    [
        ("old-first", "backfill", b"RESTORE"),
        ("new-first", "backfill", b"1000000000000000"),
        ("new-first", "compare", b"1000000000000000"),
    ],
)
def test_a_master_that_is_silent_over_a_big_value_is_not_down(lab, other, mode, command, long_call):
    master, witness = lab.server().start(), lab.server().start()
    wire = lab.wire(master)
    groups = [
        {"slots": [0, 511], "master": wire.address},
        {"slots": [512, 1023], "master": witness.address},
    ]
    config = lab.config_server(groups=groups, layout="flat", redis_down_time=1).start()
    for server in (master, other):  # such an entry cannot go in pieces
        server.value("XADD", "k1", "1-1", *(f"{n:200}" for n in range(8000)))
    wait_until(config.is_active, "the config server is active")
    config.ctl("mirror", other.address, mode, "--force")

    wire.hold_at(long_call)
    order = config.begin(command, "--force")
    wire.wait_until_holding()
    wire.cut()
    witness.freeze()

    def troubles():
        return " ".join(config.ctl("group")["troubles"])

    wait_until(lambda: witness.address in troubles(), "a master that fell silent later is down")
    assert wire.address not in troubles()
    witness.thaw()
    wire.mend()
    wire.release()
    order.result()

    wire.cut()
    wait_until(lambda: wire.address in troubles(), "the excuse has ended with the call")
