"""An empty target gets its slots by syncing from their source."""

import json

import pytest

from tests.support import resp
from tests.support.checker import Checker
from tests.support.cluster import slot_of
from tests.support.config_server import Refused
from tests.support.contents import contents, write_every_type
from tests.support.copying import begin_dropping, begin_synced_move, finish, keys_of, start_target
from tests.support.faults import role, standings, wait_for_group
from tests.support.recovery import AOF, findings, rescue_files
from tests.support.server import JOURNAL
from tests.support.waiting import wait_until

DELAY = "repl-diskless-sync-delay"

pytestmark = pytest.mark.slow


def setting(server, name):
    return server.value("CONFIG", "GET", name)[1]


@pytest.mark.both_layouts
def test_clients_notice_nothing_and_each_side_keeps_only_its_own(lab, layout):
    cluster = lab.start_steered(
        layout,
        groups=1,
        replicas=1,
        proxies=2,
        backend_password="se cret",
        migrate_by=None,
        server_options=AOF if layout == "flat" else {},
    )
    (source,), (target, replica) = cluster.servers, start_target(cluster, replicas=1)
    for server in (source, target):
        server.value("CONFIG", "SET", DELAY, 600)  # longer than the test would wait
    write_every_type(cluster.proxy.connect())
    before = contents(cluster.proxy)
    with Checker(cluster.proxies) as checker:
        order = cluster.config.begin("rebalance", target.address)
        assert order.result()["keys_moved"] > 500
        checker.wait_for_progress()
        assert (checker.audit(), checker.errors) == ([], [])

    assert source.calls("migrate") == 1  # the trial key
    assert sum(line.startswith("migrate slot-") for line in order.lines) == 512
    assert contents(cluster.proxy).items() >= before.items()
    assert cluster.proxy.value("FCALL", "hello", 1, cluster.key_on(source)) == b"hi"
    for master, (follower,) in (cluster.replicas | {target: [replica]}).items():
        assert {slot_of(key) >= 512 for key in keys_of(master)} == {master is target}
        assert follower.stored() == master.stored()
        assert setting(master, DELAY) == b"600"
        wait_for_group(cluster.config, master, [follower])
    assert not any(b"copy" in user for user in source.value("ACL", "USERS"))
    assert cluster.config.history("trouble") + cluster.config.history("rescue") == []
    assert json.loads(cluster.config.state_file.read_text())["format"] == 1


def test_the_plan_names_each_way_and_its_cause(lab):
    cluster = lab.start_steered("flat", spares=1, migrate_by="auto")
    (first, second), (spare,) = cluster.servers, cluster.spares

    def ways(line):
        plan = cluster.ctl(f"{line} --dry-run")["ways"]
        return [(way["from"], way["by"], way["why_not"]) for way in plan]

    def cause(options=""):
        ((_, by, why_not),) = ways(f"migrate 0 99 {spare.address} {options}")
        assert by == ("keys" if why_not else "replication")
        return why_not

    line = f"migrate 500 700 {spare.address}"
    assert ways(line) == [
        (second.address, "replication", None),
        (first.address, "keys", f"{spare.address} has slots by then"),
    ]
    assert "has slots" in ways(f"drain {first.address}")[0][2]
    assert "says keys" in cause("--by keys")
    assert "rate" in cause("--rate 100")
    with pytest.raises(Refused, match="'fork' is not a way"):
        cause("--by fork")

    first.value("SETRANGE", "{k3}", 4 * 2**20, "x")
    limit = int(spare.info("memory")["used_memory"]) + 2 * 2**20
    obstacles = {
        "no room": (spare, f"CONFIG SET maxmemory {limit}", "CONFIG SET maxmemory 0"),
        "not an empty": (spare, "SET k3 1", "DEL k3"),
        "refuses REPLICAOF": (spare, "ACL SETUSER default -replicaof", "ACL SETUSER default +@all"),
        "refuses FLUSHALL": (spare, "ACL SETUSER default -flushall", "ACL SETUSER default +@all"),
    }
    for text, (server, harm, cure) in obstacles.items():
        server.value(*harm.split())
        assert text in cause()
        with pytest.raises(Refused, match=f"cannot move by replication, since .*{text}"):
            cluster.ctl(f"migrate 0 99 {spare.address} --by replication")
        server.value(*cure.split())
    first.value("SETRANGE", "{k3}", 300 * 2**20, "x")
    assert "would copy" in ways(f"migrate 0 9 {spare.address}")[0][2]
    first.value("DEL", "{k3}")

    keys = cluster.proxy.connect().fill(300)
    cluster.ctl(line)
    assert keys_of(spare) == {key for key in keys if 500 <= slot_of(key) <= 700}
    cluster.config.wait_for_event("has taken over slots 512-700 by replication")


def test_until_the_cut_nothing_has_changed_and_cancelling_empties_the_target(lab):
    cluster = lab.start_steered("flat", groups=1, replicas=1)
    (source,), (target, replica) = cluster.servers, start_target(cluster, replicas=1)
    source.value("CONFIG", "SET", DELAY, 600)
    write_every_type(cluster.proxy.connect())
    routes, stored = cluster.routes(), source.stored()
    begin_synced_move(cluster, source, target)
    assert json.loads(cluster.config.state_file.read_text())["format"] == 3
    assert "misplaced-keys" not in findings(cluster.config)
    assert target.address not in standings(cluster.config)[source.address]

    cluster.config.restart()
    cluster.wait_for_proxies()
    assert cluster.ctl("migrate cancel")["state"] == "cancelled"
    assert (cluster.routes(), source.stored(), setting(source, DELAY)) == (routes, stored, b"600")
    assert (role(target), target.stored(), target.value("FUNCTION", "LIST")) == (
        "master",
        set(),
        [],
    )
    wait_until(lambda: not replica.stored(), "its replica is empty too")
    assert not setting(target, "masteruser") and not setting(replica, "masteruser")
    assert cluster.config.history("trouble") + rescue_files(cluster.config) == []


def test_a_subscriber_gets_each_message_once(lab):
    """A replica repeats its master's messages."""
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (source,), (target,) = cluster.servers, cluster.spares
    publisher, subscriber = cluster.proxy.connect(), cluster.proxy.connect()
    publisher.fill(100)
    subscriber.value("PSUBSCRIBE", "news:*")
    begin_synced_move(cluster, source, target, last=511)
    sent = []

    def publish():
        sent.append(b"%d" % len(sent))
        assert publisher.value("PUBLISH", f"news:{len(sent)}", sent[-1]) == 1
        assert resp.decode(subscriber.read())[-1] == sent[-1]

    for _ in range(20):
        publish()
    order = cluster.config.begin("migrate resume")
    while len(sent) < 100 or len(cluster.routes()) == 1:
        publish()
    for _ in range(20):
        publish()
    order.result()


def test_the_target_keeps_none_of_the_sources_own_records(lab):
    cluster = lab.start_steered("flat", groups=1, spares=1)
    (source,), (target,) = cluster.servers, cluster.spares
    cluster.proxy.connect().fill(100)
    scratch = b"__redisproxy__:half-built"
    source.connect().pipeline(
        [
            ("HSET", JOURNAL, "ran:1", "9999999999999 "),
            ("SELECT", 3),
            ("SET", scratch, 1),
            ("HSET", "__redisproxy__:hidden:1", b"scratch:" + scratch, ""),
        ]
    )
    cluster.ctl(f"migrate 0 255 {target.address} --by replication")
    assert [server.value("HEXISTS", JOURNAL, "ran:1") for server in (source, target)] == [1, 0]
    assert (3, scratch) in source.stored()
    assert not any(key.startswith(b"__redisproxy__") for key in keys_of(target))


def test_cancel_after_the_cut_brings_the_slots_back(lab):
    cluster = lab.start_steered(groups=1, spares=1)
    (source,), (target,), routes = cluster.servers, cluster.spares, cluster.routes()
    with Checker(cluster.proxies) as checker:
        begin_dropping(cluster, target)
        assert "misplaced-keys" not in findings(cluster.config)
        checker.wait_for_progress()
        cluster.ctl("migrate cancel")
        assert (checker.audit(), checker.errors) == ([], [])
    assert (cluster.routes(), target.stored()) == (routes, set())
    assert source.stored()


def test_a_move_of_all_slots_leaves_the_source_empty_and_fit_for_the_way_back(lab):
    cluster = lab.start_steered(groups=1, spares=1)
    (source,), (target,), client = cluster.servers, cluster.spares, cluster.proxy.connect()
    keys = client.fill(300)
    begin_dropping(cluster, target, last=1023)
    finish(cluster)
    assert source.stored() == set()
    cluster.ctl(f"migrate 0 1023 {source.address} --by replication")
    assert (target.stored(), client.value("MGET", *keys)) == (set(), [b"value"] * 300)


def test_a_fence_against_a_deposed_target_does_not_keep_a_drained_master_from_being_empty(lab):
    cluster = lab.start_steered("flat", replicas=1)
    staying, leaving = cluster.servers
    leaving.value("SET", f"__redisproxy__:fence:{cluster.replicas[staying][0].address}", "token")
    cluster.ctl("drain", leaving.address)
    plan = cluster.ctl("migrate", 0, 99, leaving.address, "--by", "auto", "--dry-run")
    assert [way["by"] for way in plan["ways"]] == ["replication"]
