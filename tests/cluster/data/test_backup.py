"""`analyze`, `backup` and `restore`."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import processes
from tests.support.config_server import Refused
from tests.support.contents import LIBRARY, YEAR_2200, contents, write_every_type
from tests.support.faults import has_all_of, refusal
from tests.support.ports import HOST, free_port
from tests.support.tools import embedded_server, require_older_server
from tests.support.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.slow

SAMPLE = Path(__file__).parents[2] / "workers/control/backup-format-1"
ANYWHERE = "--force"  # the temporary folder may be in memory


def analyze_offline(folder):
    nobody = f"{HOST}:{free_port()}"
    command = [*processes.REDISPROXY, "ctl", "--addr", nobody, "--json", "analyze", folder]
    return json.loads(subprocess.run(command, capture_output=True, timeout=PATIENCE).stdout)


def counts(shares):
    return {name: share["keys"] for name, share in shares.items()}


@pytest.mark.both_layouts
def test_analyze_asks_the_replicas_and_reads_no_value(lab, layout):
    cluster = lab.start_steered(layout, replicas=1)
    assert cluster.ctl("analyze --last") == {"time": None}
    client = cluster.proxy.connect()
    client.fill(300, "user")
    client.value("SET", "blob", "x" * 100_000, "EX", 1000)
    client.value("RPUSH", "queue:jobs", *range(5000))
    client.value("EXPIRE", "queue:jobs", 10**7)
    for master, (replica,) in cluster.replicas.items():
        wait_until(lambda: has_all_of(master, replica), "it has caught up")  # noqa: B023

    found = cluster.ctl("analyze")
    assert counts(found["by_type"]) == {"string": 301, "list": 1}
    assert counts(found["by_prefix"]) == {"user:": 300, "queue:": 1, "(none)": 1}
    assert counts(found["by_ttl"]) == {"no expiry": 300, "under an hour": 1, "a week or more": 1}
    assert found["total"]["bytes"] == sum(share["bytes"] for share in found["by_type"].values())
    by_bytes, by_elements = found["largest_by_bytes"], found["largest_by_elements"]
    assert len(by_bytes) == len(by_elements) == 100
    assert [big["key"] for big in by_bytes[:2]] == ["blob", "queue:jobs"]
    assert (by_elements[0]["key"], by_elements[0]["elements"]) == ("queue:jobs", 5000)
    for master, (replica,) in cluster.replicas.items():
        assert master.calls("scan") == 0 < replica.calls("scan")
        assert sum(map(replica.calls, ("get", "lrange", "dump"))) == 0
    assert cluster.ctl("analyze --last") == found


@pytest.mark.parametrize(("ours", "theirs"), [("db-per-slot", "flat"), ("flat", "db-per-slot")])
def test_a_backup_restores_into_another_shape_and_layout(lab, tmp_path, ours, theirs):
    # One sends its file with a length, the other between marks.
    options = {"repl_diskless_sync": "yes" if ours == "flat" else "no"}
    source = lab.start_steered(ours, replicas=1, backend_password="secret", server_options=options)
    target = lab.start_steered(theirs, groups=3)
    write_every_type(source.proxy.connect())
    source.proxy.connect().fill(1500)
    expected, folder = contents(source.proxy), tmp_path / "backup"

    manifest = source.ctl("backup", folder, ANYWHERE)
    replicas = [replica.address for (replica,) in source.replicas.values()]
    assert [snapshot["taken_from"] for snapshot in manifest["snapshots"]] == replicas
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.glob("*.rdb"))} == {0}
    assert "is not empty" in refusal(source.config, "backup", folder, ANYWHERE)

    assert target.ctl("restore", folder) == {"keys": len(expected), "left_out": 0}
    assert contents(target.proxy) == expected
    assert target.stored() == set(map(target.place, expected))
    assert abs(target.proxy.value("EXPIRETIME", "expiring") - YEAR_2200) < 60
    assert [server.value("FCALL", "hello", 0) for server in target.servers] == [b"hi"] * 3


def test_a_backup_of_a_newer_server_restores_into_an_older_one(lab, tmp_path, monkeypatch):
    monkeypatch.delenv("REDISPROXY_SERVER", raising=False)  # so that both may be tried on the files
    target = lab.start_steered("flat", server_options={"binary": require_older_server()})
    source = lab.start_steered("flat", groups=1, server_options={"binary": embedded_server()})
    client = source.proxy.connect()
    write_every_type(client)
    client.pipeline([("SELECT", 7), ("SET", "elsewhere", 1)])

    source.ctl("backup", tmp_path / "backup", ANYWHERE)
    target.ctl("restore", tmp_path / "backup")
    for database in (0, 7):
        assert contents(target.proxy, database) == contents(source.proxy, database)


def test_fields_keep_their_ttls_and_databases_need_a_flat_cluster(lab, tmp_path, monkeypatch):
    monkeypatch.delenv("REDISPROXY_SERVER", raising=False)
    cluster = lab.start_steered("flat", groups=1, server_options={"binary": embedded_server()})
    client, folder = cluster.proxy.connect(), tmp_path / "backup"
    client.pipeline([("SELECT", 7), ("HSET", "h", "f", 1), ("HEXPIRE", "h", 999, "FIELDS", 1, "f")])
    cluster.ctl("backup", folder, ANYWHERE)
    client.value("DEL", "h")

    cluster.ctl("restore", folder)
    assert 0 < client.value("HTTL", "h", "FIELDS", 1, "f")[0] <= 999
    per_slot = lab.start_steered(groups=1, proxies=0)
    assert "needs the layout `flat`" in refusal(per_slot.config, "restore", folder)


def test_the_sample_of_format_1_restores_and_overwrites_only_when_told(steered, other):
    write_every_type(other.connect())
    client = steered.proxy.connect()
    client.value("FUNCTION", "LOAD", LIBRARY.replace("'hi'", "'ho'"))
    assert "library of functions called greetings" in refusal(steered.config, "restore", SAMPLE)
    client.pipeline([("FUNCTION", "FLUSH"), ("SET", "zset", "mine")])
    assert "such as zset" in refusal(steered.config, "restore", SAMPLE)
    assert contents(steered.proxy).keys() == {b"zset"}

    for server in (client, other):
        server.value("SET", "bystander", 1)
    steered.ctl("restore", SAMPLE, "--overwrite")
    restored, expected = contents(steered.proxy), contents(other)
    for side in (restored, expected):  # its bytes are the server's own affair
        del side[b"hyperloglog"]
    assert restored == expected
    assert client.value("PFCOUNT", "hyperloglog") == other.value("PFCOUNT", "hyperloglog")


def test_a_backup_is_analyzed_with_no_config_server():
    before = sorted(SAMPLE.iterdir())
    found = analyze_offline(SAMPLE)
    assert counts(found["by_type"]) == {
        "string": 7,
        "zset": 3,
        **dict.fromkeys(("list", "set", "hash", "stream"), 2),
    }
    assert found["largest_by_elements"][0]["key"] == "long:list"
    assert sorted(SAMPLE.iterdir()) == before


def test_a_damaged_backup_is_refused_before_anything_is_written(steered, tmp_path):
    def edit(change):
        def damage(folder):
            manifest = json.loads((folder / "manifest.json").read_text())
            change(manifest)
            (folder / "manifest.json").write_text(json.dumps(manifest))

        return damage

    damages = {
        "checksum is not": lambda folder: (folder / "group-2.rdb").write_bytes(b"REDIS0010"),
        "group-2.rdb: No such file": lambda folder: (folder / "group-2.rdb").unlink(),
        "manifest.json: No such file": lambda folder: (folder / "manifest.json").unlink(),
        "manifest.json is damaged": lambda folder: (folder / "manifest.json").write_text("{"),
        "has format 3": edit(lambda manifest: manifest.update(format=3)),
        "lacks a group's file": edit(lambda manifest: manifest["snapshots"].pop()),
        "each slot once": edit(lambda manifest: manifest["ranges"][0].update(last=9)),
    }
    for number, (complaint, damage) in enumerate(damages.items()):
        damage(folder := shutil.copytree(SAMPLE, tmp_path / str(number)))
        assert complaint in refusal(steered.config, "restore", folder)
    assert "each slot once" in analyze_offline(folder)["error"]
    assert steered.stored() == set()


def test_a_backup_that_breaks_off_leaves_no_files(lab, tmp_path):
    cluster, folder = lab.start_steered("flat", proxies=0), tmp_path / "backup"
    slow = cluster.servers[1]
    slow.value("CONFIG", "SET", "repl-diskless-sync", "yes", "repl-diskless-sync-delay", 600)
    order = cluster.config.begin("backup", folder, ANYWHERE)
    order.wait_for_line("saved")
    assert "is not empty" in refusal(cluster.config, "backup", folder, ANYWHERE)
    wait_until(lambda: slow.calls("sync"), "it has been asked")
    slow.kill()

    with pytest.raises(Refused, match="broke off"):
        order.result()
    assert list(folder.iterdir()) == []
