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
    target: float | None = None  # the most CPU per request, as a share of the baseline's
    commands: tuple[str, ...] = SET_AND_GET  # the last arguments of redis-benchmark
    pipeline: int = 1
    value_size: int = 64
    clients: int = 50
    keys: int = 100_000

    def resized(self, requests: int | None = None, keys: int | None = None) -> Self:
        return replace(self, requests=requests or self.requests, keys=keys or self.keys)


SCENARIOS = {
    "pipeline": Scenario("Pipeline 16, 64-byte SET and GET", 1_000_000, 0.7, pipeline=16),
    "single": Scenario("No pipeline, 64-byte SET and GET", 150_000, 1.05),
    "mget": Scenario(
        "MGET of 10 keys, pipeline 4", 150_000, 0.8, ("MGET", *[RANDOM_KEY] * 10), pipeline=4
    ),
    "16k": Scenario("16 KiB SET and GET", 50_000, 1.15, value_size=16 * KIB, keys=10_000),
}

# Linear time gives both the same cost per byte, but for caches and page faults. Quadratic time
# would make the larger 32 times dearer.
SMALLER_VALUE = Scenario("1 MiB", 320, value_size=MIB, clients=1, keys=1)
LARGER_VALUE = Scenario("32 MiB", 10, value_size=32 * MIB, clients=1, keys=1)
LINEARITY_TARGET = 4.0
