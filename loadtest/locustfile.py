"""Four kinds of application, on skewed keys. Each checks what it reads, and a wrong value fails.

`make loadtest` runs it. By hand: locust -f loadtest/locustfile.py --host 127.0.0.1:9601
"""

import hashlib
import os
import random
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from locust import User, constant_throughput, task
from redis.backoff import NoBackoff
from redis.retry import Retry

_PREFIX = "loadtest:"
_LIFETIME = 300  # seconds; so a run leaves nothing behind for long


class WrongValue(Exception):
    pass


def expect(found: object, wanted: object) -> None:
    if found != wanted:
        raise WrongValue(f"{found!r:.80} is not {wanted!r:.80}")


def skewed(count: int) -> int:
    """Like Zipf's law: each tenfold range of ranks gets the same share."""
    return int(count ** random.random()) - 1


class RedisUser(User):
    abstract = True
    wait_time = constant_throughput(float(os.environ.get("LOADTEST_RATE", "20")))

    def on_start(self) -> None:
        host, _, port = self.host.removeprefix("redis://").rpartition(":")
        self.redis: Any = redis.Redis(
            host=host.strip("[]"),
            port=int(port),
            password=os.environ.get("REDISCLI_AUTH"),
            socket_timeout=10,
            retry=Retry(NoBackoff(), 0),  # a retry would hide an error
            decode_responses=True,
        )
        self.start_afresh()

    def start_afresh(self) -> None:
        """After an error a user cannot know its own data, so it takes new keys."""
        self.own = f"{_PREFIX}{uuid.uuid4().hex}"

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        began, problem = time.perf_counter(), None
        try:
            yield
        except (redis.RedisError, WrongValue) as error:
            problem = error
            self.start_afresh()
        self.environment.events.request.fire(
            request_type=type(self).__name__.removesuffix("User").lower(),
            name=name,
            response_time=1000 * (time.perf_counter() - began),
            response_length=0,
            exception=problem,
        )


class CacheUser(RedisUser):
    weight = 4

    @task(5)
    def read_through(self) -> None:
        key = self._key()
        with self.timed("get, or set"):
            if (value := self.redis.get(key)) is None:
                self.redis.set(key, self._value(key), ex=_LIFETIME)
            else:
                expect(value, self._value(key))

    @task(2)
    def read_many(self) -> None:
        keys = [self._key() for _ in range(10)]
        with self.timed("mget"):
            for key, value in zip(keys, self.redis.mget(keys), strict=True):
                expect(value or self._value(key), self._value(key))

    @task
    def invalidate(self) -> None:
        with self.timed("del"):
            self.redis.delete(self._key(), self._key())

    def _key(self) -> str:
        return f"{_PREFIX}page:{skewed(100_000)}"

    def _value(self, key: str) -> str:
        digest = hashlib.sha1(key.encode()).hexdigest()
        return digest * (1 + int(digest[0], 16))


class SessionUser(RedisUser):
    weight = 2

    def start_afresh(self) -> None:
        super().start_afresh()
        self.visits = 0

    @task(20)
    def visit(self) -> None:
        with self.timed("visit, in MULTI"):
            steps = self.redis.pipeline().hincrby(self.own, "visits").expire(self.own, _LIFETIME)
            self.visits += 1
            expect(
                steps.hgetall(self.own).execute(), [self.visits, True, {"visits": str(self.visits)}]
            )

    @task
    def log_out(self) -> None:
        with self.timed("log out, and reconnect"):
            expect(self.redis.delete(self.own), int(self.visits > 0))
            self.redis.connection_pool.disconnect()
            self.start_afresh()


class QueueUser(RedisUser):
    weight = 1

    @task
    def work(self) -> None:
        """Its three lists are in different slots, and often in different groups."""
        urgent, normal, taken = (f"{self.own}:{name}" for name in ("urgent", "normal", "taken"))
        first, second = uuid.uuid4().hex, uuid.uuid4().hex
        with self.timed("push, pop and move"):
            self.redis.pipeline().rpush(normal, first, second).expire(normal, _LIFETIME).execute()
            expect(list(self.redis.blpop([urgent, normal], 5) or ()), [normal, first])
            expect(self.redis.blmove(normal, taken, 5), second)
            expect(self.redis.lrem(taken, 1, second), 1)


class LeaderboardUser(RedisUser):
    weight = 1

    def start_afresh(self) -> None:
        super().start_afresh()
        self.board, self.score = f"{_PREFIX}board:{skewed(20)}", 0

    @task
    def play(self) -> None:
        points = random.randint(1, 100)
        with self.timed("score, and top ten"):
            self.score += points
            expect(self.redis.zincrby(self.board, points, self.own), self.score)
            self.redis.expire(self.board, _LIFETIME)
            scores = [score for _, score in self.redis.zrevrange(self.board, 0, 9, withscores=True)]
            expect(scores, sorted(scores, reverse=True))
            expect(scores[0] >= self.score, True)
