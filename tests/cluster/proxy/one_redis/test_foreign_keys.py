"""Clients do not see the keys that a server holds of slots which it does not own."""

import asyncio

import pytest

from core.cluster.hidden import HIDDEN, SCRATCH_FIELD
from core.cluster.layout import Layout
from core.cluster.topology import SlotRange, Topology
from tests.support.idioms import scan_all, transact
from tests.support.waiting import wait_until
from workers.control.migration import foreign_keys
from workers.control.servers.connection import Server

pytestmark = pytest.mark.both_layouts
KEYS = {b"key:%d" % number for number in range(3000)}


def plant(cluster, server, keys, *options):
    commands = ((("SELECT", cluster.place(k)[1]), ("SET", k, 1, *options)) for k in keys)
    server.connect().pipeline(command for pair in commands for command in pair)


def sizes(client):
    info = client.value("INFO", "keyspace").decode()
    counted = int(info.partition("keys=")[2].partition(",")[0] or 0)
    return {client.value("DBSIZE"), int(transact(client, ("DBSIZE",))[5:]), counted}


def test_keys_that_were_put_on_the_wrong_server(lab, layout):
    cluster = lab.start_cluster(layout, notify_keyspace_events="EA")
    proxy = cluster.start_proxy(allow_commands=["keys"])
    client, listener, (low, high) = proxy.connect(), proxy.connect(), cluster.servers
    listener.call("SUBSCRIBE", "__keyevent@0__:set")
    plant(cluster, low, [key for key in KEYS if cluster.owner(key) is high])
    assert [client.value("RANDOMKEY"), client.value("DBSIZE"), scan_all([client])] == [None, 0, []]

    own = cluster.key_on(low, "own").encode()
    client.value("SET", own, 1)
    assert listener.read().endswith(own + b"\r\n")
    client.pipeline(("SET", key, 1) for key in KEYS)
    assert client.value("DBSIZE") == len(KEYS) + 1
    assert sorted(scan_all([client], "COUNT", 500)) == sorted(client.value("KEYS", "*"))
    assert set(client.value("KEYS", "*")) == KEYS | {own}


def test_a_key_that_is_being_built_is_not_counted(cluster, client):
    key, scratch = cluster.key_on(cluster.servers[0]), b"__redisproxy__:piece"
    client.value("SET", key, 1)
    fields = (SCRATCH_FIELD + scratch, 1, SCRATCH_FIELD + b"__redisproxy__:gone", 1)
    commands = [("SELECT", cluster.place(key)[1]), ("SET", scratch, 1), ("HSET", HIDDEN, *fields)]
    cluster.servers[0].connect().pipeline(commands)
    assert sizes(client) == {1}
    assert {client.value("RANDOMKEY") for _ in range(20)} == {key.encode()}


@pytest.mark.parametrize("loses_note", [False, True])
def test_counts_are_right_while_two_copies_drop_each_others_keys(lab, layout, loses_note):
    cluster, fading = lab.start_cluster(layout), [b"fading:%d" % n for n in range(300)]
    for server in cluster.servers:
        plant(cluster, server, KEYS)
        plant(cluster, server, fading, "EX", 1000)
    client = cluster.start_proxy().connect()
    ranges = tuple(SlotRange(*g["slots"], g["master"]) for g in cluster.settings["groups"])
    topology, seen = Topology(1, Layout(layout), ranges), []

    async def look(dropped):
        seen.append({client.value("DBSIZE")} if loses_note else sizes(client))
        assert client.value("RANDOMKEY") in KEYS

    async def drop_all():
        source, target = (Server(s.address, "", None, lambda: None) for s in cluster.servers)
        await foreign_keys.note_copy(source, target, topology.layout)
        assert sizes(client) == {len(KEYS) + len(fading)}
        if loses_note:  # as by a restart from a snapshot of before the cut
            await foreign_keys.forget_copy(target, topology.layout)
        for server in cluster.servers:
            plant(cluster, server, fading, "PX", 1)
            wait_until(lambda s=server: not set(fading) & {k for _, k in s.stored()}, "expiry")
        for server, span in ((source, ranges[1]), (target, ranges[0])):
            await foreign_keys.drop(server, topology, span.slots, look)
        for server in (source, target):
            await foreign_keys.forget_copy(server, topology.layout)
            server.close()

    asyncio.run(drop_all())
    assert len(seen) > 4
    assert all(len(KEYS) <= size <= len(KEYS) + len(fading) for each in seen for size in each)
    assert set(scan_all([client], "COUNT", 1000)) == KEYS  # which also collects the expired ones
    assert sizes(client) == {len(KEYS)}
    assert cluster.stored() == set(map(cluster.place, KEYS))
