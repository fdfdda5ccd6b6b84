"""Time both ways of a migration, and that of a big hash. docs/performance.md has the method."""

import argparse
import json
import os
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from statistics import mean, median, quantiles
from threading import Event
from typing import Any, NamedTuple

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from core.cluster.journal import JOURNAL
from core.cluster.layout import Layout
from core.cluster.slots import SLOT_COUNT, is_reserved, key_slot
from loadtest.command_line import positive, print_versions, run
from loadtest.contenders import REDISPROXY, save_settings
from loadtest.report import table
from loadtest.rig import HOST, BenchError, Rig, Service

_NO_RETRY = Retry(NoBackoff(), 0)
_VALUE = b"x" * 100
_BATCH = 1000
_CLIENTS = 4
_TARGET_WAIT_MS = 100
_TARGET_SPEEDUP, _TARGET_KEPT = 3.0, 0.9
_LONGEST_MOVE_SECONDS = 600
_BASELINE_SECONDS = 2.0
_LOOK_SECONDS = 0.02
_START_SECONDS = 20
_WAYS = ("keys", "replication")
_BIG_HASH = b"big"
_FILL_HASH = "for n = ARGV[1], ARGV[2] do redis.call('hset', KEYS[1], 'field:' .. n, n) end"


class Move(NamedTuple):
    keys: int
    served: float  # seconds until the target served the keys by itself
    over: float  # and until the source had none of them


class Pair:
    """Two servers, one with all the keys, and a config server and a proxy in front of them."""

    def __init__(self, rig: Rig, layout: Layout, keys: int) -> None:
        self.layout, self.keys = layout, keys
        self.full, self.empty = rig.start_server(), rig.start_server()
        self._fill()
        config, proxy = rig.free_port(), rig.free_port()
        self._config = f"{HOST}:{config}"
        groups = [{"slots": [0, SLOT_COUNT - 1], "master": f"{HOST}:{self.full.port}"}]
        services: dict[str, tuple[int, dict[str, Any]]] = {
            "config-server": (config, {"layout": layout.value, "groups": groups}),
            "proxy-server": (proxy, {"workers": 1, "cfg_servers": [self._config]}),
        }
        for name, (port, settings) in services.items():
            file = save_settings(rig, port, {"cluster": {"addr": f"{HOST}:{port}", **settings}})
            self.proxy = rig.start([*REDISPROXY, name, "-c", file], port, rig.proxy_core)
        deadline = time.monotonic() + _START_SECONDS
        with _connect(self.proxy) as client:
            while client.info("persistence")["loading"]:
                if time.monotonic() > deadline:
                    raise BenchError("the proxy got no routes")
                time.sleep(_LOOK_SECONDS)

    def migrate(self, slots: range, target: Service, way: str) -> Move:
        source = self.empty if target is self.full else self.full
        before = _count(source), _count(target)
        words = ["migrate", str(slots[0]), str(slots[-1]), f"{HOST}:{target.port}", "--by", way]
        with ThreadPoolExecutor(1) as pool, _connect(target) as server:
            began = served = time.monotonic()
            order = pool.submit(_order, self._config, words)
            while not wait([order], _LOOK_SECONDS).done:
                if way == "keys" or server.info("replication")["role"] != "master":
                    served = time.monotonic() + _LOOK_SECONDS
            over = time.monotonic()
        order.result()
        left, arrived = before[0] - _count(source), _count(target) - before[1]
        if left != arrived or not arrived:
            raise BenchError(f"{left} keys left the source, and {arrived} arrived")
        return Move(arrived, min(served, over) - began, over - began)

    def plain_loop(self, source: Service, target: Service) -> float:
        """Keys a second when all move by hand, with no care for clients or faults."""
        began = time.monotonic()
        with _connect(source) as server:
            for database in self.layout.databases(0):
                server.select(database)
                cursor = None
                while cursor != 0:
                    cursor, found = server.scan(cursor or 0, count=_BATCH)
                    if keys := [key for key in found if not is_reserved(key)]:
                        server.migrate(HOST, target.port, keys, database, 5000)
        return self.keys / (time.monotonic() - began)

    def _fill(self) -> None:
        batches: dict[int, list[bytes]] = {}
        for key in map(_key, range(self.keys)):
            batches.setdefault(self.layout.database(key_slot(key), 0), []).append(key)
        with _connect(self.full) as server:
            for database, keys in batches.items():
                server.select(database)
                for start in range(0, len(keys), _BATCH):
                    server.mset(dict.fromkeys(keys[start : start + _BATCH], _VALUE))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m loadtest.migration", description=__doc__)
    parser.add_argument("--keys", type=positive, default=300_000, help="default: 300000")
    parser.add_argument("--slots", type=positive, default=512, help="that move; default: 512")
    parser.add_argument("--fields", type=positive, default=5_000_000, help="default: 5000000")
    parser.add_argument("--rounds", type=positive, default=3, help="default: 3")
    given = parser.parse_args()
    slots = range(min(given.slots, SLOT_COUNT))
    return run(lambda: _report(given.keys, slots, given.fields, given.rounds))


def _report(keys: int, slots: range, fields: int, rounds: int) -> None:
    print_versions("redis-server")
    idle = [["", "keys/s", "to the end", "of by keys", "plain loop", "target"]]
    loaded = [["", "keys/s", "requests/s", "kept", "p99 ms", "longest ms", "target"]]
    big = [["", "seconds", "requests/s", "p99 ms", "longest ms", "target"]]
    for layout in Layout:
        with Rig() as rig, _pinned(rig.proxy_core):
            pair = Pair(rig, layout, keys)
            idle += _idle_rows(pair, slots, rounds)
            loaded += [_loaded_row(pair, slots, way, rounds) for way in _WAYS]
        with Rig() as rig, _pinned(rig.proxy_core):
            big.append(_big_hash_row(Pair(rig, layout, min(keys, 10_000)), fields))
    print(table(f"Moving {len(slots)} slots of {keys:,} keys of {len(_VALUE)} bytes, idle", idle))
    print(table(f"The same under {_CLIENTS} clients that SET and GET those keys", loaded))
    print(table(f"Moving a hash of {fields:,} fields by keys, and clients of other keys", big))


def _idle_rows(pair: Pair, slots: range, rounds: int) -> list[list[str]]:
    moves: dict[str, list[Move]] = {way: [] for way in _WAYS}
    for way in _WAYS * rounds:
        moves[way].append(pair.migrate(slots, pair.empty, way))
        pair.migrate(slots, pair.full, "keys")
    plain = median([pair.plain_loop(pair.full, pair.empty), pair.plain_loop(pair.empty, pair.full)])
    rates = {way: median(move.keys / move.served for move in moves[way]) for way in _WAYS}
    return [
        [
            f"{pair.layout.value}, by {way}",
            f"{rates[way]:,.0f}",
            f"{median(move.keys / move.over for move in moves[way]):,.0f}",
            f"{(speedup := rates[way] / rates['keys']):.2f}",
            f"{plain:,.0f}",
            "" if way == "keys" else _verdict(_TARGET_SPEEDUP, speedup >= _TARGET_SPEEDUP),
        ]
        for way in _WAYS
    ]


def _loaded_row(pair: Pair, slots: range, way: str, rounds: int) -> list[str]:
    usual, waits, moves = list[float](), list[float](), []
    for _ in range(rounds):
        with _load(pair.proxy, pair.keys, usual):
            time.sleep(min(_BASELINE_SECONDS, 0.2 + pair.keys / 1e5))
        with _load(pair.proxy, pair.keys, waits):
            moves.append(pair.migrate(slots, pair.empty, way))
        pair.migrate(slots, pair.full, "keys")
    kept = mean(usual) / mean(waits)  # each client has one request in flight
    return [
        f"{pair.layout.value}, by {way}",
        f"{median(move.keys / move.served for move in moves):,.0f}",
        f"{_CLIENTS / mean(waits):,.0f}",
        f"{kept:.2f}",
        *_tail(waits),
        "" if way == "keys" else _verdict(_TARGET_KEPT, kept >= _TARGET_KEPT),
    ]


def _big_hash_row(pair: Pair, fields: int) -> list[str]:
    slot, waits = key_slot(_BIG_HASH), list[float]()
    with _connect(pair.full) as server:
        server.select(pair.layout.database(slot, 0))
        for first in range(0, fields, 100_000):
            server.eval(_FILL_HASH, 1, _BIG_HASH, first, min(first + 100_000, fields) - 1)
    with _load(pair.proxy, pair.keys, waits):
        move = pair.migrate(range(slot, slot + 1), pair.empty, "keys")
    with _connect(pair.proxy) as client:
        if (found := client.hlen(_BIG_HASH)) != fields:
            raise BenchError(f"{found} of {fields} fields arrived")
    verdict = _verdict(_TARGET_WAIT_MS, 1000 * max(waits) <= _TARGET_WAIT_MS)
    rate = f"{_CLIENTS / mean(waits):,.0f}"
    return [pair.layout.value, f"{move.over:.1f}", rate, *_tail(waits), verdict]


def _tail(waits: list[float]) -> list[str]:
    return [f"{1000 * seconds:.1f}" for seconds in (quantiles(waits, n=100)[-1], max(waits))]


def _verdict(target: float, is_met: bool) -> str:
    return f"{target:g} {'met' if is_met else 'MISSED'}"


def _order(config: str, words: list[str]) -> None:
    command = [*REDISPROXY, "ctl", "--addr", config, "--json", *words]
    done = subprocess.run(command, capture_output=True, timeout=_LONGEST_MOVE_SECONDS)
    if done.returncode:
        raise BenchError(f"the migration failed: {json.loads(done.stdout)['error']}")


@contextmanager
def _load(proxy: Service, keys: int, seconds: list[float]) -> Iterator[None]:
    stopping = Event()

    def work(dice: random.Random) -> None:
        with _connect(proxy) as client:
            while not stopping.is_set():
                key, began = _key(dice.randrange(keys)), time.monotonic()
                if not (client.get(key) if dice.random() < 0.5 else client.set(key, _VALUE)):
                    raise BenchError(f"{key!r} was not found during the move")
                seconds.append(time.monotonic() - began)

    with ThreadPoolExecutor(_CLIENTS) as pool:
        clients = [pool.submit(work, random.Random()) for _ in range(_CLIENTS)]
        try:
            yield
        finally:
            stopping.set()
    for client in clients:
        client.result()


@contextmanager
def _pinned(core: int) -> Iterator[None]:
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextmanager
def _connect(service: Service) -> Iterator[Any]:
    """One connection that never tries again, so that no error is hidden."""
    try:
        with redis.Redis(
            HOST, service.port, protocol=2, retry=_NO_RETRY, single_connection_client=True
        ) as client:
            yield client
    except redis.RedisError as error:
        raise BenchError(f"a request to port {service.port} failed: {error}") from None


def _key(number: int) -> bytes:
    return b"key:%012d" % number


def _count(server: Service) -> int:
    with _connect(server) as client:
        keyspace, journals = client.pipeline().info("keyspace").exists(JOURNAL).execute()
        return int(sum(database["keys"] for database in keyspace.values()) - journals)


if __name__ == "__main__":
    sys.exit(main())
