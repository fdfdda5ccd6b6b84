"""SIGUSR2 after the launcher's symlink has changed, to the new release and back."""

import signal

import pytest

from tests.support.resp import OK, decode, encode
from tests.support.waiting import wait_until
from tests.upgrade.steps import findings, finish_move, flawless_load, start_cluster

pytestmark = [pytest.mark.upgrade, pytest.mark.both_layouts]


class Launcher:
    def __init__(self, releases, path):
        self.path = path
        self._releases = releases
        path.symlink_to(releases.old)

    def install(self, release):
        self.path.unlink()
        self.path.symlink_to(release)

    def switch(self, proxy, release):
        self.install(release)
        proxy.renew()
        assert set(map(self._releases.run_by, [proxy.pid, *proxy.worker_pids])) == {release}


@pytest.fixture
def launcher(releases, tmp_path):
    return Launcher(releases, tmp_path / "redisproxy")


class BusyClients:
    """Connections that are each in the middle of something, again and again."""

    def __init__(self, cluster, proxy):
        self._proxy = proxy
        self._lists, self._watched = cluster.key_on_each("list"), cluster.key_on_each("watched")
        self._other, self._queued, self._calm, self._upset, self._popper, self._reader = (
            proxy.connect() for _ in range(6)
        )
        self._listeners = [proxy.connect(), proxy.connect(protocol=3)]
        self._listeners[0].call("SUBSCRIBE", "news")
        self._listeners[1].call("PSUBSCRIBE", "ne*")
        self._queued.pipeline([("SELECT", 3), ("CLIENT", "SETNAME", "patient")])
        self._script = self._other.value("SCRIPT", "LOAD", "return 7")
        self._round = 0

    def begin(self):
        self._round += 1
        self._queued.pipeline([("MULTI",), ("INCR", "rounds")])
        self._calm.pipeline([("WATCH", "calm"), ("MULTI",), ("SET", "calm", 1)])
        self._upset.value("WATCH", *self._watched)
        self._popper.send(("BLPOP", *self._lists, 0))
        self._reader.send(("XREAD", "BLOCK", 0, "STREAMS", "stream", "$"))
        wait_until(lambda: self._proxy.info("clients")["blocked_clients"] == "2", "both block")

    def finish(self):
        other, mark = self._other, b"%d" % self._round
        other.value("PUBLISH", "news", mark)
        assert [decode(each.read())[-1] for each in self._listeners] == [mark, mark]
        assert self._queued.value("EXEC") == [self._round]
        assert self._queued.value("CLIENT", "GETNAME") == b"patient"
        assert self._calm.call("EXEC") == b"*1\r\n" + OK
        other.value("SET", self._watched[-1], mark)
        assert self._upset.pipeline([("MULTI",), ("SET", "lost", 1), ("EXEC",)])[2] == b"*-1\r\n"
        other.value("RPUSH", self._lists[-1], mark)
        assert self._popper.read() == encode(self._lists[-1], mark)
        entry = other.value("XADD", "stream", "*", "round", mark)
        assert decode(self._reader.read()) == [[b"stream", [[entry, [b"round", mark]]]]]
        assert other.value("EVALSHA", self._script, 0) == 7


def test_clients_of_a_proxy_with_its_own_groups_notice_nothing(lab, layout, releases, launcher):
    cluster = lab.start_cluster(layout)
    proxy = cluster.start_proxy(program=[launcher.path], workers=2)
    assert releases.run_by(proxy.pid) == releases.old
    clients = BusyClients(cluster, proxy)
    with flawless_load([proxy]):
        for release in (releases.new, releases.old):
            clients.begin()
            launcher.switch(proxy, release)
            clients.finish()


@pytest.mark.parametrize("config", ["old", "new"])
def test_clients_of_a_steered_proxy_notice_nothing(lab, layout, releases, launcher, config):
    cluster = start_cluster(lab, layout, getattr(releases, config), [launcher.path], workers=2)
    proxy, target = cluster.proxy, cluster.servers[1]
    clients = BusyClients(cluster, proxy)
    with flawless_load([proxy]):
        for first_slot, release in ((0, releases.new), (100, releases.old)):
            cluster.begin_paused_move(first_slot, first_slot + 99, target)
            clients.begin()
            if is_refused := (config, release) == ("new", releases.old):  # keys move in pieces
                launcher.install(release)
                proxy.process.send_signal(signal.SIGUSR2)
                proxy.wait_for_log("going on with the old code: redisproxy: the running release's")
                finish_move(cluster)
            launcher.switch(proxy, release)
            cluster.wait_for_proxies()
            # The connections that came along still have the names that the other release gave.
            assert findings(cluster, "unsteered-proxy") == []
            clients.finish()
            if not is_refused:
                finish_move(cluster)
