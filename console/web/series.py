"""What the config server gives to Prometheus."""

import contextlib
import time

import psutil

from core.cluster.topology import by_slot
from core.cluster.transfers import before_moves, transfers
from core.messages.metrics import Metrics
from core.messages.report import ProxyReport
from core.messages.topics import Topic
from core.version import VERSION
from workers.control.cluster.server_stats import ServerFigures, server_stats
from workers.control.errors import NotLeading
from workers.control.leader import Leader
from workers.control.proxies.reports import ask
from workers.control.server import ConfigServer
from workers.control.state import Standing


async def scrape(server: ConfigServer) -> str:
    """A standby speaks of itself only, so that no series comes twice."""
    metrics, is_active = Metrics(), False
    with contextlib.suppress(NotLeading):
        reports = await ask(server.proxies, Topic.REPORT, ProxyReport)
        leader, is_active = server.leader, True
        _add_proxies(metrics, leader, reports)
        _add_groups(metrics, leader)
        _add_migration(metrics, leader)
    gauge, memory = metrics.gauge, psutil.Process().memory_info().rss
    gauge("config_server_info", "The config server's release.", 1, version=VERSION)
    gauge("config_server_active", "1 if it leads, 0 for a standby.", int(is_active))
    gauge("config_server_memory_bytes", "Its resident memory.", memory)
    metrics.counter("config_server_cpu_seconds", "Its CPU time.", time.process_time())
    return metrics.render()


def _add_proxies(metrics: Metrics, leader: Leader, reports: dict[str, ProxyReport]) -> None:
    for name in leader.cluster.state.proxies:
        metrics.gauge("proxy_up", "1 if the proxy answers.", int(name in reports), proxy=name)
    for name, report in reports.items():
        metrics.add_proxy(report, proxy=name)


def _add_groups(metrics: Metrics, leader: Leader) -> None:
    state, gauge = leader.cluster.state, metrics.gauge
    owners = [master for master, _ in by_slot(state.topology.ranges)]
    gauge("topology_version", "Version of the stored routes.", state.topology.version)
    metrics.counter(
        "failovers", "Masters replaced without an operator.", state.counts.get("failover", 0)
    )
    metrics.counter(
        "promotions", "Masters replaced by an operator.", state.counts.get("promote", 0)
    )
    for master, group in state.groups.items():
        current = sum(standing.is_current for standing in group.members.values())
        stuck = int(master in leader.supervisor.troubles)
        gauge("group_slots", "Slots that the group owns.", owners.count(master), group=master)
        gauge("group_replicas_in_sync", "Replicas that keep up.", current, group=master)
        gauge("group_trouble", "1 if the group waits for an operator.", stuck, group=master)
    for server in server_stats(leader.cluster):
        _add_server(metrics, server)


def _add_server(metrics: Metrics, server: ServerFigures) -> None:
    role = "master" if server.is_master else "replica"
    labels = {"server": server.address, "group": server.group, "role": role}
    gauges = [("up", "1 if the server answers.", int(server.up))]
    counters: list[tuple[str, str, float]] = []
    if not server.is_master:
        keeps_up = Standing(server.state).is_current
        gauges += [("in_sync", "1 if the replica keeps up.", int(keeps_up))]
    if server.lag_bytes is not None:
        gauges += [("lag_bytes", "How far the replica is behind its master.", server.lag_bytes)]
    if server.up:
        gauges += [
            ("keys", "Keys that it holds.", server.keys),
            ("memory_bytes", "Its used_memory.", server.memory),
            ("max_memory_bytes", "Its maxmemory; 0 is no limit.", server.max_memory),
            ("connections", "Its client connections.", server.connections),
        ]
        counters += [
            ("commands", "Commands that it ran.", server.commands),
            ("hits", "Lookups that found their key.", server.hits),
            ("misses", "Lookups that did not.", server.misses),
            ("evictions", "Keys evicted for maxmemory.", server.evictions),
            ("cpu_seconds", "Its CPU time.", server.cpu_seconds),
        ]
    for add, rows in ((metrics.gauge, gauges), (metrics.counter, counters)):
        for name, meaning, value in rows:
            add(f"server_{name}", meaning, value, **labels)


def _add_migration(metrics: Metrics, leader: Leader) -> None:
    state, progress = leader.cluster.state, leader.migration.progress
    job = state.job
    left = transfers(before_moves(state.topology.ranges), job.goal) if job else []
    share = progress.scanned / max(progress.to_scan, 1) if job else 0
    for name, meaning, value in (
        ("active", "1 while slots move.", int(job is not None)),
        ("paused", "1 while an operator holds it.", int(bool(job and job.paused))),
        ("stuck", "1 while a problem holds it.", int(bool(job and progress.problem))),
        ("slots_remaining", "Slots still to move.", sum(len(t.slots) for t in left)),
        ("moved_keys", "Keys that the latest job has moved.", progress.moved),
        ("progress_ratio", "How far the present transfer is.", share),
    ):
        metrics.gauge(f"migration_{name}", meaning, value)
