"""python-redis-lock. Its scripts use a lock's key together with the list that its waiters pop."""

from concurrent.futures import ThreadPoolExecutor

from redis import Redis
from redis_lock import Lock, reset_all
from rounds import URL, repeat

client = Redis.from_url(URL)
threads = ThreadPoolExecutor(3)
NAMES = [f"job{n}" for n in range(4)]


def add_one(name):
    """Without the lock, one thread would overwrite another's result."""
    with Lock(client, name, expire=100) as lock:
        count = int(client.get(f"guarded:{name}") or 0)
        assert lock.get_owner_id() == lock.id
        lock.extend(200)
        client.set(f"guarded:{name}", count + 1)


def work(number):
    list(threads.map(add_one, sorted(NAMES * 3), timeout=30))
    assert [int(client.get(f"guarded:{name}")) for name in NAMES] == [3 * number] * len(NAMES)

    locks = [Lock(client, name) for name in NAMES]
    assert all(lock.acquire(blocking=False) for lock in locks)
    locks[0].reset()
    assert [lock.locked() for lock in locks] == [False, True, True, True]
    reset_all(client)  # a script that declares no key, and calls KEYS
    assert not any(lock.locked() for lock in locks)


repeat(work)
