"""A target that is not fit is refused, with the cause, before any slot changes."""

import pytest

from tests.support.config_server import Refused
from tests.support.ports import HOST, free_port


def refusal(cluster, address):
    routes = cluster.routes()
    with pytest.raises(Refused) as caught:
        cluster.ctl("migrate", 0, 200, address)
    assert cluster.routes() == routes
    assert cluster.ctl("migrate status")["state"] == "idle"
    return str(caught.value)


@pytest.mark.both_layouts
def test_each_unfit_target_is_refused(lab, layout):
    cluster = lab.start_steered(layout, groups=1, spares=1, backend_password="secret")
    (source,), (spare,) = cluster.servers, cluster.spares
    cluster.proxy.connect().fill(400, value="x" * 50_000)
    stored = source.stored()

    assert "cannot reach" in refusal(cluster, f"{HOST}:{free_port()}")
    assert "already has" in refusal(cluster, source.address)
    assert "under another name" in refusal(cluster, lab.wire(source).address)
    assert "is a proxy" in refusal(cluster, cluster.proxy.address)
    for cause, options in {
        "needs `databases 1024`": {"databases": 16},
        "does not accept backend_password": {"requirepass": "other"},
        "too little memory": {"maxmemory": "3mb"},
        "is not a master": {"replicaof": f"{HOST} {spare.port}"},
    }.items():
        assert cause in refusal(cluster, cluster.new_server(**options).start().address)

    spare.connect().pipeline([("SELECT", 7 if layout == "flat" else 169), ("SET", "k1", "stray")])
    assert "already holds keys of slots 0-200, such as 'k1'" in refusal(cluster, spare.address)
    spare.value("FLUSHALL")
    spare.value("ACL", "SETUSER", "default", "-restore")
    assert "NOPERM" in refusal(cluster, spare.address)
    assert (source.stored(), spare.stored()) == (stored, set())


def test_a_dry_run_checks_the_target_and_writes_nothing(lab):
    cluster = lab.start_steered(groups=1, spares=1, proxies=0)
    (source,), (spare,) = cluster.servers, cluster.spares
    for command in ("rebalance", "migrate 0 200"):
        with pytest.raises(Refused, match="cannot reach"):
            cluster.ctl(f"{command} {HOST}:{free_port()} --dry-run")
        assert cluster.ctl(f"{command} {spare.address} --dry-run")["state"] == "planned"
    assert source.calls("migrate") == spare.calls("restore") == 0
    spare.connect().pipeline([("SELECT", 169), ("SET", "k1", "stray")])
    with pytest.raises(Refused, match="already holds keys"):
        cluster.ctl(f"migrate 0 200 {spare.address} --dry-run")
