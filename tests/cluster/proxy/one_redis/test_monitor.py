"""MONITOR shows what the clients of all proxies send, and nothing else."""

import re

import pytest

from tests.support.idioms import transact
from tests.support.resp import OK, PONG
from tests.support.waiting import wait_until

_LINE = re.compile(rb"\+\d+\.\d{6} \[(\d+) (\S+)\] (.*)\r\n")
ALLOWED = {"allow_commands": ["monitor"]}


def start_monitor(service):
    monitor = service.connect()
    assert monitor.call("MONITOR") == OK
    return monitor


def shown(monitor, client):
    """The database and the words of the client's commands so far."""
    client.call("ECHO", "the end")
    address, lines = "{}:{}".format(*client.socket.getsockname()).encode(), []
    while (line := _LINE.fullmatch(monitor.read()))[3] != b'"ECHO" "the end"':
        if line[2] == address:
            lines.append((line[1], line[3]))
    return lines


def wait_until_shown(monitor, client):
    """For a proxy that learns of the monitor by itself."""

    def is_shown():
        client.call("ECHO", "are you there")
        monitor.send(("PING",))
        return b"are you there" in b"".join(iter(monitor.read, PONG))

    wait_until(is_shown, "the client's commands are shown")


@pytest.mark.both_layouts
def test_the_lines_are_those_of_redis(cluster):
    a, b, c = cluster.key_on_each()
    seen = []
    for service in (cluster.start_proxy(**ALLOWED), cluster.servers[0]):
        client, monitor = service.connect(), start_monitor(service)
        client.pipeline([("set", a, bytes(range(256))), ("MGET", a, b, c), ("RENAME", a, b)])
        client.pipeline([("NOSUCH", "x"), ("GET", a, b), ("CONFIG", "GET", "hz"), ("SELECT", 2)])
        transact(client, ("INCR", c), ("LPUSH", a, ""))
        client.pipeline([("BLPOP", a, 0), ("AUTH", "secret"), ("PING",)])
        seen.append(shown(monitor, client))
        assert monitor.call("GET", a) == b"-ERR Replica can't interact with the keyspace\r\n"
    assert seen[0] == seen[1]
    assert len(seen[0]) == 11


@pytest.mark.parametrize("layout", ["flat"])
def test_a_line_has_the_database_that_its_command_leaves_selected(cluster):
    seen = []
    for service in (cluster.start_proxy(**ALLOWED), cluster.servers[0]):
        client, monitor = service.connect(), start_monitor(service)
        client.pipeline([("SELECT", number) for number in (3, 99999, -1, "x")] + [("GET", "k")])
        transact(client, ("GET", "k"), ("SELECT", 5), ("GET", "k"), ("SELECT", 99999), ("PING",))
        seen.append(shown(monitor, client))
    assert seen[0] == seen[1]
    assert b"".join(database for database, _ in seen[0]) == b"333333355555"


def test_a_client_cannot_use_the_channel_of_the_lines(cluster):
    proxy = cluster.start_proxy(**ALLOWED)
    client, monitor = proxy.connect(), start_monitor(proxy)
    (channel,) = cluster.servers[0].value("PUBSUB", "SHARDCHANNELS")
    forgery = ("SPUBLISH", channel, '1.000000 [0 127.0.0.1:1] "FLUSHALL"')
    refusal = b"-ERR channels that begin with __redisproxy__: belong to the proxy\r\n"
    assert client.call(*forgery) == refusal
    assert client.call("SSUBSCRIBE", "other", channel) == refusal
    replies = client.pipeline([("MULTI",), ("SET", "k", 1), forgery, ("EXEC",), ("PING",)])
    assert replies[2] == refusal
    assert replies[3].startswith(b"-EXECABORT")
    lines = [_LINE.fullmatch(line)[3] for line in monitor.read_many(3)]
    assert lines == [b'"MULTI"', b'"EXEC"', b'"PING"']


def test_only_what_clients_send_is_shown_and_no_password(cluster):
    proxy = cluster.start_proxy(password="secret", allow_commands=["monitor", "acl", "config"])
    client = proxy.connect()
    a, b, _ = cluster.key_on_each()
    monitor = start_monitor(proxy)
    client.pipeline([("HELLO", 2, "AUTH", "default", "secret"), ("AUHT", "secret")])
    client.pipeline([("ACL", "NOSUCH", "secret"), ("CONFIG", "SET", "nosuch", "secret")])
    client.pipeline([("SET", a, "x" * 100_000), ("RENAME", a, b), ("PING",)])
    lines = [_LINE.fullmatch(line)[3] for line in monitor.read_many(4)]
    assert lines[0] == b'"HELLO" "2"' + b' "(redacted)"' * 3
    assert lines[1].endswith(b'xx" "(truncated)"')
    assert lines[2:] == [f'"RENAME" "{a}" "{b}"'.encode(), b'"PING"']


def test_every_worker_and_proxy_is_shown_until_reset(cluster):
    proxy, far = cluster.start_proxy(workers=2, **ALLOWED), cluster.start_proxy(**ALLOWED).connect()
    clients = proxy.connect_to_each_worker().values()
    monitor = start_monitor(proxy)
    for client in clients:
        client.call("GET", "k")
        assert shown(monitor, client) == [(b"0", b'"GET" "k"')]
    wait_until_shown(monitor, far)
    proxy.renew()
    for client in (far, *clients):
        wait_until_shown(monitor, client)

    monitor.send(("RESET",))
    b"".join(iter(monitor.read, b"+RESET\r\n"))
    assert monitor.call("GET", "k") == b"$-1\r\n"
    for server in cluster.servers:
        wait_until(lambda: not server.value("PUBSUB", "SHARDCHANNELS"), "it has left")  # noqa: B023


def test_it_is_never_for_users_with_limits(cluster):
    limits = {"a": {"access": "read-only"}, "b": {"key_prefixes": ["b"]}, "c": {"rate": 1000}}
    users = [{"name": name, "password": "p", **limit} for name, limit in limits.items()]
    proxy = cluster.start_proxy(password="secret", users=users, **ALLOWED)
    for name in limits:
        _, refusal = proxy.connect().pipeline([("AUTH", name, "p"), ("MONITOR",)])
        assert refusal.startswith(b"-NOPERM")
    monitor = start_monitor(proxy)
    assert monitor.call("AUTH", "b", "p").startswith(b"-NOPERM")

    proxy.configure(allow_commands=None)
    proxy.renew()
    monitor.read_to_end()
