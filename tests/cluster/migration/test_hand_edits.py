"""A changed `groups_ver` publishes the `groups` of the file, unless keys would be stranded."""

import pytest
import yaml

from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def groups(*rows):
    return [{"slots": [a, b], "master": master, "migrate": source} for a, b, master, source in rows]


def publish(config, groups_ver, **settings):
    """The text of the event that it causes."""
    config.configure(groups_ver=groups_ver, **settings)
    config.reload()
    return config.wait_for_event(f"groups_ver {groups_ver}")["text"]


@pytest.mark.both_layouts
def test_an_edit_is_refused_until_it_says_where_the_keys_are(lab, layout):
    cluster = lab.start_steered(layout, groups=1, spares=1)
    config, client = cluster.config, cluster.proxy.connect()
    old, new = cluster.servers[0].address, cluster.spares[0].address
    client.value("SET", "k1", "kept")
    rest = (200, 1023, old, "")

    refusal = publish(config, "2", groups=groups((0, 199, new, ""), rest))
    assert f"strand the keys of slots 0-199 on {old}" in refusal
    assert cluster.routes() == [(0, 1023, old, "")]

    assert "published" in publish(config, "3", groups=groups((0, 199, new, old), rest))
    cluster.wait_for_migration()
    assert cluster.routes() == [(0, 199, new, ""), rest]
    assert [key for _, key in cluster.spares[0].stored()] == [b"k1"]
    assert client.value("GET", "k1") == b"kept"


def test_only_a_new_groups_ver_counts_and_the_file_is_never_rewritten(lab):
    cluster = lab.start_steered()
    config, (first, second) = cluster.config, cluster.servers
    text = config.config_file.read_text()
    cluster.ctl("migrate", 0, 9, second.address)
    routes, exported = cluster.routes(), config.run_ctl("export").stdout
    assert config.config_file.read_text() == text
    config.restart()
    cluster.wait_for_proxies()
    assert cluster.routes() == routes

    config.config_file.write_text("cluster: [")
    config.reload()
    config.wait_for_log("keeping the settings")

    settings = yaml.safe_load(exported)["cluster"]
    assert settings["groups"] == groups(*routes)
    settings["groups"][-1]["master"] = first.address  # its slots are empty
    config.configure(**settings | {"groups_ver": "2"})
    config.restart()
    config.wait_for_event("published groups_ver 2")
    cluster.proxy.value("SET", "{a}", 1)
    assert first.stored() == {(579, b"{a}")}


def test_the_layout_changes_only_while_nothing_is_stored(lab):
    cluster = lab.start_steered(groups=1)
    config, client = cluster.config, cluster.proxy.connect()
    client.value("SET", "k1", 1)
    assert "the layout cannot change" in publish(config, "2", layout="flat")
    client.value("DEL", "k1")
    assert "published" in publish(config, "3", layout="flat")
    wait_until(lambda: client.info()["layout"] == "flat", "the worker has the layout")
    client.value("SET", "k1", 1)
    assert cluster.servers[0].stored() == {(0, b"k1")}


def test_a_first_start_in_the_middle_of_a_move_finishes_it(lab):
    """As a file from the Go program may describe it."""
    source, target = (lab.server().start() for _ in range(2))
    source.connect().pipeline([("SELECT", 169), ("SET", "k1", 1)])
    target.connect().pipeline([("SELECT", 389), ("SET", "k3", 3)])
    config = lab.config_server(groups=groups((0, 1023, target.address, source.address))).start()
    config.wait_for_event("the migration is done")
    assert (source.stored(), target.stored()) == (set(), {(169, b"k1"), (389, b"k3")})


def test_a_groups_ver_that_was_used_before_publishes_nothing(lab):
    cluster = lab.start_steered()
    config, (first, second) = cluster.config, cluster.servers
    assert "published" in publish(config, "2", groups=groups((0, 1023, first.address, "")))
    config.configure(groups_ver="1", groups=groups((0, 1023, second.address, "")))
    config.restart()
    cluster.wait_for_proxies()
    assert cluster.routes() == [(0, 1023, first.address, "")]
    assert "published" in publish(config, "3")
    assert cluster.routes() == [(0, 1023, second.address, "")]
    assert len(config.history("groups")) == 2
