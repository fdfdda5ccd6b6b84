"""Going back to a release that has no client tracking and no CLIENT REPLY."""

import psutil
import pytest

from tests.support.resp import OK
from tests.support.tracking import invalidation, tracking
from tests.support.waiting import wait_until

pytestmark = pytest.mark.upgrade


def test_clients_with_modes_stay_with_the_worker_that_knows_them(releases, cluster, lab, tmp_path):
    launcher = tmp_path / "redisproxy"
    launcher.symlink_to(releases.new)
    proxy = lab.proxy(program=[launcher], **cluster.settings).start()
    first_worker = proxy.worker_pid
    plain, quiet, caching = proxy.connect(), proxy.connect(), tracking(proxy)
    caching.call("GET", "k")
    quiet.send(("CLIENT", "REPLY", "off"), ("INCR", "n"))
    wait_until(lambda: plain.value("GET", "n"), "the replies are off")

    launcher.unlink()
    launcher.symlink_to(releases.old)
    proxy.renew(drained=False)
    wait_until(lambda: int(plain.info()["process_id"]) != first_worker, "the plain client has gone")
    plain.value("SET", "k", 1)
    assert caching.read() == invalidation("k")
    quiet.send(("INCR", "n"), ("CLIENT", "REPLY", "on"))
    assert quiet.read() == OK

    assert caching.call("CLIENT", "TRACKING", "OFF") == OK
    wait_until(lambda: not psutil.pid_exists(first_worker), "the others have followed")
    assert [client.value("GET", "n") for client in (quiet, caching)] == [b"2", b"2"]
