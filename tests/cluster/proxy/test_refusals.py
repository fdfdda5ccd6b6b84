"""The blacklist, and other requests that get an error while the connection stays open."""

import pytest

from tests.support.resp import OK, PONG, bulk, integer, is_error

DENIED_BY_DEFAULT = [
    "KEYS *",
    "keys *",
    "MONITOR",
    "FLUSHALL",
    "FlushDB ASYNC",
    "CONFIG SET hz 10",
    "CONFIG RESETSTAT",
    "CONFIG GET requirepass",
    "CONFIG GET databases * dir",
]
ADMINISTRATION = [
    "SHUTDOWN NOSAVE",
    "DEBUG SLEEP 0",
    "SAVE",
    "BGSAVE",
    "BGREWRITEAOF",
    "REPLICAOF NO ONE",
    "SLAVEOF NO ONE",
    "FAILOVER ABORT",
    "ACL SETUSER somebody",
    "MODULE LIST",
    "CLIENT PAUSE 1",
    "CLUSTER RESET",
]
NEVER_ALLOWED = ["SYNC", "PSYNC ? -1", "SWAPDB 169 0", "REPLCONF ACK 0"]


def refusal(client, command):
    """The error that `command` gets, after which the connection must still be in step."""
    refused, after = client.pipeline([command.split(), ["PING"]])
    assert is_error(refused), command
    assert after == PONG
    return refused.decode()


@pytest.mark.parametrize("command", DENIED_BY_DEFAULT)
def test_a_refusal_names_the_command_and_the_setting(client, command):
    client.call("SET", "k1", "v")
    text = refusal(client, command)
    assert command.split()[0].lower() in text.lower()
    assert "allow_commands" in text
    assert client.call("GET", "k1") == bulk("v")


def test_administration_never_reaches_a_server(lab):
    cluster = lab.start_cluster(groups=1)
    client = cluster.start_proxy().connect()
    for command in ADMINISTRATION + NEVER_ALLOWED:
        refusal(client, command)

    seen = {name.removeprefix("cmdstat_") for name in cluster.servers[0].info("commandstats")}
    for command in ADMINISTRATION + NEVER_ALLOWED:
        name, *rest = command.lower().split()
        assert not seen & {name, "|".join([name, *rest[:1]])}


@pytest.mark.parametrize("name", ["sync", "swapdb", "migrate", "client pause"])
def test_what_would_break_the_proxy_cannot_be_allowed(lab, cluster, name):
    proxy = lab.proxy(**cluster.settings, allow_commands=[name]).launch()
    assert proxy.wait() != 0
    assert "allow_commands" in proxy.log
    assert name.split()[-1] in proxy.log.lower()


@pytest.mark.parametrize("spelling", ["config get", "CONFIG|GET"])
def test_allowing_a_subcommand_allows_no_other(cluster, spelling):
    client = cluster.start_proxy(allow_commands=[spelling]).connect()
    assert client.value("CONFIG", "GET", "bind") == [b"bind", b"127.0.0.1"]
    refusal(client, "CONFIG SET hz 10")


def test_denying_within_an_allowed_command(cluster):
    client = cluster.start_proxy(allow_commands=["config"], deny_commands=["config set"]).connect()
    assert client.value("CONFIG", "GET", "bind") == [b"bind", b"127.0.0.1"]
    assert "deny_commands" in refusal(client, "CONFIG SET hz 10")


def test_deny_commands(cluster):
    denied = ["GET", "mset", "time", "xinfo", "object|encoding"]
    client = cluster.start_proxy(deny_commands=denied).connect()
    assert client.call("SET", "k1", "v") == OK

    for command in ("get k1", "MSET k1 a k3 b", "TIME", "XINFO GROUPS k1", "OBJECT encoding k1"):
        assert "deny_commands" in refusal(client, command)
    client.write(b"GET k1\r\n")
    assert b"deny_commands" in client.read()
    assert client.call("OBJECT", "REFCOUNT", "k1") == integer(1)
    assert client.value("MGET", "k1", "k3") == [b"v", None]


def test_unknown_commands_and_wrong_arity(client):
    assert refusal(client, "NOSUCH a b").startswith("-ERR unknown command 'NOSUCH'")
    assert refusal(client, "OBJECT NOSUCH k1").startswith("-ERR unknown subcommand 'NOSUCH'")
    assert refusal(client, "GET") == "-ERR wrong number of arguments for 'get' command\r\n"
    assert (
        refusal(client, "MSET k1 1 k3") == "-ERR wrong number of arguments for 'mset' command\r\n"
    )


@pytest.mark.parametrize(
    "name", [b"", b"a\r\n+OK", b"\xff\xfe", b"GET\x00", b"x" * 100_000], ids=len
)
def test_a_strange_name_gets_one_short_error(client, name):
    refused, after = client.pipeline([(name, b"\r\n:1"), ("PING",)])
    assert refused.startswith(b"-ERR unknown command")
    assert len(refused) < 1000
    assert after == PONG


def test_harmless_settings_can_be_read_by_default(client):
    assert client.value("CONFIG", "GET", "Databases")[1] == b"1024"
    assert client.value("CONFIG", "GET", "maxmemory-policy")[1] == b"noeviction"
