"""Dramatiq, with results. Its one script declares only a namespace, and builds every key."""

import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.results import Results
from dramatiq.results.backends import RedisBackend
from rounds import URL, repeat

broker = RedisBroker(url=URL)
broker.add_middleware(Results(backend=RedisBackend(url=URL)))
dramatiq.set_broker(broker)
# Any call may clear up after dead workers, with KEYS, but only one in a thousand does.
tidy_broker = RedisBroker(url=URL, maintenance_chance=1_000_000)
HEARTBEATS = "dramatiq:__heartbeats__"
WAIT = {"block": True, "timeout": 30_000}


@dramatiq.actor(store_results=True)
def double(number):
    return 2 * number


@dramatiq.actor(store_results=True, queue_name="other")
def negate(number):
    return -number


def work(number):
    plain, delayed = double.send(number), double.send_with_options(args=[1], delay=10)
    chain = (double.message(number) | negate.message()).run()
    group = dramatiq.group(negate.message(n) for n in range(3)).run()
    assert (plain.get_result(**WAIT), delayed.get_result(**WAIT)) == (2 * number, 2)
    assert chain.get_result(**WAIT) == -2 * number
    assert list(group.get_results(**WAIT)) == [0, -1, -2]

    broker.client.zadd(HEARTBEATS, {"dead-worker": 0})
    assert tidy_broker.enqueue(double.message(3)).get_result(**WAIT) == 6
    assert broker.client.zscore(HEARTBEATS, "dead-worker") is None


broker.emit_after("process_boot")
dramatiq.Worker(broker).start()
repeat(work)
