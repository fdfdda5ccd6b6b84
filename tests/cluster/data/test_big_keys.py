"""Big keys in `backfill`, `compare` and `restore`."""

import pytest

from tests.support.big_keys import BIG_KEYS, exactly, with_field_ttls
from tests.support.contents import YEAR_2200
from tests.support.crowd import repeating
from tests.support.tools import require_older_server
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

A_PIECE = rb"\n4000x"
WHOLE_READS = ("dump", "get", "smembers", "hgetall")


def write_big_keys(service):
    for kind, commands in BIG_KEYS.items():
        service.connect().pipeline([*commands(kind), ("EXPIREAT", kind, YEAR_2200)])


def whole_reads(*servers):
    return sum(server.calls(command) for server in servers for command in WHOLE_READS)


def notes(cluster):
    return " ".join(event["text"] for event in cluster.ctl("history")["events"])


@pytest.fixture
def wire(lab, steered, other):
    """To the second side, for a backfill of one big list."""
    steered.proxy.connect().pipeline(BIG_KEYS["list"]("list"))
    wire = lab.wire(other)
    steered.ctl("mirror", wire.address, "new-first", "--force")
    return wire


def test_every_type_is_backfilled_compared_and_restored_in_pieces(lab, tmp_path):
    cluster = lab.start_steered(replicas=1, server_options={"binary": require_older_server()})
    other = with_field_ttls(lab).start()
    write_big_keys(other)
    cluster.ctl("mirror", other.address, "old-first")
    cluster.ctl("backfill")
    assert cluster.ctl("compare")["keys"] == []

    changes = [
        ("SETRANGE", "string", 1_400_000, "changed"),
        ("LSET", "list", 7000, "changed"),
        ("SPOP", "set"),
        ("SADD", "set", "changed"),
        ("ZINCRBY", "zset", 0.001, "7000" + "x" * 150),
        ("HSET", "hash", 7000, "changed"),
        ("XCLAIM", "stream", "fast", "bob", 0, "1200-1"),
    ]
    other.connect().pipeline(changes)
    found = {row["key"]: row["how"] for row in cluster.ctl("compare --repair")["keys"]}
    assert found == dict.fromkeys(BIG_KEYS, "value differs; repaired")
    assert whole_reads(other, *cluster.servers) == 0
    cluster.ctl("mirror off")
    assert (exactly(cluster.proxy) == exactly(other)) is True

    cluster.ctl("backup", tmp_path / "backup", "--force")
    cluster.proxy.connect().pipeline([("DEL", "hash"), ("SET", "list", "newer")])
    cluster.ctl("restore", tmp_path / "backup", "--overwrite")
    assert (exactly(cluster.proxy) == exactly(other)) is True
    assert abs(cluster.proxy.value("EXPIRETIME", "list") - YEAR_2200) < 60
    assert cluster.stored() == set(map(cluster.place, BIG_KEYS))
    assert sum(server.calls("restore") for server in cluster.servers) == 0


@pytest.mark.parametrize("layout", ["flat"])
def test_a_value_that_is_big_on_one_side_only_is_the_same(steered, other):
    steered.ctl("mirror", other.address, "new-first")
    other.value("CONFIG", "SET", "stream-node-max-entries", 1)
    other.value("CONFIG", "SET", "set-max-intset-entries", 0)
    steered.owner("set").value("CONFIG", "SET", "set-max-intset-entries", 10**6)
    for server in (other, steered.owner("stream")):
        server.connect().pipeline(
            [
                *(("XADD", "stream", f"{n}-1", "field", n) for n in range(1, 13_000)),
                ("XGROUP", "CREATE", "stream", "readers", 0),
                ("XREADGROUP", "GROUP", "readers", "ann", "COUNT", 9, "STREAMS", "stream", ">"),
                ("XDEL", "stream", "1-1", "5-1"),
            ]
        )
    for server in (other, steered.owner("set")):
        server.value("SADD", "set", *range(20_000))
    assert steered.ctl("compare")["keys"] == []
    assert other.calls("sscan") and other.calls("xrange")
    assert not any(server.calls("sscan") or server.calls("xrange") for server in steered.servers)


@pytest.mark.parametrize("layout", ["flat"])
def test_a_key_that_is_written_all_the_time_arrives_exactly(steered, other, wire):
    client = steered.proxy.connect()

    def write():
        client.value("RPUSH", "list", client.value("LPOP", "list") + b"!")

    with repeating(write) as wait_for_progress:
        wait_for_progress(10)
        steered.ctl("backfill")
        wait_for_progress(10)
    assert "the key 'list' was being written" in notes(steered)
    assert whole_reads(*steered.servers) == 0
    assert steered.ctl("compare")["keys"] == []


@pytest.mark.parametrize("layout", ["flat"])
def test_a_write_just_as_the_copy_gets_its_name_is_not_lost(steered, other, wire):
    wire.hold_at(rb"'rename', scratch, key")
    backfill = steered.config.begin("backfill")
    wire.wait_until_holding()
    client = steered.proxy.connect()
    client.send(("RPUSH", "list", "late"))
    steered.proxy.value("SET", "in another slot", 1)
    wait_until(lambda: other.value("EXISTS", "in another slot"), "a later write is mirrored")
    wire.release()
    backfill.result()
    assert client.read() == b":8001\r\n"
    assert steered.ctl("compare")["keys"] == []


@pytest.mark.parametrize("is_older", [False, True], ids=["same format", "older format"])
def test_a_key_that_is_written_past_the_proxies_goes_whole(lab, is_older):
    options = {"binary": require_older_server()} if is_older else {}
    cluster = lab.start_steered("flat", server_options=options)
    other = (with_field_ttls(lab) if is_older else lab.server()).start()
    client = other.connect()
    client.pipeline([("SETRANGE", "string", 2**24, "end")])
    cluster.ctl("mirror", other.address, "old-first")
    with repeating(lambda: client.value("SETRANGE", "string", 0, "same")) as wait_for_progress:
        wait_for_progress(1)
        cluster.ctl("backfill")
    assert "so it was copied whole" in notes(cluster)
    assert cluster.ctl("compare")["keys"] == []
    assert other.stored() == {(0, b"string")}


@pytest.mark.parametrize("layout", ["flat"])
@pytest.mark.parametrize("ending", ["kill", "cancel"])
def test_a_backfill_that_ends_within_a_key_leaves_no_part_of_it(steered, other, wire, ending):
    other.value("SET", "list", "old")
    wire.hold_at(A_PIECE)
    steered.ctl("backfill --detach")
    wire.wait_until_holding()
    steered.config.kill() if ending == "kill" else steered.ctl("backfill cancel")
    wire.release()
    assert other.value("GET", "list") == b"old"
    if ending == "kill":
        steered.config.start()
        steered.config.wait_for_event("done: ")
        assert steered.ctl("compare")["keys"] == []
    wait_until(lambda: other.stored() == {(0, b"list")}, "the scratch key is gone")
    assert other.value("TYPE", "list") == (b"list" if ending == "kill" else b"string")


def test_a_restore_that_is_killed_within_a_key_can_be_run_again(lab, tmp_path):
    master = lab.server().start()
    master.connect().pipeline(BIG_KEYS["list"]("list"))
    wire, wanted = lab.wire(master), exactly(master)
    groups = [{"slots": [0, 1023], "master": wire.address}]
    config = lab.config_server(groups=groups, layout="flat").start()
    wait_until(config.is_active, "the config server is active")
    config.ctl("backup", tmp_path / "backup", "--force")
    master.value("SET", "list", "newer")
    wire.hold_at(A_PIECE)
    config.begin("restore", tmp_path / "backup", "--overwrite")
    wire.wait_until_holding()
    config.kill()
    wire.release()
    assert master.value("GET", "list") == b"newer"
    config.start()
    wait_until(config.is_active, "the config server is active")
    config.ctl("restore", tmp_path / "backup", "--overwrite")
    assert master.stored() == {(0, b"list")}
    assert (exactly(master)[b"list"] == wanted[b"list"]) is True
