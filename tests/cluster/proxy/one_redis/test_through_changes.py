"""Everything at once, through a migration to a new master, a promotion and a failover."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from tests.support import resp
from tests.support.crowd import repeating
from tests.support.faults import read_when_served, wait_for_group
from tests.support.idioms import scan_all, transact
from tests.support.waiting import wait_until

LIBRARY = "#!lua name=app\nredis.register_function('bump', function(k) return redis.call('INCR', k[1]) end)"  # noqa: E501
SCRIPT = "redis.call('PUBLISH', 'scripted', ARGV[1]) return redis.call('INCR', KEYS[1])"
ELEMENTS = [b"%d" % number for number in range(8)]
STOP = b"stop"


class Application:
    """Any error reply fails it. Each `do_` is one round of a client that writes."""

    def __init__(self, cluster, protocol):
        self.proxies, self.protocol = itertools.cycle(cluster.proxies), protocol
        self.lists, self.accounts, self.queues, self.streams, self.counters = (
            cluster.key_on_each(kind) for kind in ("list", "account", "queue", "stream", "counter")
        )
        self.lists.append(cluster.key_on(cluster.servers[0], "third"))
        self.still = {b"still:%d" % number for number in range(200)}
        self.jobs = self.messages = self.transfers = self.calls = 0
        self.taken, self.followed = [], []
        self.client = self.connect()
        self.client.pipeline(("SET", key, 1) for key in self.still)
        self.client.value("RPUSH", self.lists[0], *ELEMENTS)
        self.client.value("FUNCTION", "LOAD", LIBRARY)
        self.sha = self.client.value("SCRIPT", "LOAD", SCRIPT)
        steps = (getattr(self, name) for name in dir(self) if name.startswith("do_"))
        self.steps = [partial(step, self.connect()) for step in steps]

    def connect(self):
        return next(self.proxies).connect(self.protocol)

    def do_moves(self, client):
        client.value("LMOVE", *random.sample(self.lists, 2), "LEFT", "RIGHT")

    do_rival_moves = do_moves

    def do_transfer(self, client):
        client.value("WATCH", *self.accounts)
        giver, taker = self.accounts
        self.transfers += bool(resp.decode(transact(client, ("DECR", giver), ("INCR", taker))))

    def do_jobs(self, client):
        self.jobs += 1
        client.value("RPUSH", self.queues[self.jobs % 2], self.jobs)
        client.value("XADD", self.streams[self.jobs % 2], f"{self.jobs}-0", "job", self.jobs)

    def do_publish(self, client):
        self.messages += 1
        assert client.value("PUBLISH", "news", self.messages) == 1

    def do_scripts(self, client):
        for counter in self.counters:
            self.calls += 1
            client.value("EVALSHA", self.sha, 1, counter, self.calls)
            client.value("FCALL", "bump", 1, counter)

    def do_scan(self, client):
        assert set(scan_all([client], "MATCH", "still:*", "COUNT", 100)) == self.still

    def take_jobs(self, client, queues):
        for job in iter(lambda: client.value("BLPOP", *queues, 0)[1], STOP):
            self.taken.append(int(job))

    def follow_streams(self, client):
        last, seen = dict.fromkeys(map(str.encode, self.streams), "$"), self.followed
        while True:
            reply = client.value("XREAD", "BLOCK", 0, "STREAMS", *last, *last.values())
            last = {key: 0 if at == "$" else at for key, at in last.items()}
            for key, entries in dict(reply).items():
                last[key] = entries[-1][0]
                seen += [fields[1] for _, fields in entries]
            if seen.count(STOP) == len(last):
                return [int(job) for job in seen if job != STOP]

    def listen(self, client):
        heard = {b"news": [], b"scripted": []}
        while sum(texts.count(STOP) for texts in heard.values()) < 1 + len(self.counters):
            _, channel, text = resp.decode(client.read())
            heard[channel].append(text)
        return [[int(text) for text in texts if text != STOP] for texts in heard.values()]

    def stop_the_waiters(self):
        client = self.client
        client.value("PUBLISH", "news", STOP)
        for queue, stream, counter in zip(self.queues, self.streams, self.counters, strict=True):
            wait_until(lambda: not client.value("EXISTS", queue), "the queue is empty")  # noqa: B023
            client.value("XADD", stream, "*", "job", STOP)
            client.value("EVAL", "redis.call('PUBLISH', 'scripted', 'stop')", 1, counter)
        client.value("RPUSH", self.queues[0], STOP, STOP)


@pytest.mark.both_layouts
@pytest.mark.both_protocols
def test_nothing_is_lost_doubled_or_refused(request, lab, layout, protocol):
    cluster = lab.start_steered(layout, spares=3, proxies=2, redis_down_time=2)
    (first, _), (added, promoted, heir) = cluster.servers, cluster.spares
    for proxy in cluster.proxies:  # or after a failure, closing would wait for the threads' reads
        request.addfinalizer(proxy.kill)
    app = Application(cluster, protocol)
    subscriber, watcher = app.connect(), app.connect()
    subscriber.pipeline([("SUBSCRIBE", "news"), ("SUBSCRIBE", "scripted")])
    pool = ThreadPoolExecutor(4)
    takers = [pool.submit(app.take_jobs, app.connect(), q) for q in (app.queues, app.queues[:1])]
    follower = pool.submit(app.follow_streams, app.connect())
    listener = pool.submit(app.listen, subscriber)
    pool.shutdown(wait=False)

    def are_all_waiting():
        has_all = len(app.taken) == len(app.followed) == app.jobs
        return has_all and sum(int(p.info()["blocked_clients"]) for p in cluster.proxies) == 3

    wait_until(are_all_waiting, "all three wait")

    with repeating(*app.steps, pause=0.005) as wait_for_progress:
        watcher.value("WATCH", watched := "{}absent")
        cluster.ctl(f"migrate 0 511 {added.address} --rate 1 --detach")
        wait_until(lambda: cluster.master_of(watched) is added, "the move has begun")
        wait_for_progress(10)
        assert resp.decode(transact(watcher)) is None, "a watched slot that moves fails EXEC"
        cluster.ctl("migrate rate 0")
        cluster.wait_for_migration()
        for replica in (promoted, heir):
            cluster.ctl(f"replica add {replica.address} {added.address}")
        wait_for_replicas(cluster, promoted, heir)
        for new, old in ((promoted, added), (added, promoted), (promoted, added)):
            cluster.ctl(f"promote {new.address} as {old.address}")
            wait_for_progress()

    # Replication is asynchronous, so the writers rest during the crash. The waiters stay, and
    # must be waiting by then: a command that arrives when its master is dead gets an error.
    wait_until(are_all_waiting, "all three wait again")
    wait_for_group(cluster.config, promoted, [added, heir])
    promoted.kill()
    for proxy in cluster.proxies:
        read_when_served(proxy, app.counters[0])
    with repeating(*app.steps, pause=0.005) as wait_for_progress:
        wait_for_progress()
    for waiter in (*takers, follower, listener):  # an error that one got would show only as a stall
        assert not waiter.done(), waiter.exception()
    app.stop_the_waiters()

    jobs, value = list(range(1, app.jobs + 1)), app.client.value
    for taker in takers:
        taker.result()
    assert sorted(app.taken) == jobs
    assert sorted(follower.result()) == jobs
    news, scripted = listener.result()
    assert news == list(range(1, app.messages + 1))
    assert sorted(scripted) == list(range(1, app.calls + 1))
    assert sorted(e for key in app.lists for e in value("LRANGE", key, 0, -1)) == ELEMENTS
    assert [*map(int, value("MGET", *app.accounts))] == [-app.transfers, app.transfers]
    assert [*map(int, value("MGET", *app.counters))] == [app.calls] * 2
    assert first.stored() == set()


def wait_for_replicas(cluster, *replicas):
    addresses = {replica.address for replica in replicas}
    wait_until(lambda: cluster.synced_replicas() == addresses, "the replicas are in sync")
