"""Big keys, and keys of another RDB format, in migrations and changes of pins."""

import select

import pytest

from core.cluster.hidden import HIDDEN, SCRATCH_FIELD
from core.cluster.leaving import PURPOSE
from core.cluster.scratch import scratch_name
from tests.support import resp
from tests.support.big_keys import BIG_KEYS, exactly, without_field_ttls
from tests.support.cluster import slot_of
from tests.support.contents import YEAR_2200, write_every_type
from tests.support.faults import has_all_of, refusal, role
from tests.support.ports import HOST
from tests.support.tools import embedded_server
from tests.support.waiting import wait_until

VALUE = BIG_KEYS["string"]("big")[0][2]


def write(service, commands):
    return [resp.decode(reply) for reply in service.connect().pipeline(commands)]


class Rival:
    """Stands for a mover that is half way through some keys, and stays at work until `die`."""

    def __init__(self, cluster, target, *keys):
        self._target, self._names = target, [scratch_name(PURPOSE, key) for key in keys]
        self._select = ("SELECT", 0 if cluster.layout == "flat" else slot_of(keys[0]))
        write(target, [self._select, *(("SET", name, "half") for name in self._names)])
        self._lease(target, int(target.value("TIME")[0]) * 1000 + 60_000)

    def die(self, server=None):
        self._lease(server or self._target, 0)

    def _lease(self, server, ends):
        leases = (("HSET", HIDDEN, SCRATCH_FIELD + n, f"abc {ends} 60000") for n in self._names)
        write(server, [self._select, *leases])


def start(lab, layout="flat", **options):
    """A paused move in which a write waits for a big key."""
    cluster = lab.start_steered(layout, groups=1, spares=1, **options)
    source, target = cluster.servers[0], cluster.spares[0]
    if options.get("replicas"):
        cluster.replicas[target] = [cluster.new_server(replicaof=f"{HOST} {target.port}").start()]
        wait_until(lambda: "online" in target.info().get("slave0", ""), "it has a replica")
    cluster.proxy.connect().fill(100)
    cluster.proxy.value("MSET", "big", VALUE, "{big}bigger", VALUE, "{big}small", 1)
    rival = Rival(cluster, target, b"big", b"{big}bigger")
    cluster.begin_paused_move(0, 1023, target)
    noted, writer = source.calls("hsetnx"), cluster.proxy.connect()
    writer.send(("INCR", "{big}small"), ("APPEND", "big", "!"), ("STRLEN", "big"))
    assert writer.read() == b":2\r\n"
    wait_until(lambda: source.calls("hsetnx") > noted + 1, "the proxy asks for the key")
    return cluster, source, target, rival, writer


def is_waiting(client):
    return not select.select([client.socket], [], [], 0)[0]


def assert_written(cluster, writer):
    assert writer.read_many(2) == [b":%d\r\n" % (len(VALUE) + 1)] * 2
    assert cluster.proxy.value("GET", "big") == VALUE + b"!"


def assert_clean(*servers):
    assert [key for s in servers for _, key in s.stored() if key.startswith(b"__redis")] == []


@pytest.mark.both_layouts
def test_only_writes_to_a_big_key_wait_and_for_as_long_as_its_copy_lasts(lab, layout):
    cluster, source, target, rival, writer = start(
        lab, layout, proxy_settings={"backend_timeout": 1}
    )
    in_task, reader = cluster.proxy.connect(), cluster.proxy.connect(3)
    in_task.send(("EVAL", "return redis.call('exists', KEYS[1] .. 'ger')", 1, "{big}big"))
    assert reader.value("EVAL", "return redis.call('incr', KEYS[1])", 1, "{big}small") == 3
    reads = [("GETRANGE", "big", 1, 2), ("SET", "{big}other", "v"), ("EXISTS", "big", "no", "big")]
    reads += [("MGET", "{big}other", "big", "no"), ("HLEN", "big")]
    replies = reader.pipeline(reads)
    assert [*map(resp.decode, replies[:3])] == [VALUE[1:3], b"OK", 2]
    assert replies[3] == b"*3\r\n$1\r\nv\r\n$%d\r\n%b\r\n_\r\n" % (len(VALUE), VALUE)
    assert replies[4].startswith(b"-WRONGTYPE")
    if layout == "flat":  # let `backend_timeout` pass
        assert reader.value("BLPOP", "nothing", 1.2) is None
    cluster.ctl("migrate resume")
    cluster.ctl("migrate pause")
    assert is_waiting(writer)
    assert is_waiting(in_task)
    rival.die()
    assert_written(cluster, writer)
    assert in_task.read() == b":1\r\n"
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    assert source.stored() == set()
    assert_clean(target)


def test_a_cancel_goes_through_while_a_write_waits_and_leaves_no_half_key(lab):
    cluster, source, target, _, writer = start(lab)
    assert cluster.ctl("migrate cancel")["state"] == "cancelled"
    assert_written(cluster, writer)
    assert target.stored() == set()
    assert_clean(source)


def test_a_copy_on_the_target_wins_also_for_a_read(lab):
    cluster, source, target, _, writer = start(lab)
    write(source, [("SET", "double", VALUE)])  # as a source that took over may have it
    write(target, [("SET", "double", "newer")])
    assert cluster.proxy.value("GET", "double") == b"newer"
    assert is_waiting(writer)


@pytest.mark.slow
def test_an_abandoned_half_key_goes_during_a_pause(lab):
    cluster, _, target, _, writer = start(lab)
    Rival(cluster, target, b"unwanted").die()
    wait_until(lambda: (0, scratch_name(PURPOSE, b"unwanted")) not in target.stored(), "it is gone")
    assert (0, scratch_name(PURPOSE, b"big")) in target.stored()
    assert is_waiting(writer)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["source", "target"])
@pytest.mark.parametrize("change", ["promote", "kill"])
def test_a_master_may_change_in_the_middle_of_a_big_key(lab, side, change):
    cluster, source, target, rival, writer = start(lab, replicas=1, redis_down_time=1)
    masters = {"source": source, "target": target}
    old, (new,) = masters[side], cluster.replicas[masters[side]]
    wait_until(lambda: has_all_of(old, new), "the replica has caught up")
    masters[side] = new
    if change == "promote":
        cluster.ctl("promote", new.address, "as", old.address)
    else:
        old.kill()
        wait_until(lambda: role(new) == "master", "the replica has taken over")
    rival.die(masters["target"])
    if change == "promote":
        assert_written(cluster, writer)
    else:
        writer.read_many(2)
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    assert cluster.proxy.value("GET", "big").removesuffix(b"!") == VALUE
    assert_clean(*masters.values())


@pytest.mark.slow
@pytest.mark.both_layouts
def test_big_keys_follow_their_slots_and_their_pin_unnoticed(lab, layout):
    options = {"notify_keyspace_events": "KEA"}
    cluster = lab.start_steered(layout, groups=2, server_options=options)
    proxy, kinds = cluster.proxy, ("string", "zset")
    keys = [key for server in cluster.servers for key in cluster.keys_on(server, 2, "app:")]
    write(proxy, [c for k, kind in zip(keys, kinds * 2, strict=True) for c in BIG_KEYS[kind](k)])
    write(proxy, [("EXPIREAT", keys[0], YEAR_2200)])
    before, everything, renamings = exactly(proxy), proxy.connect(), proxy.connect()
    everything.value("PSUBSCRIBE", "__key*")
    renamings.value("SUBSCRIBE", "__keyevent@0__:rename_to")
    cluster.ctl("pin add app app:")
    cluster.ctl("pin remove app")
    cluster.ctl("drain", cluster.servers[0].address)
    assert exactly(proxy) == before
    assert sum(server.calls("rename") for server in cluster.servers) == 6
    assert_clean(*cluster.servers)
    proxy.value("RENAME", keys[0], f"{{{keys[0]}}}new")
    assert resp.decode(everything.read())[3] == b"rename_from"
    assert resp.decode(renamings.read())[2] == f"{{{keys[0]}}}new".encode()


def test_keys_move_to_a_server_that_cannot_read_their_payloads(lab):
    older = without_field_ttls(lab).start()
    cluster = lab.start_steered("flat", groups=1, server_options={"binary": embedded_server()})
    proxy, (source,) = cluster.proxy, cluster.servers
    write_every_type(proxy.connect())
    proxy.connect().fill(600)
    write(proxy, [*BIG_KEYS["hash"]("big"), ("HEXPIRE", "big", 1000, "FIELDS", 1, 4321)])
    assert "the hash 'big' on" in refusal(cluster.config, "migrate", 0, 1023, older.address)
    assert older.stored() == set()
    proxy.value("HPERSIST", "big", "FIELDS", 1, 4321)
    before = exactly(proxy)
    cluster.begin_paused_move(0, 1023, older)
    assert proxy.value("INCR", "number") == proxy.value("DECR", "number") + 1 == 43
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()
    assert source.stored() == set()
    assert exactly(proxy) == before
    assert proxy.value("FCALL", "hello", 0) == b"hi"
