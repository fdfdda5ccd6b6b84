"""A function's keys are checked like a script's, and clients see no sign of the guard."""

import pytest

from tests.cluster.proxy.one_redis.test_script_guard import SOUND, STRAYING
from tests.support import resp
from tests.support.config_server import Refused
from tests.support.idioms import transact

BAD_LIBRARIES = [
    "redis.register_function('x')",
    "redis.register_function('x', nil)",
    "redis.register_function('x', function() end, {'no-writes'})",
    "redis.register_function('bad name', function() end)",
    "redis.register_function{function_name = 'x', callback = function() end, other = 1}",
    "redis.register_function{function_name = 'x', callback = function() end, flags = {'no'}}",
    "redis.register_function{callback = function() end}",
    "redis.register_function('f0', function() end)",
    "redis.register_function('x', function() end)\nredis.call('get', 'k')",
    "redis.register_function('x', function() end)\nlocal = 1",
    "return 1",
]


def library(*bodies, name="lib"):
    functions = (
        f"redis.register_function('f{number}', function(KEYS, ARGV, ...) {body}\nend)"
        for number, body in enumerate(bodies)
    )
    return "\n".join([f"#!lua name={name}", *functions]).replace("#!lua\n", "")  # of a script


def sorted_listing(client, *options):
    """A server lists in the order of a hash table. The types stay in the sorted bytes."""
    return sorted(client.call("FUNCTION", "LIST", *options).split(b"\r\n"))


@pytest.mark.both_layouts
def test_a_function_is_refused_a_key_that_no_client_would_find(cluster):
    client = cluster.start_proxy(undeclared_keys="refuse").connect()
    client.value("FUNCTION", "LOAD", library(*STRAYING))
    for number, body in enumerate(STRAYING):
        call = ("FCALL", f"F{number}", 1, "dramatiq", "dramatiq:other")
        for reply in (*client.pipeline([call, call]), transact(client, call)[4:]):
            assert reply.startswith(b'-CROSSSLOT the function uses the key "dramatiq:'), body
    assert cluster.stored() == set()

    pinned = cluster.start_proxy(undeclared_keys="refuse", pins=["dramatiq"])
    assert pinned.value("FCALL", "f0", 1, "dramatiq") == pinned.value("LLEN", "dramatiq:default")
    assert cluster.owner("dramatiq").value("FCALL", "f1", 0, "any") == b"OK", "as without a proxy"


@pytest.mark.both_protocols
def test_a_library_with_the_guard_answers_as_on_a_plain_server(lab, cluster, protocol):
    ours, theirs = (s.connect(protocol) for s in (cluster.start_proxy(), lab.server().start()))
    code = library(*(f"local k = KEYS[1] {rest}" for rest in SOUND)) + (
        "\nlocal count = redis.LOG_WARNING"
        "\nredis.register_function{function_name = 'Count', description = 'd',"
        " flags = {'no-writes'}, callback = function() count = count + 1 return count end}"
    )
    calls = [("FCALL", f"f{number}", 1, "{k}", "a", "b") for number in range(len(SOUND))]
    calls += [("FCALL_RO", name, 1, "{k}") for name in ("count", "count", "f0", "none")]
    calls += [("FCALL", "f0", count, "{k}") for count in (-1, 2, "x")]
    loads = [("FUNCTION", "LOAD", c) for c in (code, code)]
    loads += [("FUNCTION", "LOAD", f"#!lua name=bad\n{bad}") for bad in BAD_LIBRARIES]
    for call in (*loads, *calls, ("FUNCTION", "STATS"), ("FUNCTION", "LIST", "bad")):
        assert ours.call(*call) == theirs.call(*call), call
    assert transact(ours, *calls) == transact(theirs, *calls)
    assert sorted_listing(ours, "WITHCODE") == sorted_listing(theirs, "WITHCODE")


def test_a_library_that_is_replaced_behind_the_proxy_runs_and_is_reported(lab):
    cluster = lab.start_steered()
    client, call = cluster.proxy.connect(), ("FCALL", "f0", 1, "a", "b:1")
    client.value("FUNCTION", "LOAD", library("redis.call('set', ARGV[1], 1) return #ARGV"))
    assert client.value(*call) == 1
    cluster.proxy.wait_for_log('function f0 uses the key "b:1" without declaring it')

    def on_servers(*command):
        for master in cluster.servers:
            master.value("FUNCTION", *command)

    on_servers("LOAD", "REPLACE", library("return #ARGV + 1"))
    assert [client.value(*call), client.value(*call)] == [2, 2]
    cluster.proxy.wait_for_log("function f0 runs with no check of keys")
    kinds = {finding["kind"] for finding in cluster.ctl("check")["findings"]}
    assert kinds >= {"undeclared-keys", "unguarded-function"}

    counting = library("return redis.call('incr', KEYS[1])")
    for change, allowed in (
        (("LOAD", "REPLACE", counting), (b"-TRYAGAIN", b":")),
        (("FLUSH",), (b"-ERR Function not found",)),
    ):
        client.pipeline([("FUNCTION", "LOAD", "REPLACE", counting), call, ("DEL", "a")])
        on_servers(*change)
        first, seen = client.pipeline([call, ("EXISTS", "a")])
        assert first.startswith(allowed)
        assert seen == b":%d\r\n" % (not resp.is_error(first)) == client.call("EXISTS", "a")


def test_a_function_that_says_it_is_not_found_runs_once(proxy):
    body = "redis.call('incr', KEYS[1]) return redis.error_reply('ERR Function not found')"
    proxy.value("FUNCTION", "LOAD", "REPLACE", library(body))
    client = proxy.connect()
    assert {client.call("FCALL", "f0", 1, "k") for _ in range(3)} == {
        b"-ERR Function not found\r\n"
    }
    assert client.value("GET", "k") == b"3"
    client.value("FUNCTION", "DELETE", "lib")


def test_a_transaction_calls_the_function_that_it_loads(cluster):
    client = cluster.start_proxy().connect()
    client.value("FUNCTION", "LOAD", library("return 1"))
    hidden = "#!lua name=lib\nlocal r = redis r.register_function('f0', function() return 2 end)"
    reply = transact(client, ("FUNCTION", "LOAD", "REPLACE", hidden), ("FCALL", "f0", 0))
    assert reply == b"*2\r\n$3\r\nlib\r\n:2\r\n"
    assert client.value("FCALL", "f0", 0) == 2


def test_what_would_spoil_a_library_or_a_master_is_refused(cluster):
    client, server = cluster.start_proxy().connect(), cluster.owner("k")
    client.pipeline([("FUNCTION", "LOAD", library("redis.call('flushall')")), ("SET", "k", 1)])
    stored = server.value("FUNCTION", "LIST", "WITHCODE")[0][-1]
    assert client.value("FUNCTION", "LOAD", "REPLACE", stored) == b"lib"
    for code in (
        "#!lua name=lib\nredis.register_function('f0', 1)",
        stored + b"\nredis.register_function('more', function() end)",
        stored.replace(b"redis.call(__check('flushall'))", b"redis.call('ping')"),
    ):
        assert resp.is_error(client.call("FUNCTION", "LOAD", "REPLACE", code))
    assert client.call("FCALL", "f0", 1, "k").startswith(b"-ERR the function calls FLUSHALL")
    assert client.value("GET", "k") == b"1"


def test_one_function_does_not_crowd_out_the_reports_on_others(cluster):
    proxy = cluster.start_proxy()
    proxy.value("FUNCTION", "LOAD", library(*["redis.call('get', ARGV[1])"] * 2))
    calls = [("FCALL", "f0", 1, "k", number) for number in range(100)]
    proxy.connect().pipeline([*calls, ("FCALL", "f1", 1, "k", "other")])
    proxy.wait_for_log('function f1 uses the key "other"')


def test_a_master_that_returns_brings_no_library_back(lab):
    cluster = lab.start_steered("flat")
    leaving = cluster.servers[1]
    cluster.proxy.value("FUNCTION", "LOAD", library("return 1"))
    cluster.ctl("drain", leaving.address)
    assert leaving.value("FUNCTION", "LIST") == []
    leaving.value("FUNCTION", "LOAD", library("return 2", name="own"))
    with pytest.raises(Refused, match="has the library of functions own"):
        cluster.ctl("migrate", 0, 1023, leaving.address)
    leaving.value("FUNCTION", "FLUSH")
    cluster.ctl("migrate", 0, 1023, leaving.address)
    assert cluster.proxy.value("FCALL", "f0", 0) == 1


def test_compare_finds_and_repairs_libraries(lab):
    cluster, other = lab.start_steered("flat"), lab.server().start()
    cluster.ctl("mirror", other.address, "new-first")
    cluster.proxy.value("FUNCTION", "LOAD", library("return 2"))
    assert cluster.ctl("compare")["keys"] == []
    other.value("FUNCTION", "FLUSH")
    other.value("FUNCTION", "LOAD", library("return 1", name="former"))
    assert [row["key"] for row in cluster.ctl("compare")["keys"]] == ["former", "lib"]
    assert cluster.ctl("compare", "--repair")["repaired"] == 2
    assert other.value("FCALL", "f0", 0) == 2
    assert other.value("FUNCTION", "LIST", "WITHCODE")[0][-1] == library("return 2").encode()
