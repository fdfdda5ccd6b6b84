"""Which keys a script may use, and how its text gets to a master."""

import hashlib
from functools import partial

import pytest

from tests.support.crowd import repeating
from tests.support.faults import wait_for_group
from tests.support.idioms import transact, two_keys
from tests.support.resp import bulk, encode
from tests.support.tools import embedded_server

both_layouts = pytest.mark.both_layouts


@both_layouts
def test_declared_keys_must_share_a_group(cluster, client):
    script = "redis.call('SET', KEYS[1], 1) redis.call('SET', KEYS[2], 2) error('late')"
    assert client.call("EVAL", script, 2, *two_keys(cluster, "cluster")).startswith(b"-CROSSSLOT")
    assert cluster.stored() == set()
    keys = two_keys(cluster, "group")
    assert b"late" in client.call("EVAL", script, 2, *keys)
    assert cluster.stored() == set(map(cluster.place, keys))


@both_layouts
@pytest.mark.parametrize(
    ("expression", "arguments", "key"),
    [
        ("'k3'", [0], "k3"),
        ("ARGV[1]", [0, "k3"], "k3"),
        ("'foo'", [1, "k1"], "foo"),
        ("KEYS[1] .. ':more'", [1, "{k3}"], "{k3}:more"),
    ],
)
def test_an_undeclared_key_that_the_text_shows_is_placed_rightly(
    cluster, client, expression, arguments, key
):
    client.value("EVAL", f"redis.call('SET', {expression}, 1)", *arguments)
    assert cluster.stored() == {cluster.place(key)}


@both_layouts
def test_a_script_that_would_be_silently_wrong_is_refused(cluster, client):
    for script, arguments, refusal in [
        ("redis.call('SET', 'k3', 1)", [1, "k1"], b"CROSSSLOT"),
        ("redis.call('SET', KEYS[1] .. ':more', 1)", [1, "k1"], b"CROSSSLOT"),
        ("local key = ARGV[1] redis.call('SET', key, 1)", [0, "k3"], b"CROSSSLOT"),
        ("return redis.call('SCAN', 0)", [0], b"only a part of the keys"),
        ("redis.call('FLUSHALL')", [0], b"allow_commands"),
    ]:
        assert refusal in client.call("EVAL", script, *arguments), script
    assert cluster.stored() == set()
    assert client.value("EVAL", "-- redis.call('FLUSHALL')\nreturn 1", 0) == 1


def test_one_flat_group_takes_any_script(lab):
    client = lab.start_cluster("flat", groups=1).start_proxy().connect()
    script = "redis.call('SET', KEYS[1] .. ':more', 1) return redis.call('SCAN', 0)[2]"
    assert client.call("EVAL", script, 1, "k1") == encode("k1:more")


def test_a_script_that_one_proxy_saw_runs_anywhere_until_it_is_flushed(lab):
    cluster = lab.start_steered(proxies=2, workers=2)
    (here, there), script = cluster.key_on_each(), "return KEYS[1]"
    sha = hashlib.sha1(script.encode()).hexdigest()
    cluster.proxy.value("EVAL", script, 1, here)
    others = cluster.proxies[1].connect_to_each_worker().values()
    for client in others:
        assert transact(client, ("EVALSHA", sha, 1, there)) == encode(there)
        assert client.call("EVALSHA", sha, 1, there) == bulk(there)
    cluster.proxy.value("SCRIPT", "FLUSH")
    for client in others:
        assert client.call("EVALSHA", sha, 1, there).startswith(b"-NOSCRIPT")
        assert client.value("SCRIPT", "EXISTS", sha) == [0]


def test_script_commands_get_no_error_from_a_promotion(lab):
    cluster = lab.start_steered(replicas=1)
    master, (replica,) = next(iter(cluster.replicas.items()))
    clients, sha = [cluster.proxy.connect() for _ in range(3)], "0" * 40
    commands = (("EXISTS", sha), ("LOAD", "return 1"), ("FLUSH",))
    steps = [partial(c.value, "SCRIPT", *words) for c, words in zip(clients, commands, strict=True)]
    with repeating(*steps) as wait_for_progress:
        for new, old in [(replica, master), (master, replica)] * 2:
            cluster.ctl("promote", new.address, "as", old.address)
            wait_for_group(cluster.config, new, [old])
            wait_for_progress()


def test_a_line_break_in_an_argument_cannot_forge_a_reply(lab):
    client = lab.start_cluster(groups=1, binary=embedded_server()).start_proxy().connect()
    forged, shebang = "x\r\n+forged", '#!lua "x\\r\\n+forged"\n'
    assert client.call("FUNCTION", "LIST", forged) == b"-ERR Unknown argument x  +forged\r\n"
    for command in [
        ("FUNCTION", "LOAD", forged, "code"),
        ("FUNCTION", "DELETE", forged),
        ("FUNCTION", "LOAD", shebang),
        ("SCRIPT", "LOAD", shebang),
        ("EVAL", shebang, 1, "k1"),
        ("EVAL", "return redis.error_reply(ARGV[1])", 0, forged),
        ("EVAL", "error(ARGV[1])", 0, forged),
    ]:
        refused, after = client.pipeline([command, ("EXISTS", "k1")])
        assert (refused[:1], after) == (b"-", b":0\r\n"), command
