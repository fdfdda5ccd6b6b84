"""INFO: the proxy's own state, and the masters' added up as if they were one server."""

import os
import platform
from collections import Counter as Tally
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from core.messages.topics import Topic
from core.protocol.address import split_address
from core.protocol.resp import parse_keyspace, text, verbatim
from core.version import VERSION, build_kind
from workers.proxy.context import WorkerContext
from workers.proxy.execution.call import Call, handles
from workers.proxy.runtime.tasks import Task
from workers.proxy.servers.request import INTERNAL
from workers.proxy.shared import server_figures as figures
from workers.proxy.shared.counters import Counter
from workers.proxy.shared.server_figures import Fields, Reports, combined
from workers.proxy.shared.totals import ERROR_PREFIX, FRESH, Totals

_PATIENCE_SECONDS = 1.0  # a frozen master must not fail every client's health check
_PARENT_SECONDS = 0.5  # it is silent during an upgrade
_EVERYTHING = {"all", "everything"}


@dataclass
class _Facts:
    reports: Reports  # of the masters that answered
    # The same, but none unless all did. A part of a count would look like a restart to a dashboard.
    whole: Reports
    totals: Totals | None  # None if the proxy's master did not answer


class _Section(NamedTuple):
    title: str
    fields: Callable[[WorkerContext, _Facts], Fields]
    needs_masters: bool = False
    needs_totals: bool = False
    is_default: bool = True


@handles("info")
async def info(call: Call) -> bytes:
    asked = {text(section).lower() for section in call.args[1:]} or {"default"}
    sections = [
        section
        for section in _SECTIONS
        if section.title.lower() in asked
        or asked & _EVERYTHING
        or (section.is_default and "default" in asked)
    ]
    facts = await _gather(call.worker, sections, is_plain=asked == {"default"})
    parts = [
        f"# {section.title}\r\n"
        + "".join(f"{k}:{value}\r\n" for k, value in section.fields(call.worker, facts).items())
        for section in sections
    ]
    return verbatim("\r\n".join(parts), call.session.protocol)


async def _gather(worker: WorkerContext, sections: list[_Section], is_plain: bool) -> _Facts:
    """A plain INFO is a health check, so it makes do with what the workers last reported."""
    facts, totals = _Facts([], [], None), None
    if any(section.needs_totals for section in sections):
        detail = None if is_plain else FRESH
        totals = Task(worker.loop, worker.process.parent.ask(Topic.REPORT, detail, _PARENT_SECONDS))
    if any(section.needs_masters for section in sections):
        facts.reports = await worker.masters.full_reports(_PATIENCE_SECONDS)
        if facts.reports and len(facts.reports) == len(worker.router.topology.masters):
            facts.whole = facts.reports
    if totals is not None:
        facts.totals = msgspec.convert(await totals, Totals | None)
    return facts


def _server(worker: WorkerContext, facts: _Facts) -> Fields:
    return {
        "redis_version": worker.masters.known_version,
        "redis_mode": "standalone",
        "redisproxy_version": VERSION,
        "redisproxy_build": build_kind(),
        "os": f"{platform.system()} {platform.release()} {platform.machine()}",
        "arch_bits": 64,
        "process_id": os.getpid(),
        "tcp_port": split_address(worker.settings.addr)[1],
        "uptime_in_seconds": worker.process.uptime,
        "uptime_in_days": worker.process.uptime // 86400,
    }


def _clients(worker: WorkerContext, facts: _Facts) -> Fields:
    return {
        "connected_clients": worker.process.counters.total(Counter.CLIENTS),
        "maxclients": worker.settings.max_clients,
        "blocked_clients": worker.process.counters.total(Counter.BLOCKED),
        "pubsub_clients": worker.process.counters.total(Counter.SUBSCRIBERS),
    }


def _memory(worker: WorkerContext, facts: _Facts) -> Fields:
    return figures.memory(facts.reports)


def _persistence(worker: WorkerContext, facts: _Facts) -> Fields:
    return {
        "loading": int(not worker.router.ready),
        **combined(facts.reports, figures.PERSISTENCE),
        **combined(facts.whole, figures.PERSISTENCE_COUNTS),
    }


def _stats(worker: WorkerContext, facts: _Facts) -> Fields:
    fields: Fields = {
        "total_connections_received": worker.process.counters.total(Counter.ACCEPTED),
        "total_commands_processed": worker.process.counters.total(Counter.REQUESTS),
        "rejected_connections": worker.process.counters.total(Counter.REJECTED),
    }
    if facts.totals is not None:
        count, rate = facts.totals.counters.get, facts.totals.gauges.get
        fields |= {
            "instantaneous_ops_per_sec": round(rate("requests_per_second", 0)),
            "total_net_input_bytes": int(count("input_bytes", 0)),
            "total_net_output_bytes": int(count("output_bytes", 0)),
            "instantaneous_input_kbps": f"{rate('input_bytes_per_second', 0) / 1024:.2f}",
            "instantaneous_output_kbps": f"{rate('output_bytes_per_second', 0) / 1024:.2f}",
            "total_error_replies": int(count("error_replies", 0)),
        }
    fields |= combined(facts.whole, figures.STATS_COUNTS)
    return fields | combined(facts.reports, figures.STATS)


def _cpu(worker: WorkerContext, facts: _Facts) -> Fields:
    fields: Fields = {}
    if facts.totals is not None:
        fields["used_cpu_sys"] = f"{facts.totals.counters['cpu_system_seconds']:.6f}"
        fields["used_cpu_user"] = f"{facts.totals.counters['cpu_user_seconds']:.6f}"
    return fields | combined(facts.whole, figures.CPU_COUNTS)


def _commandstats(worker: WorkerContext, facts: _Facts) -> Fields:
    """The proxy does not note whether a command that failed had started, so none is `rejected`."""
    return {
        f"cmdstat_{name}": f"calls={calls},usec={usec},usec_per_call={usec / calls:.2f},"
        f"rejected_calls=0,failed_calls={errors}"
        for name, (calls, usec, errors) in sorted((facts.totals or Totals()).commands.items())
        if calls and name != INTERNAL.name
    }


def _errorstats(worker: WorkerContext, facts: _Facts) -> Fields:
    return {
        name: f"count={int(count)}"
        for name, count in sorted((facts.totals or Totals()).counters.items())
        if name.startswith(ERROR_PREFIX)
    }


def _replication(worker: WorkerContext, facts: _Facts) -> Fields:
    return {"role": "master", "connected_slaves": 0}


def _cluster(worker: WorkerContext, facts: _Facts) -> Fields:
    return {"cluster_enabled": 0}


def _worker(worker: WorkerContext, facts: _Facts) -> Fields:
    fields: Fields = {
        "workers": worker.settings.workers,
        "cross_group": worker.settings.cross_group,
        "cross_group_commands": worker.process.counters.total(Counter.CROSS_GROUP),
    }
    if worker.router.ready:
        topology = worker.router.topology
        fields |= {
            "layout": topology.layout,
            "table_version": topology.version,
            "masters": len(topology.masters),
            "masters_answering": len(facts.reports),
        }
    return fields


def _keyspace(worker: WorkerContext, facts: _Facts) -> Fields:
    totals: dict[int, Tally[str]] = {}
    for report in facts.reports:
        for database, counts in parse_keyspace(report).items():
            total = totals.setdefault(worker.router.layout.client_database(database), Tally())
            total.update(counts, ttl=counts["avg_ttl"] * counts["expires"])
    return {
        f"db{database}": f"keys={total['keys']},expires={total['expires']},"
        f"avg_ttl={total['ttl'] // max(total['expires'], 1)}"
        for database, total in sorted(totals.items())
    }


_SECTIONS = (
    _Section("Server", _server, needs_masters=True),  # for their version
    _Section("Clients", _clients),
    _Section("Memory", _memory, needs_masters=True),
    _Section("Persistence", _persistence, needs_masters=True),
    _Section("Stats", _stats, needs_masters=True, needs_totals=True),
    _Section("Replication", _replication),
    _Section("CPU", _cpu, needs_masters=True, needs_totals=True),
    _Section("Commandstats", _commandstats, needs_totals=True, is_default=False),
    _Section("Errorstats", _errorstats, needs_totals=True),
    _Section("Cluster", _cluster),
    _Section("Proxy", _worker, needs_masters=True),
    _Section("Keyspace", _keyspace, needs_masters=True),
)
