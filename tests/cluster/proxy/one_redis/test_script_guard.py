"""A script's keys are checked as it runs, and its replies stay those of Redis."""

import hashlib

import pytest

from tests.support import resp
from tests.support.idioms import transact
from tests.support.tools import embedded_server
from tests.support.waiting import wait_until

both_layouts = pytest.mark.both_layouts
STRAYING = [
    "local q = KEYS[1] .. ':default' return redis.call('rpush', q, 'm')",
    "local call = redis.call return call('set', ARGV[1], 1)",
    "local r = redis return r['pcall']('SET', ARGV[1], 1)",
    "return redis.call(string.lower('S' .. 'ET'), ARGV[1], 1)",
    "return redis.pcall('mset', KEYS[1], 1, ARGV[1], 2)",
    "return redis.call('del', KEYS[1], ARGV[1])",
    "KEYS[1] = ARGV[1] return redis.call('incr', KEYS[1])",
    "#!lua\nlocal k = ARGV[1] return redis.call('incr', k)",
    "table.insert(KEYS, ARGV[1]) return redis.call('strlen', KEYS[2])",
    "local function get(KEYS) return redis.call('get', KEYS[1]) end return get({ARGV[1]})",
    "local n KEYS[1], n = ARGV[1], 1 return redis.call('get', KEYS[1])",
    "local k = ARGV[1] return _G.redis.call('get', k)",
    "local k = ARGV[1] -- comment\rreturn redis.call('get', k)",
    "local k = ARGV[1] pcall(function() redis.call('get', k) end) return 1",
    "return loadstring('return redis.call(\"get\", ...)')(ARGV[1])",
    "local t = {'redis.call(\"get\", ...)'} load(function() return table.remove(t) end)(ARGV[1])",
    "return redis.call('sort_ro', KEYS[1], 'limit', 0, 1, 'get', 'dramatiq:w*')",
]
# Each hides its keys from the text, so that it gets the guard.
SOUND = [
    "return {#ARGV, #KEYS, ARGV[#ARGV], redis.call('set', k, 'v'), select('#', ...)}",
    "redis.call('set', k, 'v')\n\nreturn redis.call('incr', k)",
    "redis.call('set', k, 'v')\nreturn redis.pcall('incr', k)",
    "redis.call('get', k) -- redis.call(\nerror('mine')",
    "redis.call('get', k) return nil + 1",
    "redis.call('get', k .. ':more') -- nothing is returned",
    "redis.setresp(3) redis.call('get', k) return {map = {a = [[redis.call(')]]}}",
    "local call = redis.call return {pcall(call, 'nosuch', k)}",
    "redis.call('get', k) return redis.call()",
    "redis.call('get', k) return redis.sha1hex('') .. redis.call('ping').ok",
    "redis.call('get', k) return redis.error_reply('MINE too')",
    "redis.call('get', k) x = 1",
    "return {loadstring('return 1 + ...')(2), select(2, loadstring('x x'))}",
    "return loadstring('\\nerror(\"inner\")')()",
]


@both_layouts
def test_a_new_cluster_refuses_a_key_that_no_client_would_find(cluster):
    client = cluster.start_proxy(undeclared_keys="refuse").connect()
    for script in STRAYING:
        sha = client.value("SCRIPT", "LOAD", script)
        for call in (("EVAL", script), ("EVALSHA", sha), ("EVALSHA", sha)):
            reply = client.call(*call, 1, "dramatiq", "dramatiq:other")
            assert reply.startswith(b'-CROSSSLOT the script uses the key "dramatiq:'), script
            assert b"`pin add dramatiq`" in reply
        assert transact(client, ("EVAL", script, 1, "dramatiq", "dramatiq:other"))[:14] == (
            b"*1\r\n-CROSSSLOT"
        )
    for command in ("'select', 3", "'keys', '*'", "'dbsize'")[cluster.layout == "flat" :]:
        script = f"local call = redis.call return call({command})"
        assert b"only a part of the keys" in client.call("EVAL", script, 1, "k")
    shifting = "local value = table.remove(ARGV, 1) return redis.call('set', ARGV[1], value)"
    assert client.call("EVAL", shifting, 0, "value", "key").startswith(b"-CROSSSLOT")
    assert cluster.stored() == set()


@both_layouts
def test_a_script_cannot_put_a_key_into_a_database_that_has_it_elsewhere(cluster):
    pins = [{"name": "whole", "db": 3}] * (cluster.layout == "flat")
    client = cluster.start_proxy(undeclared_keys="refuse", pins=pins).connect()
    for selected, other in ((0, 3), (3, 0)):
        client.pipeline([("SELECT", selected), ("SET", "k", "v")])
        for call in ("'move', KEYS[1], %d", "'copy', KEYS[1], KEYS[1], 'db', %d", "'select', %d"):
            reply = client.call("EVAL", f"return redis.call({call % other})", 1, "k")
            assert reply.startswith(b"-ERR the script calls"), call
        assert client.value("GET", "k") == b"v"
    assert client.value("EVAL", "return redis.call('copy', KEYS[1], KEYS[2])", 2, "k", "{k}2") == 1


@both_layouts
def test_within_a_pin_the_same_scripts_run(cluster):
    client = cluster.start_proxy(
        undeclared_keys="refuse", pins=["dramatiq", "redis-lock"]
    ).connect()
    for script in STRAYING:
        client.value("DEL", "dramatiq")
        client.value("EVAL", script, 1, "dramatiq", "dramatiq:other")
    assert client.value("LLEN", "dramatiq:default") == 1
    assert client.value("GET", "dramatiq:other") == b"2"
    assert client.call("EVAL", STRAYING[1], 1, "dramatiq", "else").startswith(b"-CROSSSLOT")
    assert client.call("EVAL", STRAYING[1], 1, "dramatiq", "dramatiq{x}").startswith(b"-CROSSSLOT")
    assert b"only a part" in client.call("EVAL", "return redis.call('keys', 'd*')", 1, "dramatiq")
    both = "return redis.call('mset', KEYS[1], 1, KEYS[2], 2)"
    assert client.value("EVAL", both, 2, "lock:job0", "lock-signal:job0") == b"OK"
    scan = "return redis.call('scan', 0, 'match', 'lock:*', 'count', 99)[2]"
    assert client.value("EVAL", scan, 0) == [b"lock:job0"]


@pytest.mark.both_protocols
def test_a_guarded_script_answers_as_on_a_plain_server(lab, cluster, protocol):
    ours, theirs = (s.connect(protocol) for s in (cluster.start_proxy(), lab.server().start()))
    for script in (f"local k = KEYS[1] {rest}" for rest in SOUND):
        sha = hashlib.sha1(script.encode()).hexdigest()
        calls = [
            (*call, 1, "{k}", "a", "b") for call in (("EVAL", script), *[("EVALSHA", sha)] * 2)
        ]
        assert ours.pipeline(calls) == theirs.pipeline(calls), script
        assert transact(ours, *calls) == transact(theirs, *calls), script


@pytest.mark.both_protocols
def test_an_existing_cluster_only_reports_it(lab, protocol):
    cluster = lab.start_steered()
    ours, theirs = cluster.proxy.connect(protocol), lab.server().start().connect(protocol)
    for result in ("", "false", "7", "{1, {ok = 'x'}}", "{err = 'E e'}", "string.rep('x', 3e6)"):
        call = ("EVAL", f"local k = ARGV[1] redis.call('set', k, 1) return {result}", 1, "a", "b:1")
        assert ours.call(*call) == theirs.call(*call)
        assert transact(ours, call) == transact(theirs, call)
    cluster.proxy.wait_for_log('uses the key "b:1" without declaring it')
    assert "undeclared-keys" in [finding["kind"] for finding in cluster.ctl("check")["findings"]]
    cluster.ctl("pin add ab a b:")
    assert "undeclared-keys" not in [each["kind"] for each in cluster.ctl("check")["findings"]]


def test_a_guarded_script_is_loaded_again_after_its_server_lost_it(cluster):
    script = "local k = KEYS[1] return redis.call('incr', k)"
    client = cluster.start_proxy(undeclared_keys="refuse").connect()
    sha = client.value("SCRIPT", "LOAD", script)
    assert client.value("EVALSHA", sha, 1, "k") == 1
    cluster.owner("k").value("SCRIPT", "FLUSH")
    assert wait_until(
        lambda: not resp.is_error(r := client.call("EVALSHA", sha, 1, "k")) and r, "ok"
    )

    forgetful = cluster.start_proxy(undeclared_keys="refuse").connect()
    client.value("SCRIPT", "LOAD", script)
    assert forgetful.call("EVALSHA", sha, 1, "k").startswith(b"-NOSCRIPT"), "it cannot be guarded"
    assert forgetful.value("SCRIPT", "EXISTS", sha) == [0]


def test_the_key_of_a_newer_command_is_found_in_the_text(lab):
    client = lab.start_cluster(binary=embedded_server()).start_proxy().connect()
    client.value("EVAL", "return redis.call('hsetex',ARGV[1],'FIELDS',1,'f','v')", 0, "h")
    assert client.value("EXISTS", "h") == 1
