"""One round of the drill: a new cluster, one event after another, and the audit."""

import random
import time
import traceback
from dataclasses import dataclass, field

from tests.drill import plan
from tests.drill.audit import audit
from tests.drill.load import Load
from tests.drill.prober import RESTING_PAUSE
from tests.drill.rescue import read_rescues
from tests.drill.singles import MASTER_FAULTS, PROMOTE
from tests.drill.stage import DOWN_TIME, GROUPS, KEEPALIVE_TIME, REPLICAS, Stage
from tests.support.config_server import Refused
from tests.support.etcd import start_etcd
from tests.support.hosts import HostedCluster

_LONGEST_ROUND = 200  # seconds, so that a round ends before its load does
# The drill cuts off tails itself, and must know that each file had all writes until then.
_AOF = {"appendonly": "yes", "appendfsync": "no", "auto_aof_rewrite_percentage": 0}


@dataclass
class Round:
    outcomes: list = field(default_factory=list)
    failures: list = field(default_factory=list)
    migrations: int = 0  # with the changes of pins
    pin_changes: int = 0
    copies: int = 0  # moves by replication
    requests: int = 0
    written: int = 0
    unexcused: int = 0  # of the writes
    rescue_files: int = 0
    seconds: float = 0.0

    @property
    def faults(self):
        return sum(outcome.kind != PROMOTE for outcome in self.outcomes)


def play_round(lab, seed, faults, only=()):
    """The seed chooses the setup and the events. Their timing is the machine's."""
    dice, setup, started = random.Random(seed), plan.setup_of(seed), time.monotonic()
    events = plan.choose_events(dice, plan.faults_of(setup, only), faults)
    cluster = _start_cluster(lab, setup)
    probed = cluster.proxies[: 2 if setup.kind == plan.PARTITIONS else 1]
    # Each database in use makes a probe dearer. Only the outages that are compared need them all.
    tags = 0 if setup.kind == plan.SINGLES else 64
    with Load(cluster.proxies, probed, tags) as load:
        load.start()
        stage = Stage(lab, cluster, load, dice)
        played = Round(stage.outcomes)
        try:
            stage.wait_until_healthy()
            for kind in events:
                if time.monotonic() - started < _LONGEST_ROUND:
                    played.failures += _play(stage, kind, setup)
            cluster.wait_for_migration()
            load.read_all_back()
            history = stage.config.history()
            played.migrations = sum("the migration is done" in event["text"] for event in history)
            played.copies = sum("has taken over slots" in event["text"] for event in history)
        except (AssertionError, Refused, OSError, EOFError) as error:
            stage.note(traceback.format_exc())
            where = f"event {len(stage.outcomes)}, {stage.outcome.kind}" if stage.outcomes else ""
            played.failures.append(f"{where or 'the start'}: {error}. {stage.describe()}")
    played.pin_changes = stage.pin_changes
    _audit(played, cluster, load)
    played.failures += [f"{s} logged an exception" for s in stage.services if "Traceback" in s.log]
    played.seconds = time.monotonic() - started
    return played


def _start_cluster(lab, setup):
    options = {
        "groups": GROUPS,
        "backend_password": setup.password,
        "server_options": {"config_file": True} | (_AOF if setup.has_aof else {}),
        "redis_down_time": DOWN_TIME,
        "keepalive_time": KEEPALIVE_TIME,
        "share_replicas": False,  # the events count on two in each group
    }
    with_etcd = setup.store == "etcd"
    if setup.kind == plan.PARTITIONS:
        quick = {"backend_timeout": 2}
        return HostedCluster(lab, setup.layout, etcd=with_etcd, proxy_settings=quick, **options)
    etcd = [start_etcd(lab, 1)[0].url] if with_etcd else None
    return lab.start_steered(
        setup.layout, replicas=REPLICAS, proxies=2, config_servers=2, etcd=etcd, **options
    )


def _play(stage, kind, setup):
    """Returns the failures that need no audit."""
    load, checker = stage.load, stage.load.checker
    if stage.dice.random() < 0.5:
        stage.move_if_idle()
    checker.wait_for_progress(stage.dice.randrange(10, 100))
    started, since = time.monotonic(), time.time()
    if setup.kind == plan.SINGLES:
        stage.prober.pause = 0.002 if kind == PROMOTE else 0.01
        stage.prober.wait_for_writes()
    stage.begin(kind)
    plan.EVENTS[kind](stage)
    stage.wait_until_healthy()
    stage.prober.wait_for_writes()
    load.wait_for_progress()
    if setup.kind != plan.SINGLES:  # the config server may act on a brief fault only now
        stage.wait_until_healthy()
    outcome, errors = stage.outcome, load.errors_since(started)
    outcome.outage, outcome.errors = stage.prober.longest_gap(outcome.began), len(errors)
    stage.prober.pause = RESTING_PAUSE
    load.ledger.read_back()
    if not stage.is_migrating():  # reading them would move them
        load.read_still_back()
    failures = errors[:1] if kind == PROMOTE else []
    if setup.kind == plan.SINGLES:
        failovers = sum(event["time"] > since for event in stage.config.history("failover"))
        failures += [f"{failovers} failovers"] * (failovers != (kind in MASTER_FAULTS))
    return [f"event {len(stage.outcomes)}, {kind}: {failure}" for failure in failures]


def _audit(played, cluster, load):
    played.requests, played.written = load.requests, load.written
    rescues = read_rescues(cluster, [anomaly.key for anomaly in load.anomalies], load.ledger.keys)
    played.rescue_files = len(rescues)
    if played.outcomes:
        played.unexcused, failures = audit(load.anomalies, played.outcomes, rescues)
        played.failures += failures
