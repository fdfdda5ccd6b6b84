"""CLIENT and its subcommands, which see the clients of every worker. Tracking has its own file."""

from itertools import product

import pytest

from tests.support.idioms import wait_for_blocked
from tests.support.resp import OK, PONG, bulk, is_error
from tests.support.waiting import wait_until


def listed(client, *options):
    lines = client.value("CLIENT", "LIST", *options).decode().splitlines()
    rows = [dict(field.split("=", 1) for field in line.split()) for line in lines]
    return {row["name"]: row for row in rows if row["name"]}


def test_list_and_kill(cluster):
    proxy = cluster.start_proxy(workers=3)
    asker, waiter, listener = proxy.connect_to_each_worker().values()
    asker.value("CLIENT", "SETNAME", "asker")
    waiter.send(("CLIENT", "SETNAME", "waiter"), ("BLPOP", "k1", 0))
    listener.pipeline([("CLIENT", "SETNAME", "listener"), ("SUBSCRIBE", "news")])
    wait_for_blocked(proxy, 1)

    rows = listed(asker)
    flags = {name: row["flags"] for name, row in rows.items()}
    assert flags == {"asker": "N", "waiter": "b", "listener": "P"}
    assert listed(asker, "TYPE", "pubsub").keys() == {"listener"}
    assert listed(asker, "ID", rows["waiter"]["id"]).keys() == {"waiter"}

    assert asker.call("CLIENT", "KILL", rows["waiter"]["addr"]) == OK
    assert asker.value("CLIENT", "KILL", "TYPE", "pubsub") == 1
    assert asker.value("CLIENT", "KILL", "ID", rows["asker"]["id"]) == 0
    assert (waiter.read_to_end(), listener.read_to_end()) == (OK, b"")
    wait_for_blocked(cluster.owner("k1"), 0)
    assert asker.call("PING") == PONG


def test_kill_by_age(cluster):
    proxy = cluster.start_proxy(workers=2)
    asker, old = proxy.connect_to_each_worker().values()
    old.value("CLIENT", "SETNAME", "old")
    asker.value("CLIENT", "SETNAME", "age=9999")
    wait_until(lambda: int(listed(asker)["old"]["age"]) >= 1, "a second has passed")
    assert asker.value("CLIENT", "KILL", "MAXAGE", 1000, "SKIPME", "no") == 0
    assert asker.value("CLIENT", "KILL", "MAXAGE", 1, "TYPE", "pubsub") == 0
    assert asker.call("CLIENT", "KILL", "MAXAGE", 0) == b"-ERR maxage should be greater than 0\r\n"
    assert asker.call("CLIENT", "KILL", "MAXAGE", "x").startswith(b"-ERR maxage is not an integer")
    assert asker.value("CLIENT", "KILL", "MAXAGE", 1) >= 1
    assert old.read_to_end() == b""
    assert asker.call("PING") == PONG


def test_the_last_command_and_the_flags(proxy):
    client, asker = proxy.connect(), proxy.connect()
    client.value("CLIENT", "SETNAME", "me")
    for command in ("GET k", "MGET a b", "CLIENT NO-EVICT on", "CLIENT TRACKING on BCAST", "PING"):
        client.value(*command.split())
        name = "|".join(command.split()[: 1 + command.startswith("CLIENT")])
        assert listed(asker)["me"]["cmd"] == name.lower()
    client.send(("BLPOP", "k", 0))
    wait_for_blocked(proxy, 1)
    row = listed(asker)["me"]
    assert (row["cmd"], row["flags"], row["redir"]) == ("blpop", "btBe", "0")


@pytest.mark.parametrize(
    "lines",
    [
        "CLIENT REPLY off, INCR n, MGET a b, NOSUCH, CLIENT REPLY skip, CLIENT REPLY on, INCR n",
        "INCR n, CLIENT REPLY skip, INCR n, INCR n, CLIENT REPLY skip, CLIENT REPLY skip, INCR n",
        "CLIENT REPLY skip, CLIENT REPLY on, CLIENT REPLY what, CLIENT REPLY skip, MULTI, EXEC",
        "CLIENT REPLY off, MULTI, INCR n, EXEC, CLIENT REPLY what, RESET, GET n",
        "CLIENT NO-EVICT on, CLIENT NO-EVICT what, CLIENT NO-TOUCH on, CLIENT NO-TOUCH what",
        "CLIENT UNBLOCK x, CLIENT UNBLOCK 0, CLIENT UNBLOCK 0 what",
        "ACL WHOAMI, ACL WHOAMI more, LASTSAVE more",
    ],
)
def test_replies_are_those_of_redis(cluster, proxy, lines):
    replies = []
    for service in (proxy, cluster.servers[0]):
        client = service.connect()
        client.send(*map(str.split, f"DEL n, {lines}, QUIT".split(",")))
        replies.append(client.read_to_end())
    assert replies[0] == replies[1]


def test_client_reply_is_refused_in_a_transaction(client):
    _, refused, aborted = client.pipeline([("MULTI",), ("CLIENT", "REPLY", "off"), ("EXEC",)])
    assert refused == b"-ERR Command not allowed inside a transaction\r\n"
    assert aborted.startswith(b"-EXECABORT")


def test_modes_survive_a_reload(cluster):
    proxy = cluster.start_proxy()
    quiet, skipping, named = proxy.connect(), proxy.connect(), proxy.connect()
    named.pipeline([("CLIENT", "SETNAME", "me"), ("CLIENT", "NO-EVICT", "on"), ("GET", "k")])
    quiet.send(("CLIENT", "REPLY", "off"), ("MULTI",), ("INCR", "n"))
    skipping.send(("CLIENT", "REPLY", "skip"), ("BLPOP", "list", 0), ("PING",))
    wait_for_blocked(proxy, 1)
    proxy.renew()
    row = listed(proxy.connect())["me"]
    assert (row["flags"], row["cmd"]) == ("e", "get")
    quiet.send(("EXEC",), ("RPUSH", "list", "x"), ("CLIENT", "REPLY", "on"), ("GET", "n"))
    assert quiet.read_many(2) == [OK, bulk(1)]
    assert skipping.read() == PONG
    named.call("RESET")
    assert b" flags=N " in named.value("CLIENT", "INFO")


def test_unblock(cluster):
    proxy = cluster.start_proxy(workers=2)
    plain = cluster.servers[0]
    waits = [("BLPOP", "k1", 0), ("BLPOP", *cluster.key_on_each(), 0), ("WAIT", 1, 0)]
    for waiting, reason in product(waits, ([], ["TIMEOUT"], ["ERROR"])):
        replies = []
        for service, (asker, waiter) in (
            (proxy, proxy.connect_to_each_worker().values()),
            (plain, (plain.connect(), plain.connect())),
        ):
            unblock = ("CLIENT", "UNBLOCK", waiter.value("CLIENT", "ID"), *reason)
            waiter.send(waiting, ("PING",))
            wait_for_blocked(service, 1)
            replies.append([*asker.pipeline([unblock, unblock]), *waiter.read_many(2)])
        assert replies[0] == replies[1]


def test_no_touch(cluster, proxy):
    client, keys = proxy.connect(), cluster.key_on_each()
    if is_error(client.call("CLIENT", "NO-TOUCH", "on")):
        pytest.skip("this server has no CLIENT NO-TOUCH")
    client.value("SET", keys[0], "v")
    dump = client.value("DUMP", keys[0])
    for key in keys:
        proxy.value("RESTORE", key, 0, dump, "REPLACE", "IDLETIME", 1000)

    def untouched():
        return [proxy.value("OBJECT", "IDLETIME", key) > 900 for key in keys]

    assert (client.value("GET", keys[0]), client.value("MGET", *keys)) == (b"v", [b"v"] * 3)
    assert untouched() == [True] * 3
    client.value("TOUCH", keys[0])
    assert untouched() == [False, True, True]
    client.pipeline([("RESET",), ("GET", keys[1])])
    assert untouched() == [False, False, True]


def test_whoami_lastsave_and_what_a_limited_user_may_not(cluster):
    proxy = cluster.start_proxy(users=[{"name": "app", "password": "p", "access": "read-only"}])
    client = proxy.connect()
    client.value("AUTH", "app", "p")
    assert client.value("ACL", "WHOAMI") == b"app"
    assert client.value("LASTSAVE") == min(server.value("LASTSAVE") for server in cluster.servers)
    for reply in client.pipeline([("CLIENT", "UNBLOCK", 1), ("CLIENT", "NO-EVICT", "on")]):
        assert reply.startswith(b"-NOPERM")
    assert b"allow_commands" in client.call("ACL", "LIST")
