"""What the old release has stored: its state, in a file or in etcd, its `up` folder, its backup."""

import json

import pytest

from tests.support.config_server import Order
from tests.support.contents import contents, write_every_type
from tests.support.etcd import start_etcd
from tests.support.faults import active_among, read_when_served, standings
from tests.support.ports import free_port_with
from tests.support.service import Service
from tests.support.waiting import wait_until
from tests.upgrade.steps import (
    assert_exact_keyspace,
    finish_move,
    flawless_load,
    promote,
    restart_as,
    start_cluster,
)

pytestmark = [pytest.mark.upgrade, pytest.mark.both_layouts]

CONSOLE_OFFSET = 10000


@pytest.mark.parametrize("store", ["file", "etcd"])
def test_the_state_is_taken_up_in_mid_migration_and_given_back(lab, layout, releases, store):
    options = {"etcd": [start_etcd(lab, 1)[0].url], "keepalive_time": 3} if store == "etcd" else {}
    cluster = start_cluster(lab, layout, releases.old, [releases.old], replicas=1, **options)
    config, (master, other) = cluster.config, cluster.servers
    (replica,) = cluster.replicas[master]

    def change_to(release):
        routes, history, groups = cluster.routes(), config.history(), standings(config)
        restart_as(release, config)
        active_among([config])
        cluster.wait_for_proxies()
        assert cluster.routes() == routes
        assert config.history()[: len(history)] == history
        wait_until(lambda: standings(config) == groups, "it knows the replicas")

    with flawless_load(cluster.proxies):
        promote(cluster, replica, master)  # so that the settings file is out of date
        cluster.begin_paused_move(0, 99, other)
        change_to(releases.new)
        assert cluster.ctl("migrate status")["state"] == "paused"
        finish_move(cluster)
        promote(cluster, master, replica)
        change_to(releases.old)
        cluster.ctl("migrate", 0, 99, master.address)
    assert_exact_keyspace(cluster)


def test_the_state_file_is_enough_when_the_proxies_restart_too(lab, layout, releases):
    cluster = start_cluster(lab, layout, releases.old, [releases.old], replicas=1)
    master, other = cluster.servers
    with flawless_load(cluster.proxies):
        cluster.ctl("migrate", 0, 99, other.address)
        promote(cluster, cluster.replicas[master][0], master)
    routes, expected = cluster.routes(), contents(cluster.proxy)
    for service in (cluster.config, cluster.proxy):
        service.kill()
        service.program = [releases.new]
    cluster.config.start()
    cluster.proxy.start()
    cluster.wait_for_proxies()
    assert cluster.routes() == routes
    assert contents(cluster.proxy) == expected
    assert_exact_keyspace(cluster)


class Up(Service):
    def __init__(self, directory, launcher, flags):
        super().__init__(directory, free_port_with(CONSOLE_OFFSET))
        self.program = [launcher]
        self.flags = flags
        self._logged = 0

    def command(self):
        self._logged = len(self.log)
        return [*self.program, "up", "--port", self.port, "--dir", "data", *self.flags]

    def is_ready(self):
        return "is ready" in self.log[self._logged :]

    def ctl(self, *words):
        return Order(self.port + CONSOLE_OFFSET, [str(word) for word in words], None).result()

    def synced_groups(self):
        """Each master's address, with its replica's."""

        def groups():
            found = standings(self)
            return all(list(each.values()) == ["synced"] for each in found.values()) and found

        return {m: next(iter(r)) for m, r in wait_until(groups, "the replicas are in sync").items()}


def test_an_up_folder_keeps_its_data_and_its_shape(lab, layout, releases):
    flags = ["--workers", 1]
    up = lab.add(Up, launcher=releases.old, flags=[*flags, "--groups", 2, "--layout", layout])
    write_every_type(up.start().connect())
    (master, replica), (other, _) = up.synced_groups().items()
    with flawless_load([up]):
        up.ctl("migrate", 0, 99, other)
        up.ctl("promote", replica, "as", master)
    expected, groups, routes = contents(up), up.synced_groups(), up.ctl("export")["cluster"]

    up.flags = flags
    restart_as(releases.new, up)
    read_when_served(up, "string")
    assert contents(up) == expected
    assert up.value("DBSIZE") == len(expected)
    assert up.synced_groups() == groups
    exported = up.ctl("export")["cluster"]
    assert (exported["layout"], exported["groups"]) == (layout, routes["groups"])
    assert up.ctl("pin", "list") == {"pins": []}
    with flawless_load([up], prefix="later"):
        up.ctl("promote", master, "as", replica)


def test_a_backup_is_restored(lab, layout, releases, tmp_path):
    source = start_cluster(lab, layout, releases.old, [releases.old])
    write_every_type(source.proxy.connect())
    expected, folder = contents(source.proxy), tmp_path / "backup"
    source.ctl("backup", folder)

    target = lab.start_steered(layout, groups=3)
    analysis = json.loads(target.config.run_ctl("--json", "analyze", folder).stdout)
    assert analysis["total"]["keys"] == len(expected)
    assert target.ctl("restore", folder)["keys"] == len(expected)
    assert contents(target.proxy) == expected
    assert target.proxy.value("DBSIZE") == len(expected)
    assert [server.value("FCALL", "hello", 0) for server in target.servers] == [b"hi"] * 3
