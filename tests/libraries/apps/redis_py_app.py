"""redis-py's Lock, its pipeline, which is a transaction by default, and its WATCH helper."""

from redis import Redis
from rounds import URL, repeat

client = Redis.from_url(URL)
bump = client.register_script("return redis.call('INCR', KEYS[1])")
KEYS = [f"counter:{n}" for n in range(10)]


def copy_counters(pipeline):
    values = pipeline.mget(KEYS)
    pipeline.multi()
    pipeline.set("sum", sum(map(int, values)))


def work(number):
    with client.lock("lock", timeout=100) as lock:
        assert not client.lock("lock").acquire(blocking=False)
        assert lock.extend(10)
        pipeline = client.pipeline()
        for key in KEYS:
            bump([key], client=pipeline.incr(key))
        assert pipeline.execute() == [2 * number - 1, 2 * number] * len(KEYS)
    client.transaction(copy_counters, *KEYS)
    assert int(client.get("sum")) == 2 * number * len(KEYS)
    assert set(client.scan_iter("counter:*", 500)) == set(map(str.encode, KEYS))


repeat(work)
