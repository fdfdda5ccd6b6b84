"""A release that does not know pins never gets them, in routes, a state or a backup."""

import signal

import pytest

from tests.support.faults import read_when_served, refusal
from tests.support.waiting import wait_until
from tests.upgrade.steps import restart_as, start_cluster

pytestmark = pytest.mark.upgrade


def test_an_old_release_is_kept_away_until_the_last_pin_has_gone(lab, layout, releases, tmp_path):
    launcher = tmp_path / "redisproxy"
    launcher.symlink_to(releases.new)
    cluster = start_cluster(lab, layout, releases.new, [launcher, releases.old])
    config, (new, old) = cluster.config, cluster.proxies
    assert f"proxy {old.address} does not answer, or runs" in refusal(config, "pin add b ballast")
    old.process.terminate()
    old.wait()
    cluster.ctl("pin add b ballast")

    old.start().wait_for_log("the cluster has pins")
    assert old.connect().call("GET", "ballast:1").startswith(b"-LOADING")
    old.kill()
    launcher.unlink()
    launcher.symlink_to(releases.old)
    new.process.send_signal(signal.SIGUSR2)
    new.wait_for_log("has format 2")
    cluster.ctl("backup", tmp_path / "backup", "--force")
    config.program = [releases.old]
    assert "has format 2" in config.run_ctl("analyze", tmp_path / "backup").stderr
    config.kill()
    assert (config.launch().wait(), "has format 2" in config.log) == (1, True)

    config.program = [releases.new]
    config.start()
    wait_until(lambda: not refusal(config, "pin remove b"), "the pin is removed")
    restart_as(releases.old, config)
    assert read_when_served(old.start(), "ballast:1") == b"value"


def test_a_pair_with_an_old_standby_takes_no_pin(lab, layout, releases):
    options = {"config_servers": 2, "keepalive_time": 1}
    cluster = start_cluster(lab, layout, releases.new, [releases.new], **options)
    active = cluster.config
    (standby,) = set(cluster.configs) - {active}
    restart_as(releases.old, standby)
    cause = f"config server {standby.address} runs a release that does not know pins"
    wait_until(lambda: cause in refusal(active, "pin add rq --dry-run"), "it has heard the standby")
    assert cause in refusal(active, "pin add rq")
