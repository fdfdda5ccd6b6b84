"""The whole way from another Redis to the cluster and back, while clients write."""

import pytest

from tests.support.certificates import Authority
from tests.support.checker import Checker
from tests.support.contents import contents, write_every_type
from tests.support.faults import refusal
from tests.support.tools import embedded_server, require_tool, server_binary
from tests.support.waiting import wait_until


def catch_up(cluster):
    cluster.ctl("backfill")
    assert cluster.ctl("compare --repair")["differ"] == 0


def crash(cluster, server, load):
    """It comes back empty, after second writes have failed."""
    failed = cluster.ctl("mirror status")["failed"]
    server.kill()
    wait_until(lambda: cluster.ctl("mirror status")["failed"] > failed, "second writes fail")
    load.wait_for_progress()
    server.start()
    wait_until(lambda: server.calls("set"), "second writes arrive again")


@pytest.mark.both_layouts
def test_in_and_back_with_each_side_killed_while_it_is_second(lab, layout):
    other = lab.server(databases=16, requirepass="theirs").start()
    cluster = lab.start_steered(
        layout,
        backend_password="ours",
        mirror_password="theirs",
        proxy_settings={"mirror_password": "theirs"},
    )
    write_every_type(other.connect())
    original = contents(other)

    def switch(*words):
        cluster.ctl("mirror", *words)
        load.wait_for_progress()

    cluster.ctl("mirror", other.address, "forward")
    with Checker(cluster.proxies, keys=200, pause=0.005) as load:
        load.wait_for_progress()
        assert cluster.stored() == set()
        switch(other.address, "old-first")
        crash(cluster, cluster.servers[0], load)
        catch_up(cluster)
        switch(other.address, "new-first")
        assert cluster.ctl("compare")["keys"] == []
        crash(cluster, other, load)
        switch("off")
        wait_until(lambda: other.info()["connected_clients"] == "1", "the other Redis is let go")

        switch(other.address, "new-first")
        catch_up(cluster)
        switch(other.address, "old-first")
        assert cluster.ctl("compare")["keys"] == []
        switch(other.address, "forward")
        assert load.audit() == []
    assert load.errors == []
    assert {key: contents(other)[key] for key in original} == original
    assert other.value("FCALL", "hello", 0) == b"hi"


def test_read_only_makes_the_switch_exact_with_many_workers(lab, other):
    cluster = lab.start_steered("flat", proxies=2, workers=2)
    cluster.ctl("mirror", other.address, "old-first")
    with Checker(cluster.proxies, keys=30) as load:
        load.wait_for_progress()
        assert cluster.ctl("mirror", other.address, "read-only")["answering"] == other.address
        wait_until(lambda: load.errors, "writes are refused")
        assert cluster.ctl("compare --repair")["differ"] == 0
        cluster.ctl("mirror", other.address, "new-first")
        load.wait_for_progress()
        assert load.audit() == []
    assert {error.text.split()[0] for error in load.errors} == {"READONLY"}


def test_the_other_redis_may_need_tls(lab, tmp_path):
    binary = server_binary()
    if binary == embedded_server():  # which is built without TLS
        binary = require_tool("redis-server")
    authority = Authority(tmp_path)
    certificate = authority.issue("host")
    other = lab.server(
        binary=binary,
        tls_cert_file=certificate,
        tls_key_file=certificate,
        tls_ca_cert_file=authority.file,
    ).start()
    tls = {"mirror_tls": True, "tls_ca": authority.file, "tls_cert": certificate}
    cluster = lab.start_steered("flat", proxy_settings=tls, **tls)
    other.value("SET", "before", 1)

    for mode in ("old-first", "new-first"):
        cluster.ctl("mirror", other.address, mode)
        cluster.proxy.value("SET", mode, 1)
        cluster.ctl("backfill")
    assert contents(other).keys() == {b"before", b"old-first", b"new-first"}
    assert contents(cluster.proxy) == contents(other)


def test_what_cannot_be_mirrored_is_refused(lab, steered, other):
    def why_not(address, mode="forward"):
        return refusal(steered.config, "mirror", address, mode)

    assert "the mode is one of" in why_not(other.address, "both")
    assert "cannot reach" in why_not(lab.server().address)
    assert "server of this cluster" in why_not(steered.servers[0].address)
    assert "is a proxy" in why_not(steered.proxy.address)
    assert "no mirror" in refusal(steered.config, "backfill")
    assert "no mirror" in refusal(steered.config, "compare")
    direct = other.connect()
    direct.pipeline([("SELECT", 3), ("SET", "k", 1)])
    assert "database 3" in why_not(other.address)

    direct.pipeline([("FLUSHALL",), ("CONFIG", "SET", "requirepass", "theirs")])
    assert "mirror_password" in why_not(other.address)
    steered.config.configure(mirror_password="theirs")
    steered.config.reload()
    wait_until(lambda: f"proxy {steered.proxy.address}" in why_not(other.address), "it is reread")
    steered.proxy.configure(mirror_password="theirs")
    steered.proxy.renew()
    assert why_not(other.address) == ""
    assert "`mirror off` first" in why_not(lab.server().address)
