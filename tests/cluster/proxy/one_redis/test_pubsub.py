"""Messages and keyspace events. The differential test has the confirmations and the counts."""

import select

import pytest

from tests.support import processes, resp
from tests.support.crowd import repeating
from tests.support.idioms import transact, two_keys
from tests.support.waiting import wait_until

ANNOUNCE = "return redis.call('PUBLISH', 'news', KEYS[1])"


def heard(subscriber, publisher, keys):
    """The channel and the text of each message, up to a mark from the master of each key."""
    for key in keys:
        publisher.value("EVAL", "redis.call('PUBLISH', 'mark', '')", 1, key)
    messages = []
    while messages.count((b"mark", b"")) < len(keys):
        messages.append(tuple(resp.decode(subscriber.read())[-2:]))
    return sorted((name.decode(), text.decode()) for name, text in messages if name != b"mark")


def subscribe(proxy, *commands, protocol=2):
    subscriber = proxy.connect(protocol)
    subscriber.pipeline([*commands, ("SUBSCRIBE", "mark")])
    return subscriber


@pytest.mark.both_protocols
def test_a_message_from_any_group_or_proxy_arrives_once(cluster, proxy, protocol):
    subscriber = subscribe(proxy, ("SUBSCRIBE", "news"), protocol=protocol)
    publisher, keys = cluster.start_proxy().connect(), cluster.key_on_each()
    for key in keys:
        assert publisher.value("EVAL", ANNOUNCE, 1, key) == 1
        assert transact(publisher, ("GET", key), ("PUBLISH", "news", key)).endswith(b":1\r\n")
    transact(publisher, ("PUBLISH", "news", "all"), ("MGET", *keys))
    expected = sorted(("news", text) for text in [*keys, *keys, "all"])
    assert heard(subscriber, publisher, keys) == expected


def test_messages_keep_their_order_over_channels(proxy, client):
    subscriber = subscribe(proxy, ("PSUBSCRIBE", "news:*"))
    client.pipeline(("PUBLISH", f"news:{number}", number) for number in range(500))
    assert [int(resp.decode(frame)[-1]) for frame in subscriber.read_many(500)] == [*range(500)]


def test_a_message_does_not_overtake_the_write_before_it(lab):
    cluster = lab.start_cluster()
    proxy, slow = cluster.start_proxy(), cluster.servers[1]
    subscriber, publisher = subscribe(proxy, ("SUBSCRIBE", "news")), proxy.connect()
    slow.freeze()
    publisher.send(("SET", cluster.key_on(slow), 1), ("PUBLISH", "news", "written"))
    proxy.value("PUBLISH", "news", "meanwhile")
    slow.thaw()
    assert [resp.decode(frame)[-1] for frame in subscriber.read_many(2)] == [
        b"meanwhile",
        b"written",
    ]


@pytest.mark.both_layouts
def test_keyspace_events_come_from_all_groups_under_the_clients_database(lab, layout):
    cluster = lab.start_cluster(layout, notify_keyspace_events="KEA")
    proxy, keys = cluster.start_proxy(), cluster.key_on_each()
    by_event = subscribe(proxy, ("SELECT", 3), ("SUBSCRIBE", "__keyevent@3__:set"))
    client = proxy.connect()
    client.pipeline([("SELECT", 3), *(("SET", key, 1) for key in keys)])
    assert heard(by_event, client, keys) == sorted(("__keyevent@3__:set", key) for key in keys)

    by_pattern = subscribe(proxy, ("SELECT", 3), ("PSUBSCRIBE", "__keyspace@*"))
    for distance in ("group", "cluster"):
        old, new = two_keys(cluster, distance, distance)
        client.pipeline([("SET", old, 1), ("RENAME", old, new)])
        events = [(old, "set"), (old, "rename_from"), (new, "rename_to")]
        assert heard(by_pattern, client, keys) == sorted(
            (f"__keyspace@3__:{key}", event) for key, event in events
        )


def test_a_slow_subscriber_is_closed_and_harms_nobody(cluster):
    proxy = cluster.start_proxy()
    slow, quick = (subscribe(proxy, ("SUBSCRIBE", "news")) for _ in range(2))
    publisher, message = proxy.connect(), b"x" * 2**20
    before = processes.peak_memory(proxy.worker_pid)
    for _ in range(90):
        receivers = publisher.value("PUBLISH", "news", message)
        assert quick.read().endswith(message + b"\r\n")
    assert receivers == 1
    assert len(slow.read_to_end()) < 64 * 2**20
    assert processes.peak_memory(proxy.worker_pid) - before < 70 * 2**20


def test_a_subscriber_that_left_holds_nothing(cluster, proxy, client):
    subscribe(proxy, ("SUBSCRIBE", "news")).close()
    for server in cluster.servers:
        with server.connect() as direct:
            wait_until(lambda: not direct.value("CLIENT", "LIST", "TYPE", "pubsub"), "it is gone")
    assert client.info()["pubsub_clients"] == "0"


def test_a_master_that_was_down_gets_its_subscribers(lab):
    cluster = lab.start_cluster()
    proxy, late = cluster.start_proxy(), cluster.servers[0]
    late.kill()
    subscriber, publisher = subscribe(proxy, ("SUBSCRIBE", "news")), proxy.connect()
    wait_until(lambda: publisher.call("PUBLISH", "news", "one") == b":1\r\n", "another serves")
    late.start()
    wait_until(lambda: late.value("PUBLISH", "news", "two"), "it has the subscriber")
    assert sorted(resp.decode(frame)[-1] for frame in subscriber.read_many(2)) == [b"one", b"two"]


@pytest.mark.parametrize("verb", ["SUBSCRIBE", "PSUBSCRIBE"])
@pytest.mark.parametrize("queued", [False, True])
def test_a_message_does_not_overtake_a_subscription_that_came_first(cluster, verb, queued):
    proxy = cluster.start_proxy()
    subscriber, publisher, key = proxy.connect(), proxy.connect(), cluster.key_on_each()[1]
    message = [("PUBLISH", "news", "quick")]
    if queued:
        message = [["MULTI"], ("SET", key, 1), *message, ["EXEC"]]
    subscriber.value("PING")
    publisher.pipeline(message)  # its links are open, and the subscriber's are not
    processes.freeze(proxy.worker_pid)
    subscriber.send((verb, "news"))
    publisher.send(*message)
    processes.thaw(proxy.worker_pid)
    assert publisher.read_many(len(message))[-1].endswith(b":1\r\n")
    assert resp.decode(subscriber.read_many(2)[1])[-1] == b"quick"


def test_changes_of_subscriptions_do_not_wait_for_one_another(lab):
    cluster = lab.start_cluster()
    healthy, wire = cluster.servers[0], lab.wire(cluster.servers[1])
    groups = cluster.settings["groups"]
    groups[1]["master"] = wire.address
    subscriber = subscribe(cluster.start_proxy(groups=groups), ("SUBSCRIBE", "old"))
    wire.hold_at(b"unsubscribe")
    subscriber.send(("UNSUBSCRIBE", "old"), ("SUBSCRIBE", "new"), ["UNSUBSCRIBE"], ("GET", "k1"))
    wait_until(lambda: healthy.calls("unsubscribe") == 3, "one master has all the changes")
    assert not select.select([subscriber.socket], [], [], 0)[0]
    wire.release()
    assert [resp.decode(frame) for frame in subscriber.read_many(5)] == [
        [b"unsubscribe", b"old", 1],
        [b"subscribe", b"new", 2],
        [b"unsubscribe", b"mark", 1],
        [b"unsubscribe", b"new", 0],
        None,
    ]


@pytest.mark.both_protocols
def test_messages_come_only_between_their_confirmations(proxy, protocol):
    subscriber, publisher = proxy.connect(protocol), proxy.connect()
    changes = [(verb, name) for verb in ("SUBSCRIBE", "UNSUBSCRIBE") for name in "ab"] * 300
    with repeating(lambda: publisher.pipeline(("PUBLISH", name, "") for name in "ab")):
        subscriber.send(*changes)
        held = set()
        while changes:
            verb, name, count = resp.decode(subscriber.read())
            if verb == b"message":
                assert name in held
                continue
            held ^= {name}
            assert ((verb.decode().upper(), name.decode()), count) == (changes.pop(0), len(held))
    assert subscriber.value("PING") == b"PONG"


def test_a_client_that_subscribes_anew_opens_no_new_links(cluster, client):
    direct = cluster.servers[0].connect()
    before = int(direct.info()["total_connections_received"])
    for number in range(20):
        client.value("SUBSCRIBE", number)
        client.value("UNSUBSCRIBE", number)
    assert int(direct.info()["total_connections_received"]) - before < 5
    assert direct.value("PUBSUB", "CHANNELS") == []


def test_a_subscription_is_confirmed_only_when_a_slow_master_has_it(lab):
    cluster = lab.start_cluster()
    proxy, slow = cluster.start_proxy(), cluster.servers[0]
    subscriber = proxy.connect()
    slow.freeze()
    subscriber.send(("SUBSCRIBE", "news"))
    assert not select.select([subscriber.socket], [], [], 1.5)[0]
    slow.thaw()
    subscriber.read()
    assert proxy.value("PUBLISH", "news", "one") == 1


def test_a_silent_master_does_not_bar_subscribing(lab):
    cluster = lab.start_cluster()
    proxy = cluster.start_proxy(backend_timeout=0.5)
    cluster.servers[1].freeze()
    subscribe(proxy, ("SUBSCRIBE", "news"))
    assert proxy.value("PUBLISH", "news", "one") == 1


def test_a_master_that_refuses_a_subscriber_fails_the_subscription(lab):
    cluster = lab.start_cluster()
    client, direct = cluster.start_proxy().connect(), cluster.servers[0].connect()
    direct.value("CONFIG", "SET", "maxclients", 1)
    assert b"max number of clients" in client.call("SUBSCRIBE", "news")
    direct.value("CONFIG", "SET", "maxclients", 100)
    assert client.value("PUBLISH", "news", "one") == 0


def test_a_master_that_loads_its_aof_does_not_repeat_old_events(lab):
    options = {"appendonly": "yes", "appendfsync": "always", "notify_keyspace_events": "Eg"}
    slow = {"key_load_delay": 200, "loading_process_events_interval_bytes": 1024}
    cluster = lab.start_cluster("flat", 1, **options, **slow)
    proxy, (server,) = cluster.start_proxy(), cluster.servers
    proxy.connect().pipeline(c for n in range(1500) for c in (("SET", n, 1), ("DEL", n)))
    listener = proxy.connect()
    listener.call("PSUBSCRIBE", "__keyevent@*__:del")
    server.restart()
    wait_until(lambda: server.value("PUBSUB", "NUMPAT") and server.info()["loading"] == "0", "both")
    server.connect().pipeline([("SET", "new", 1), ("DEL", "new")])
    assert listener.read().endswith(b"\r\nnew\r\n")
