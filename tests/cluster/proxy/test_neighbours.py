"""What a client with large requests or replies does costs that client only."""

import itertools
import os
import socket
from functools import partial

import pytest

from tests.support.contents import contents
from tests.support.crowd import repeating
from tests.support.faults import has_all_of
from tests.support.idioms import transact, wait_for_blocked
from tests.support.ports import HOST
from tests.support.processes import memory, peak_memory
from tests.support.resp import NIL, OK, PONG, bulk, encode, integer, is_error
from tests.support.tracking import invalidation, tracking
from tests.support.waiting import PATIENCE, wait_until
from workers.proxy.routing.own_lanes import MAX_LANES, RESERVED_LANES

MB = 2**20
LARGE = os.urandom(200_000)
HUGE = os.urandom(MB) * 24  # more than the kernel's buffers take
# With these, a server's slow log tells on which connection each command came.
LOGGING = {"slowlog_log_slower_than": 0, "slowlog_max_len": 10_000}


@pytest.fixture
def single(lab, layout):
    return lab.start_cluster(layout, groups=1, **LOGGING)


@pytest.fixture
def server(single):
    return single.servers[0]


def links_of(server, *words):
    """The connection of each command that began with these words, oldest first."""
    beginning = [word.encode() for word in words]
    entries = reversed(server.value("SLOWLOG", "GET", -1))
    return [entry[4] for entry in entries if entry[3][: len(words)] == beginning]


def waiting_replies(server):
    """How many connections have replies that the server cannot get rid of."""
    lines = server.value("CLIENT", "LIST", "TYPE", "normal").splitlines()
    return sum(b" omem=0 " not in line for line in lines)


def stalled_reader(proxy, server, protocol=2, before=(), after=()):
    """A client that has asked for HUGE and reads nothing, so that its link is paused."""
    proxy.value("SET", "huge", HUGE)
    client = proxy.connect(protocol)
    client.pipeline(before)
    client.call("SET", "large", LARGE)  # it is known for large from here on
    client.send(("GET", "huge"), *after)
    assert client.stream.peek(1)
    wait_until_paused(proxy, server)
    return client


def wait_until_paused(proxy, server):
    """Until the proxy has had dozens of turns in which it took nothing from the server."""
    bystander, sent = proxy.connect(), []

    def is_paused():
        assert bystander.call("PING") == PONG
        sent.append(int(server.info("stats")["total_net_output_bytes"]))
        return len(sent) > 20 and sent[-1] - sent[-20] < MB // 4

    wait_until(is_paused, "the server sends no more")
    assert waiting_replies(server) > 0


def reads_huge(client):
    return (client.read() == bulk(HUGE)) is True  # spares pytest the diff


@pytest.mark.both_layouts
def test_a_client_has_its_own_link_while_its_traffic_is_large(single, server):
    proxy = single.start_proxy()
    small, writer, reader = (proxy.connect() for _ in range(3))
    assert small.call("GET", "small") == NIL
    (shared,) = links_of(server, "GET", "small")

    assert writer.call("SET", "large", LARGE) == OK
    assert links_of(server, "SET", "large") != [shared]
    assert reader.call("GET", "large") == bulk(LARGE)
    assert links_of(server, "GET", "large") == [shared], "nothing told its size"
    reader.call("GET", "after")
    assert links_of(server, "GET", "after") != [shared]

    assert proxy.connect().call("GET", "large") == bulk(LARGE)
    assert links_of(server, "GET", "large")[-1] != shared, "the request is remembered"
    assert proxy.connect().call("STRLEN", "large") == integer(len(LARGE))
    assert links_of(server, "STRLEN") == [shared]

    reader.pipeline([("GET", "later")] * 100)
    assert links_of(server, "GET", "later")[-1] == shared


@pytest.mark.both_layouts
@pytest.mark.both_protocols
def test_requests_keep_their_order_across_changes_of_link(cluster, protocol):
    keys, commands, expected = cluster.key_on_each(), [], []
    for turn in range(12):
        value = b"%d" % turn * (MB + 1 if turn % 3 else len(LARGE))
        key = keys[turn % 3]
        commands += [("SET", key, "a"), ("APPEND", key, value), ("GET", key), ("SELECT", turn % 2)]
        expected += [OK, integer(len(value) + 1), bulk(b"a" + value), OK]
        for number in range(20):
            commands += [("MSET", *(w for k in keys for w in (k, number))), ("INCR", key)]
            expected += [OK, integer(number + 1)]
    replies = cluster.start_proxy().connect(protocol).pipeline(commands)
    assert [at for at, reply in enumerate(replies) if reply != expected[at]] == []


def test_a_large_request_does_not_overtake_one_on_the_shared_link(lab):
    wire = lab.wire(lab.server().start())
    proxy = lab.proxy(groups=[{"slots": [0, 1023], "master": wire.address}]).start()
    client = proxy.connect()
    wire.hold_at(b"INCR")
    client.send(("INCR", "k1"), ("APPEND", "k1", LARGE))
    wire.wait_until_holding()
    for _ in range(3):
        assert proxy.connect().call("SET", "foo", LARGE) == OK
    wire.release()
    assert client.read_many(2) == [integer(1), integer(len(LARGE) + 1)]


def test_a_large_write_runs_though_its_client_has_left(proxy):
    with proxy.connect() as client:
        client.send(("SET", "k1", "a"), ("APPEND", "k1", bytes(2 * MB)), ("APPEND", "k1", "z"))
        client.socket.shutdown(socket.SHUT_WR)
        assert client.read_to_end() == OK + integer(2 * MB + 1) + integer(2 * MB + 2)


@pytest.mark.parametrize(
    ("limit", "error"),
    [
        ("proto_max_bulk_len", b"-ERR Protocol error: invalid bulk length\r\n"),
        ("client_query_buffer_limit", b"-ERR server "),  # the server hangs up without a word
    ],
)
def test_a_request_over_a_servers_limit_fails_alone(lab, limit, error):
    proxy = lab.start_cluster(groups=1, **{limit: MB}).start_proxy()
    sender, counts = proxy.connect(), itertools.count(1)

    def count(client):
        assert client.pipeline([("INCR", "k1")] * 10) == [integer(next(counts)) for _ in range(10)]

    with repeating(partial(count, proxy.connect())) as wait_for_progress:
        for size in (MB + 100, 2 * MB, len(HUGE)):
            for request in (("SET", "foo", HUGE[:size]), ("MSET", "bar", 1, "foo", HUGE[:size])):
                replies = sender.pipeline([("SET", "foo", size), request, ("GET", "foo")])
                assert replies[1].startswith(error)
                assert replies[::2] == [OK, bulk(size)]
            wait_for_progress()


def test_a_reply_waits_on_its_server_and_that_is_no_timeout(single, server):
    proxy = single.start_proxy(backend_timeout=0.3)
    client = stalled_reader(proxy, server, after=[("STRLEN", "huge")])
    before = memory(proxy.worker_pid)
    assert proxy.connect().call("BLPOP", "nothing", 0.6) == b"*-1\r\n"  # twice the timeout
    assert waiting_replies(server) == 1
    assert memory(proxy.worker_pid) < before + 4 * MB
    assert reads_huge(client)
    assert client.read() == integer(len(HUGE))


def test_a_long_reply_is_passed_on_as_it_comes(single, server):
    proxy = single.start_proxy()
    client = proxy.connect()
    client.call("SETRANGE", "huge", 100 * MB - 1, "x")
    client.call("SET", "large", LARGE)
    before = peak_memory(proxy.worker_pid)
    assert len(client.call("GET", "huge")) > 100 * MB
    assert peak_memory(proxy.worker_pid) < before + 10 * MB


@pytest.mark.parametrize("command", [("INCR", "k1"), ("EVAL_RO", "return 1", 1, "k1")])
def test_a_write_or_a_script_behind_an_unread_reply_ends_the_pause(single, server, command):
    client = stalled_reader(single.start_proxy(), server)
    client.send(command)
    wait_until(lambda: not waiting_replies(server), "the proxy has taken the replies")
    assert reads_huge(client)
    assert client.read() == integer(1)


def test_a_message_waits_for_the_end_of_a_reply(single, server):
    proxy = single.start_proxy()
    client = stalled_reader(proxy, server, protocol=3, before=[("SUBSCRIBE", "news")])
    assert proxy.value("PUBLISH", "news", "hello") == 1
    wait_until(lambda: not waiting_replies(server), "the proxy has taken the reply")
    assert reads_huge(client)
    assert client.read() == b">" + encode("message", "news", "hello")[1:]


def test_a_servers_output_limit_closes_only_that_client(single, server):
    proxy = single.start_proxy()
    bystander, client = proxy.connect(), stalled_reader(proxy, server)
    bystander.call("GET", "small")
    server.value("CONFIG", "SET", "client-output-buffer-limit", "normal 1mb 0 0")
    client.send(("GET", "large"))
    received = client.read_to_end()
    assert len(received) < len(HUGE)
    assert bulk(HUGE).startswith(received), "an error in the middle would pass for data"
    assert bystander.call("GET", "small") == NIL
    assert len(set(links_of(server, "GET", "small"))) == 1
    proxy.wait_for_log("broke off")


@pytest.mark.both_layouts
def test_a_server_at_maxclients_fails_only_the_large_request(single, server):
    proxy, operator = single.start_proxy(), server.connect()
    bystander, sender = proxy.connect(), proxy.connect()
    bystander.call("SET", "k1", 1)
    operator.value("CONFIG", "SET", "maxclients", 1)
    assert b"max number of clients reached" in sender.call("SET", "large", LARGE)
    assert bystander.call("INCR", "k1") == integer(2)
    operator.value("CONFIG", "SET", "maxclients", 100)
    assert sender.call("SET", "large", LARGE) == OK


@pytest.mark.slow
def test_the_links_are_bounded_and_go_with_the_memory_when_the_clients_have_left(single, server):
    proxy, value = single.start_proxy(backend_timeout=PATIENCE), HUGE[: 2 * MB]
    proxy.value("GET", "small")
    before = memory(proxy.worker_pid)
    clients = [proxy.connect() for _ in range(MAX_LANES + 20)]
    server.freeze()
    for client in clients:
        client.send(("SET", "large", value), ("GET", "large"))
    held = 1.95 * MB * len(clients)
    wait_until(lambda: memory(proxy.worker_pid) > before + held, "the proxy has the requests")
    server.thaw()
    for client in clients:
        assert client.read() == OK
    used = set(links_of(server, "SET", "large"))
    assert MAX_LANES - RESERVED_LANES < len(used) <= MAX_LANES + 1
    for client in clients:
        assert (client.read() == bulk(value)) is True
        client.close()

    assert used.isdisjoint(links_of(server, "GET", "small"))
    wait_until(lambda: memory(proxy.worker_pid) < before + 30 * MB, "the memory is given back")
    wait_until(lambda: int(server.info()["connected_clients"]) < 10, "the links are closed")


def test_a_blocked_client_gives_its_link_back(single, server):
    proxy = single.start_proxy()
    consumer = proxy.connect()
    consumer.call("SET", "first", LARGE)
    consumer.send(("BLPOP", "jobs", 0))
    wait_for_blocked(proxy, 1)

    def is_reused():
        proxy.value("SET", "second", LARGE)
        return links_of(server, "SET", "second")[-1:] == links_of(server, "SET", "first")

    wait_until(is_reused, "another client has that link")
    proxy.value("RPUSH", "jobs", "job")
    assert consumer.read() == encode("jobs", "job")


def test_a_client_that_tracks_hears_of_a_change_to_a_large_value(proxy):
    client = tracking(proxy)
    proxy.value("SET", "k1", LARGE)
    for _ in range(2):
        assert client.call("GET", "k1") == bulk(LARGE)
        proxy.value("SET", "k1", LARGE)
        assert client.read() == invalidation("k1")


@pytest.mark.slow
def test_a_paused_link_holds_up_no_promotion(lab):
    cluster = lab.start_steered(groups=1, replicas=1)
    (master,) = cluster.servers
    (replica,) = cluster.replicas[master]
    client = stalled_reader(cluster.proxy, master)
    wait_until(lambda: has_all_of(master, replica), "the replica has the value")
    cluster.ctl("promote", replica.address, "as", master.address)
    assert cluster.master_of("huge") is replica
    assert reads_huge(client)
    assert client.call("STRLEN", "huge") == integer(len(HUGE))


@pytest.mark.slow
def test_a_client_with_a_paused_link_is_handed_over(single, server):
    proxy = single.start_proxy()
    client = stalled_reader(proxy, server)
    old = proxy.worker_pid
    proxy.renew(drained=False)
    assert reads_huge(client)
    wait_until(lambda: int(client.info()["process_id"]) != old, "a new worker has the client")
    assert client.call("GET", "large") == bulk(LARGE)


@pytest.mark.slow
def test_large_reads_go_to_a_replica_on_a_link_of_their_own(lab):
    cluster = lab.start_cluster(groups=1, repl_diskless_sync_delay=0)
    (master,) = cluster.servers
    replica = lab.server(replicaof=f"{HOST} {master.port}", **LOGGING).start()
    proxy = cluster.start_proxy(read_from="replica")
    proxy.value("SET", "large", LARGE)
    wait_until(lambda: has_all_of(master, replica), "the replica has the value")
    small, client = proxy.connect(), proxy.connect()

    def both_are_read_there():
        assert (small.call("GET", "small"), client.call("GET", "large")) == (NIL, bulk(LARGE))
        return min(len(links_of(replica, "GET", key)) for key in ("small", "large")) > 2

    wait_until(both_are_read_there, "the replica gets the reads")
    assert links_of(replica, "GET", "large")[-1] not in links_of(replica, "GET", "small")
    replica.kill()
    assert client.call("GET", "large") == bulk(LARGE)


@pytest.mark.slow
def test_large_and_small_writes_reach_the_mirror_in_order(lab):
    cluster = lab.start_steered(groups=1, server_options={"proto_max_bulk_len": MB})
    other, numbers = lab.server(databases=16).start(), itertools.count()
    cluster.ctl("mirror", other.address, "new-first")
    push = "redis.call('rpush', KEYS[1], ARGV[1])"

    def refuse_transaction(client, number):
        commands = [["MULTI"], ("SET", "foo", bytes(2 * MB)), *[("GET", "foo")] * 40, ["EXEC"]]
        assert is_error(client.pipeline(commands)[-1])

    kinds = [
        lambda client, n: client.value("RPUSH", "log", n),
        lambda client, n: client.value("EVAL", push, 1, "log", n, LARGE),
        lambda client, n: transact(client, ("SET", "large", LARGE), ("RPUSH", "log", n)),
        refuse_transaction,
    ]

    def write(kind, client):
        kind(client, next(numbers))

    with repeating(*(partial(write, k, cluster.proxy.connect()) for k in kinds * 2)) as progress:
        progress(15)
    assert cluster.ctl("mirror off")["failed"] == 0
    assert contents(cluster.proxy) == contents(other)


@pytest.mark.slow
def test_a_mirrored_write_waits_longer_for_a_large_one(lab):
    master, other = lab.server().start(), lab.server(databases=16).start()
    wire = lab.wire(master)
    config = lab.config_server(groups=[{"slots": [0, 1023], "master": wire.address}]).start()
    proxy = lab.proxy(cfg_servers=[config.address]).start()
    large, small = proxy.connect(), proxy.connect()
    wait_until(lambda: small.call("GET", "k1") == NIL, "the proxy serves")
    config.ctl("mirror", other.address, "new-first")

    wire.hold_at(b"APPEND")
    large.send(("APPEND", "k1", LARGE))
    wire.wait_until_holding()
    small.send(("APPEND", "k1", "z"))
    assert proxy.connect().call("XREAD", "BLOCK", 1500, "STREAMS", "foo", "$") == b"*-1\r\n"
    wire.release()
    assert (large.read(), small.read()) == (integer(len(LARGE)), integer(len(LARGE) + 1))
