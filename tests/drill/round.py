"""One round of the drill: a new cluster, one fault after another, and the audit."""

import itertools
import json
import random
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.drill.events import FAULTS, MASTER_FAULTS, PROMOTE, promote
from tests.drill.prober import Prober
from tests.support.checker import Checker
from tests.support.cluster import LAYOUTS, SLOTS, slot_of
from tests.support.etcd import start_etcd
from tests.support.faults import beyond_last_writes, standings
from tests.support.waiting import wait_until

DOWN_TIME = 1
_GROUPS, _REPLICAS = 2, 2
_LONGEST_ROUND = 200  # seconds, so that a round ends before the checker's load does
_BLOCK = 128  # slots that move together; the prober writes to each block
_SETUPS = list(itertools.product(("pair", "etcd"), (None, "secret"), LAYOUTS))


class Outcome(NamedTuple):
    kind: str
    outage: float
    errors: int
    migrating: bool


class Loss(NamedTuple):
    """At one crash of a master."""

    seconds: float  # from the earliest lost write to the crash
    writes: int


@dataclass
class Round:
    outcomes: list = field(default_factory=list)
    losses: list = field(default_factory=list)
    failures: list = field(default_factory=list)
    migrations: int = 0
    requests: int = 0
    seconds: float = 0.0

    @property
    def faults(self):
        return sum(outcome.kind != PROMOTE for outcome in self.outcomes)


class Stage:
    """The cluster as an event sees it."""

    def __init__(self, lab, cluster, prober, dice):
        self.cluster = cluster
        self.prober = prober
        self.config = cluster.config
        self.crashes = []
        self._dice = dice
        self._services = {service.address: service for service in lab.services}

    def masters(self):
        return {server for route in self._routes() for server in route[2:] if server}

    def pick_group(self):
        """A master and one of its replicas."""
        groups = list(standings(self.config).items())
        master, replicas = groups[int(self._dice.random() * len(groups))]
        return self._services[master], self._services[self._dice.choice(list(replicas))]

    def is_migrating(self):
        return any(source for *_, source in self._routes())

    def migrate_if_idle(self):
        """A block of slots leaves the group that has most, so that no group runs out of them."""
        share = self._dice.random()
        if self.config.ctl("migrate status")["state"] != "idle":
            return
        owners = {
            start: master
            for first, last, master, _ in self._routes()
            for start in range(first, last, _BLOCK)
        }
        poor, *_, rich = sorted(dict.fromkeys(owners.values()), key=list(owners.values()).count)
        starts = [start for start, master in owners.items() if master == rich]
        first = starts[int(share * len(starts))]
        order = self.config.begin("migrate", first, first + _BLOCK - 1, poor, "--rate", 50)
        order.wait_for_line("Setslot Success")
        order.close()

    def wait_until_healthy(self):
        self.config = self.cluster.config
        self.cluster.wait_for_proxies()
        wait_until(self._is_healthy, "every replica and the standby are in sync")

    def _is_healthy(self):
        self.config = self.cluster.config
        if "etcd" not in self.config.settings:
            states = [json.loads(config.state_file.read_text()) for config in self.cluster.configs]
            if states[0] != states[1]:
                return False
        groups = self.config.ctl("group")["groups"]
        in_sync = {
            replica["address"]
            for group in groups
            for replica in group["replicas"]
            if replica["state"] == "synced" and _is_linked(self._services[replica["address"]])
        }
        return len(in_sync) == _GROUPS * _REPLICAS

    def _routes(self):
        groups = self.config.ctl("export")["cluster"]["groups"]
        return [(*group["slots"], group["master"], group["migrate"]) for group in groups]


def play_round(lab, seed, faults):
    """The seed chooses the setup and the events. Their timing is the machine's."""
    dice, played = random.Random(seed), Round()
    cluster = _start_cluster(lab, *_SETUPS[seed % len(_SETUPS)])
    with (
        Checker(cluster.proxies, pause=0.001) as checker,
        Prober(cluster.proxy, _key_in_each_block()) as prober,
    ):
        stage, started = Stage(lab, cluster, prober, dice), time.monotonic()
        for kind in _plan(dice, faults):
            if time.monotonic() - started > _LONGEST_ROUND:
                break
            stage.wait_until_healthy()
            if dice.random() < 0.5:
                stage.migrate_if_idle()
            checker.wait_for_progress(dice.randrange(100, 1000))
            migrating, errors, began = stage.is_migrating(), len(checker.errors), time.monotonic()
            FAULTS.get(kind, promote)(stage)
            stage.wait_until_healthy()
            prober.wait_for_writes()
            checker.wait_for_progress(50)
            errors = checker.errors[errors:]
            played.outcomes.append(Outcome(kind, prober.longest_gap(began), len(errors), migrating))
            if kind == PROMOTE:
                played.failures += errors[:1]
        cluster.wait_for_migration()
        played.seconds, played.requests = time.monotonic() - started, checker.acknowledged
        anomalies = checker.audit()
    _audit(played, anomalies, stage)
    played.failures += [f"{s} logged an exception" for s in lab.services if "Traceback" in s.log]
    return played


def _start_cluster(lab, store, password, layout):
    print(f"{store}, {layout}, {'with' if password else 'no'} backend password", flush=True)
    return lab.start_steered(
        layout,
        groups=_GROUPS,
        replicas=_REPLICAS,
        proxies=2,
        config_servers=2,
        backend_password=password,
        redis_down_time=DOWN_TIME,
        keepalive_time=2,
        etcd=[start_etcd(lab, 1)[0].url] if store == "etcd" else None,
    )


def _plan(dice, faults):
    """Half of the faults hit a master. There is one promotion for every three."""
    others = [kind for kind in FAULTS if kind not in MASTER_FAULTS]
    kinds = [dice.choice(others if n % 2 else list(MASTER_FAULTS)) for n in range(faults)]
    kinds += [PROMOTE] * (faults // 3)
    dice.shuffle(kinds)
    return kinds


def _audit(played, anomalies, stage):
    unexcused = beyond_last_writes(anomalies, stage.crashes)
    played.failures += unexcused
    lost = {crash: [] for crash in stage.crashes}
    for anomaly in (anomaly for anomaly in anomalies if anomaly not in unexcused):
        lost[min(lost, key=lambda crash: abs(crash - anomaly.acknowledged_at))].append(anomaly)
    for crash, found in lost.items():
        earliest = min([crash, *(anomaly.acknowledged_at for anomaly in found)])
        writes = sum(a.expected - a.found if isinstance(a.found, int) else 1 for a in found)
        played.losses.append(Loss(crash - earliest, writes))
    history = stage.config.history()
    played.migrations = sum("the migration is done" in event["text"] for event in history)
    if (failovers := sum(event["kind"] == "failover" for event in history)) != len(stage.crashes):
        played.failures.append(f"{failovers} failovers for {len(stage.crashes)} crashes")


def _is_linked(replica):
    return replica.info("replication").get("master_link_status") == "up"


def _key_in_each_block():
    keys = {slot_of(key) // _BLOCK: key for key in (f"probe:{n}" for n in range(200))}
    return [keys[block] for block in range(SLOTS // _BLOCK)]
