"""Collects the facts. Its cost to a server does not grow with the number of keys."""

import asyncio
import random
from collections import Counter
from pathlib import Path

from console.health.facts import (
    FAILOVER_SETTINGS,
    ClusterFacts,
    GroupFacts,
    PinFacts,
    ProxyFacts,
    ServerFacts,
    Stray,
)
from console.redaction import Redactor
from core.cluster.pins import Pin, Pins
from core.cluster.placement import placement_for
from core.cluster.slots import SLOT_COUNT, is_reserved
from core.cluster.topology import by_slot
from core.messages.advice import Advice
from core.messages.report import ProxyReport, shown
from core.messages.topics import Topic
from core.protocol.resp import Argument, ReplyError, parse_keyspace, text
from core.version import VERSION
from workers.control.cluster.context import Cluster
from workers.control.cluster.server_stats import ServerFigures, server_stats
from workers.control.cluster.unsteered import survey
from workers.control.failover.rescue import rescue_files
from workers.control.leader import Leader
from workers.control.proxies.reports import ask
from workers.control.servers.connection import Server
from workers.control.servers.facts_reader import Depth
from workers.control.servers.observation import BEHIND_SECONDS

_REFRESH_SECONDS = 0.5
_SAMPLED_DATABASES = 64
_SAMPLED_KEYS = 1024


async def gather(leader: Leader) -> ClusterFacts:
    cluster = leader.cluster
    # Read first, so that a change made meanwhile does not make a proxy look stale.
    version = cluster.state.topology.version
    await cluster.monitor.refresh(list(cluster.monitor.probes), _REFRESH_SECONDS, Depth.FULL)
    servers = await asyncio.gather(
        *(_examine(cluster, figures) for figures in server_stats(cluster))
    )
    reports = await ask(cluster.proxies, Topic.REPORT, ProxyReport)
    state = cluster.state
    replicas = [server for server in servers if not server.figures.is_master]
    return ClusterFacts(
        layout=state.topology.layout,
        table_version=version,
        release=VERSION,
        groups=tuple(
            GroupFacts(master, tuple(r for r in replicas if r.figures.group == master.address))
            for master in servers
            if master.figures.is_master
        ),
        proxies=tuple(
            ProxyFacts(name, reports[name].table_version, reports[name].version)
            if name in reports
            else ProxyFacts(name, None)
            for name in state.proxies
        ),
        unsteered=await survey(cluster, state.groups),
        fails_over=cluster.settings.redis_down_time > 0,
        troubles=tuple(leader.troubles()),
        unfit={a: cause for group in state.groups.values() for a, cause in group.unfit.items()},
        unsaved=dict(leader.supervisor.guards.unsaved),
        unmarked=dict(leader.supervisor.marker.problems),
        rescue_files=tuple(map(str, rescue_files(Path(cluster.settings.rescue_dir).absolute()))),
        migration_problem=leader.migration.progress.problem if state.job else "",
        migration_paused=bool(state.job and state.job.paused),
        pins=tuple(
            PinFacts(
                pin.name,
                sum(server.pinned.get(pin.name, 0) for server in servers),
                _rate(cluster, range(pin.slot, pin.slot + 1)),
            )
            for pin in state.topology.pins
        ),
        requests_per_second=_rate(cluster, range(SLOT_COUNT)),
        advice=await _advice(cluster),
    )


def _rate(cluster: Cluster, slots: range) -> float:
    traffics = (link.traffic(slots) for link in cluster.proxies.links.values())
    return sum(traffic.requests / seconds for traffic, seconds in traffics if seconds)


async def _advice(cluster: Cluster) -> tuple[Advice, ...]:
    """Without what a pin has cured since, and without the pins, which are not redacted."""
    answers = await ask(cluster.proxies, Topic.ADVICE, list[Advice])
    pins, redactor = cluster.state.topology.pins, Redactor(cluster.settings)
    return tuple(
        Advice(advice.kind, redactor.word(advice.text))
        for answer in answers.values()
        for advice in answer
        if advice.pin is None or not _is_pinned(advice.pin, pins)
    )


def _is_pinned(advised: Pin, pins: Pins) -> bool:
    """Under whatever name."""
    fitting = (pin for pin in pins if pin.database in (None, advised.database))
    return {prefix for pin in fitting for prefix in pin.prefixes} >= set(advised.prefixes)


async def _examine(cluster: Cluster, figures: ServerFigures) -> ServerFacts:
    seen = cluster.monitor.observation(figures.address)
    if seen.facts is None:
        return ServerFacts(figures, failed_loads=seen.loads)
    settings: dict[str, str] = {}
    strays: tuple[Stray, ...] = ()
    sampled, unread, pinned = 0, [], Counter[str]()
    with cluster.servers.connect(figures.address) as server:
        try:
            replies = await server.pipeline([("CONFIG", "GET", n) for n in FAILOVER_SETTINGS])
            settings = {text(reply[0]): text(reply[1]) for reply in replies if reply}
        except ReplyError as error:
            unread.append(f"its settings ({str(error)[:100]})")
        try:
            copy = cluster.state.copy  # its two sides have each other's keys on purpose
            if figures.is_master and not (copy and figures.address in (copy.source, copy.target)):
                sampled, strays, pinned = await _look_for_strays(cluster, server)
        except ReplyError as error:
            unread.append(f"its keys ({str(error)[:100]})")
    written = seen.facts.offset - seen.earlier_offset if seen.earlier_offset else 0
    rate = written / BEHIND_SECONDS
    facts = seen.facts
    return ServerFacts(
        figures,
        settings,
        priority=facts.priority,
        written_per_second=rate,
        sampled=sampled,
        strays=strays,
        pinned=pinned,
        unread=tuple(unread),
        loading=facts.loading,
        failed_loads=seen.loads - facts.loading,
        cannot_save=facts.cannot_save,
        can_change_role=facts.can_change_role,
    )


async def _look_for_strays(
    cluster: Cluster, server: Server
) -> tuple[int, tuple[Stray, ...], Counter[str]]:
    """How many keys were looked at, those in the wrong place, and about how many each pin has."""
    before = cluster.state.topology
    layout, owned = before.layout, set(before.slots_using(server.address))
    sizes = {n: db["keys"] for n, db in parse_keyspace(await server.info("keyspace")).items()}
    databases = random.sample(list(sizes), len(sizes))
    if not layout.has_client_databases:  # a database of another group's slot is suspect as such
        pinned_slots = {pin.slot for pin in before.pins}
        databases.sort(key=lambda database: database in owned and database not in pinned_slots)
    keys = await _sample(server, {n: sizes[n] for n in databases[:_SAMPLED_DATABASES]})
    after = cluster.state.topology
    owned.update(after.slots_using(server.address))  # slots may have moved in meanwhile
    places, redactor = by_slot(after.ranges), Redactor(cluster.settings)
    pin_sets = {
        pins for t in (before, after) for pins in (t.pins, t.former_pins) if pins is not None
    }
    strays, pinned = [], Counter[str]()
    sampled = Counter(database for database, _ in keys)
    for database, key in keys:
        selected = layout.client_database(database)
        slots = {placement_for(pins, selected).slot(key) for pins in pin_sets}
        if not any(s in owned and layout.database(s, database) == database for s in slots):
            slot = after.placement(selected).slot(key)
            strays.append(Stray(redactor.word(shown(key)), database, slot, places[slot][0]))
        elif pin := after.placement(selected).pin_of(key):
            pinned[pin.name] += max(sizes[database] // sampled[database], 1)
    return len(keys), tuple(strays), pinned


async def _sample(server: Server, sizes: dict[int, int]) -> list[tuple[int, bytes]]:
    """One SCAN in each database: from a random place, unless it can take the whole."""
    count = _SAMPLED_KEYS // max(len(sizes), 1)
    commands: list[tuple[Argument, ...]] = []
    for database, size in sizes.items():
        cursor = random.getrandbits(32) if size > count else 0
        commands += [("SELECT", database), ("SCAN", cursor, "COUNT", count)]
    pages = (await server.pipeline(commands))[1::2]
    return [
        (database, key)
        for database, (_, keys) in zip(sizes, pages, strict=True)
        for key in keys
        if not is_reserved(key)
    ]
