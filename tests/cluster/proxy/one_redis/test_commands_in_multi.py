"""A command over several groups inside MULTI."""

import random
import subprocess

import pytest

from tests.support import resp
from tests.support.differential.catalogue import FORMS, PRELUDE
from tests.support.differential.generator import Generator
from tests.support.differential.normalise import each
from tests.support.idioms import transact
from tests.support.ports import HOST
from tests.support.server import JOURNAL
from tests.support.tools import require_tool
from tests.support.transactions import Wired, data_in, journal_of
from tests.support.waiting import wait_until


def digests(server):
    with server.connect() as client:
        return {
            (database, key): client.pipeline([("SELECT", database), ("DEBUG", "DIGEST-VALUE", key)])
            for database, key in server.stored()
            if key != JOURNAL
        }


def assert_same_data(cluster, reference):
    expected = {cluster.place(key, db): found for (db, key), found in digests(reference).items()}
    assert expected
    assert expected == {
        (server, *entry): found
        for server in cluster.servers
        for entry, found in digests(server).items()
    }


@pytest.mark.parametrize(("layout", "protocol"), [("db-per-slot", 2), ("flat", 3)])
def test_same_replies_and_same_data_as_one_redis(lab, cluster, protocol):
    proxy = cluster.start_proxy(allow_commands=["keys"])
    reference, seed = lab.server().start(), f"{cluster.layout} {protocol}"
    generator, dice = Generator(seed, cluster.layout), random.Random(seed)
    forms = [f for f in FORMS if f.may_queue and f.may_spread and cluster.layout in f.layouts]
    several = [f for f in forms if f.template.count("<") > 1 or ">)+" in f.template]
    proxied, plain = proxy.connect(protocol), reference.connect(protocol)
    assert proxied.pipeline(PRELUDE) == plain.pipeline(PRELUDE)
    for _ in range(200):
        chosen = [dice.choice(dice.choice((forms, several))) for _ in range(6)]
        commands = [generator.command(form) for form in chosen]
        requests, normalise = [c.words for c in commands], each([c.normalise for c in commands])
        got, expected = transact(proxied, *requests), transact(plain, *requests)
        assert normalise(got) == normalise(expected), requests
    assert_same_data(cluster, reference)
    wait_until(lambda: not any(journal_of(s, b"output:") for s in cluster.servers), "all is erased")


@pytest.mark.both_layouts
def test_an_aof_can_be_piped_in(lab, cluster, proxy):
    original = lab.server(appendonly="yes", appendfsync="always").start()
    writer = original.connect()
    for number in range(10):
        a, b, c = cluster.key_on_each(f"round{number}")
        sets, lists = cluster.key_on_each("set"), cluster.key_on_each("list")
        transact(writer, ("SET", a, number, "EX", 1000), ("RENAME", a, b), ("APPEND", b, "x"))
        transact(writer, ("COPY", b, c), ("MSETNX", a, 1, f"{b}:more", 2), ("RENAMENX", c, sets[2]))
        transact(writer, ("SADD", sets[0], a, b), ("SMOVE", *sets[:2], a), ("DEL", sets[2]))
        transact(writer, ("SUNIONSTORE", c, *sets[:2]), ("BITOP", "OR", a, a, b))
        script = "redis.call('rpush', KEYS[1], 1, 2) redis.call('rpoplpush', KEYS[1], KEYS[2])"
        writer.value("EVAL", script, 2, *lists[:2])
        transact(writer, ("BLMOVE", *lists[1:], "LEFT", "LEFT", 0), ("SORT", lists[0], "STORE", b))
    (aof,) = original.directory.glob("appendonlydir/*.incr.aof")
    assert aof.read_bytes().upper().count(b"\r\nMULTI\r\n") == 60

    require_tool("redis-cli")
    command = ["redis-cli", "-h", HOST, "-p", str(proxy.port), "--pipe"]
    done = subprocess.run(command, input=aof.read_bytes(), capture_output=True, timeout=60)
    assert b"errors: 0," in done.stdout, done
    assert_same_data(cluster, original)


@pytest.mark.slow
def test_a_value_whose_destination_changes_meanwhile_goes_back(lab):
    wired = Wired(lab)
    source, destination = wired.cluster.key_on_each()
    wired.quick.value("RPUSH", source, "a", "b")
    wired.commit_up_to(0, ("RPOPLPUSH", source, destination), pattern=b"(?s)RPOPLPUSH.*EXEC")
    wired.quick.value("SET", destination, "not a list")
    assert wired.finish(0).startswith(b"*1\r\n-TRYAGAIN the destination changed")
    wait_until(lambda: wired.quick.value("LRANGE", source, 0, -1) == [b"a", b"b"], "it is back")


def test_a_watch_lasts_through_the_stages(lab):
    wired = Wired(lab)
    source, destination = wired.cluster.key_on_each()
    wired.slow.pipeline([("SET", source, 1), ("WATCH", source, destination)])
    assert resp.decode(transact(wired.slow, ("RENAME", source, destination))) == [b"OK"]
    wired.slow.value("WATCH", source)
    wired.commit_up_to(1, ("RENAME", destination, source), pattern=b"(?s)RENAME.*EXEC")
    wired.quick.value("SET", source, 2)
    assert wired.finish(1).startswith(b"-ERR the transaction ran, but a watched key")


def test_a_flush_between_stages_does_not_stop_the_rest(cluster):
    client, (a, b, c) = (
        cluster.start_proxy(allow_commands=["flushall"]).connect(),
        cluster.key_on_each(),
    )
    before, after = [("SET", a, 1), ("RENAME", a, b)], [("SET", b, 2), ("RENAME", b, c)]
    assert transact(client, *before, ["FLUSHALL"], *after) == b"*5\r\n" + resp.OK * 5
    assert data_in(cluster) == {cluster.place(c)}


@pytest.mark.parametrize("setting", [{"max_value_size": "10kb"}, {"cross_group": "refuse"}])
def test_what_may_not_change_groups_stops_all_of_it(cluster, setting):
    client, (a, b, c) = cluster.start_proxy(**setting).connect(), cluster.key_on_each()
    client.value("SETRANGE", a, 20_000, "x")
    replies = client.pipeline([["MULTI"], ("SET", c, 1), ("RENAME", a, b), ["EXEC"]])
    assert replies[-1].startswith(b"-EXECABORT")
    assert b"CROSSSLOT" in b"".join(replies)
    assert cluster.stored() == {cluster.place(a)}


def test_an_msetnx_that_is_overtaken_says_so(lab):
    wired = Wired(lab)
    keys, addresses = wired.cluster.key_on_each(), [wire.address for wire in wired.wires]
    first = addresses.index(min(addresses))
    wired.commit_up_to(first, ("MSETNX", keys[0], 1, keys[1], 1), pattern=b"(?s)is_free.*EXEC")
    wired.quick.value("SET", keys[1 - first], 2)
    assert wired.finish(first).startswith(b"*1\r\n-ERR MSETNX set only some keys")
    assert wired.quick.value("MGET", keys[first], keys[1 - first]) == [b"1", b"2"]
