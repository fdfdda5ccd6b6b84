"""The loads, and what each may cost."""

from dataclasses import dataclass, replace
from typing import Self

KIB = 1024
MIB = 1024 * KIB

# redis-benchmark puts a random number of twelve digits, below `keys`, in place of this.
RANDOM_KEY = "key:__rand_int__"
SET_AND_GET = ("-t", "set,get")


@dataclass(frozen=True)
class Scenario:
    title: str
    requests: int  # of each command, in one round
    must: float | None = None  # the most CPU per request, as a share of the baseline's
    aim: float | None = None
    commands: tuple[str, ...] = SET_AND_GET  # the last arguments of redis-benchmark
    pipeline: int = 1
    value_size: int = 64
    clients: int = 50
    keys: int = 100_000
    groups: int = 3
    workers: int = 1  # with more, the proxy may use every core
    reconnects: bool = False  # for each request
    rate: int = 0  # requests a second; 0 is as fast as they are answered

    def resized(self, requests: int | None = None, keys: int | None = None) -> Self:
        return replace(self, requests=requests or self.requests, keys=keys or self.keys)


_PIPELINE = Scenario("Pipeline 16, 64-byte SET and GET", 600_000, pipeline=16)
_MGET = ("MGET", *[RANDOM_KEY] * 10)
SCENARIOS = {
    "pipeline": replace(_PIPELINE, must=0.5, aim=0.35),
    "single": Scenario("No pipeline, 64-byte SET and GET", 80_000, 1.05, 0.85),
    "mget": Scenario("MGET of 10 keys, pipeline 4", 80_000, 0.8, 0.55, _MGET, pipeline=4),
    "16k": Scenario("16 KiB SET and GET", 30_000, 1.15, 0.9, value_size=16 * KIB, keys=10_000),
    "latency": Scenario("10,000 GETs a second, evenly spaced", 30_000, rate=10_000),
    "reconnect": Scenario("A connection for each request", 8_000, reconnects=True),
    # With fewer requests it would measure the opening of the connections.
    "crowd": Scenario("No pipeline, many clients", 300_000, clients=10_000),
    "workers": replace(_PIPELINE, title="Pipeline 16, two workers", workers=2),
    "groups": replace(_PIPELINE, title="Pipeline 16, 30 groups", groups=30),
}
LATENCY_TARGET = 1.2  # p99 at a fixed rate, as a multiple of the baseline's

# Linear time gives both the same cost per byte, but for caches and page faults. Quadratic time
# would make the larger 32 times dearer.
SMALLER_VALUE = Scenario("1 MiB", 320, value_size=MIB, clients=1, keys=1)
LARGER_VALUE = Scenario("32 MiB", 10, value_size=32 * MIB, clients=1, keys=1)
LINEARITY_TARGET = 4.0
