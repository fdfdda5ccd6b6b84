"""What `check` looks for, and what to do about each. Pure."""

from collections.abc import Iterator

from console.health.facts import FAILOVER_SETTINGS, GROUP_SETTINGS, ClusterFacts, ServerFacts
from console.health.findings import Severity, rule
from console.units import size
from core.messages.advice import Kind
from core.protocol.address import is_loopback, split_address
from workers.control.state import Standing

CRITICAL, WARNING, NOTE = Severity.CRITICAL, Severity.WARNING, Severity.NOTE
_FULL = 0.85
_BACKLOG_SECONDS = 30
_HEAVY_KEYS, _HEAVY_RATE = 10_000, 1000  # below these, no pin burdens a master


@rule(
    CRITICAL,
    "A master does not answer",
    "Start it again. If it is lost and no failover comes, use `promote NEW as OLD --force`.",
)
def master_down(cluster: ClusterFacts) -> Iterator[str]:
    return (master.address for master in cluster.masters if not master.figures.up)


@rule(
    CRITICAL,
    "A master is loading its data, and serves nobody",
    "Wait for it. If it ends during every load, see its log; it may lack memory.",
)
def master_loading(cluster: ClusterFacts) -> Iterator[str]:
    for master in cluster.masters:
        if master.failed_loads:
            yield f"{master.address} has ended during {master.failed_loads} loads"
        elif master.loading:
            yield master.address


@rule(
    CRITICAL,
    "A server cannot save, so it refuses writes (MISCONF)",
    "See its log. Its disk may be full, or its folder not writable.",
)
def cannot_save(cluster: ClusterFacts) -> Iterator[str]:
    return (server.address for server in cluster.servers if server.cannot_save)


@rule(
    CRITICAL,
    "The config server has no safe step left",
    "It waits for you. `history` shows how this came about, and `group` who leads now.",
)
def trouble(cluster: ClusterFacts) -> Iterator[str]:
    return iter(cluster.troubles)


@rule(
    CRITICAL,
    "No proxy answers",
    "Start a proxy that has this config server in `cfg_servers`, and the same admin_password.",
)
def no_proxy(cluster: ClusterFacts) -> Iterator[str]:
    if all(proxy.table_version is None for proxy in cluster.proxies):
        yield f"{len(cluster.proxies)} registered, 0 answering"


@rule(
    WARNING,
    "A proxy may be serving by old routes",
    "Restart it or mend its link. If it is gone for good, `forget PROXY` lets changes go on.",
)
def stale_proxy(cluster: ClusterFacts) -> Iterator[str]:
    for proxy in cluster.proxies:
        if proxy.table_version is None:
            yield f"{proxy.address} is out of reach"
        elif proxy.table_version < cluster.table_version:
            yield f"{proxy.address} has version {proxy.table_version} of {cluster.table_version}"


@rule(
    WARNING,
    "A proxy uses the servers, but would not follow a migration or a failover",
    "Stop it, or restart it with this config server in `cfg_servers`.",
)
def unsteered_proxy(cluster: ClusterFacts) -> Iterator[str]:
    return iter(cluster.unsteered.proxies)


@rule(
    WARNING,
    "A master has no replica that could take over",
    "Start an empty server on another host, and say `replica add ADDR MASTER`.",
)
def no_replica(cluster: ClusterFacts) -> Iterator[str]:
    for group in cluster.groups:
        if not group.replicas:
            yield f"{group.master.address} has no replica"
        elif not any(replica.priority for replica in group.replicas):
            yield f"every replica of {group.master.address} has replica-priority 0"


@rule(
    WARNING,
    "A replica does not answer",
    "Start it again, or say `replica remove ADDR` and add another.",
)
def replica_down(cluster: ClusterFacts) -> Iterator[str]:
    for master, replica in cluster.pairs:
        if not replica.figures.up:
            yield f"{replica.address}, a replica of {master.address}"


@rule(
    WARNING,
    "A replica could not serve in its master's place",
    "Mend it, and it syncs afresh. Or say `replica remove ADDR` and add another.",
)
def replica_unfit(cluster: ClusterFacts) -> Iterator[str]:
    for _, replica in cluster.pairs:
        if replica.address in cluster.unfit:
            yield f"{replica.address} {cluster.unfit[replica.address]}"
        elif not replica.can_change_role:
            yield f"{replica.address} refuses REPLICAOF"


@rule(
    WARNING,
    "After a restart, a replica could sync from a master that has lost its data",
    "Start it with a configuration file of its own, in a folder that it may write.",
)
def guard_not_saved(cluster: ClusterFacts) -> Iterator[str]:
    for _, replica in cluster.pairs:
        if cause := cluster.unsaved.get(replica.address):
            yield f"{replica.address} refuses CONFIG REWRITE: {cause}"


@rule(
    WARNING,
    "A master refuses the config server's mark",
    "With NOREPLICAS clients cannot write either: give it replicas. Otherwise let it run EVAL.",
)
def unmarked(cluster: ClusterFacts) -> Iterator[str]:
    for master in cluster.masters:
        if master.address in cluster.unmarked and not master.cannot_save:
            yield f"{master.address}: {cluster.unmarked[master.address]}"


@rule(
    WARNING,
    "Data was saved before a server was overwritten",
    "It may hold writes that the cluster lacks. Take what you need, then move or delete the file.",
)
def rescued_data(cluster: ClusterFacts) -> Iterator[str]:
    return iter(cluster.rescue_files)


@rule(
    WARNING,
    "A replica lags, so it cannot take over",
    "A first sync ends by itself. Otherwise look at its log, its load and its link to the master.",
)
def replica_lag(cluster: ClusterFacts) -> Iterator[str]:
    for master, replica in cluster.pairs:
        figures = replica.figures
        is_fit = replica.address not in cluster.unfit
        if figures.up and is_fit and not Standing(figures.state).is_current:
            gap = f" by {size(figures.lag_bytes)}" if figures.lag_bytes else ""
            yield f"{replica.address} is behind {master.address}{gap}"


@rule(
    WARNING,
    "A master and its replica share a host",
    "Losing the host loses both. Add a replica elsewhere with `replica add`, then remove this one.",
)
def same_host(cluster: ClusterFacts) -> Iterator[str]:
    for master, replica in cluster.pairs:
        if _host(master) == _host(replica):
            yield f"{master.address} and {replica.address}"


@rule(
    WARNING,
    "A whole group is in one zone",
    "Losing the zone loses the group. Add a replica in another zone with `replica add`.",
)
def same_zone(cluster: ClusterFacts) -> Iterator[str]:
    for group in cluster.groups:
        zone = group.master.figures.zone
        if zone and {replica.figures.zone for replica in group.replicas} == {zone}:
            yield f"{group.master.address} and its replicas are in {zone}"


@rule(
    WARNING,
    "Masters differ in their settings",
    "Keys fare differently by slot. Align them with CONFIG SET, and in the servers' files.",
)
def settings_differ(cluster: ClusterFacts) -> Iterator[str]:
    for name in GROUP_SETTINGS:
        holders: dict[str, list[str]] = {}
        for master in cluster.masters:
            if name in master.settings:
                holders.setdefault(master.settings[name], []).append(master.address)
        if len(holders) > 1:
            values = (f"{value!r} on {', '.join(names)}" for value, names in holders.items())
            yield f"{name} is {'; '.join(values)}"


@rule(
    WARNING,
    "A failover would change a group's settings",
    "Give the replica its master's values with CONFIG SET, and in its file.",
)
def replica_settings(cluster: ClusterFacts) -> Iterator[str]:
    for master, replica in cluster.pairs:
        for name in FAILOVER_SETTINGS:
            ours, theirs = master.settings.get(name), replica.settings.get(name)
            if None not in (ours, theirs) and ours != theirs:
                yield f"{name} is {ours!r} on {master.address}, {theirs!r} on {replica.address}"


@rule(
    WARNING,
    "A server is running out of memory",
    "Raise maxmemory, or move slots away with `migrate` or `rebalance NEW_ADDR`.",
)
def memory(cluster: ClusterFacts) -> Iterator[str]:
    return (text for s in cluster.servers if not _is_cache(s) and (text := _fullness(s)))


@rule(
    WARNING,
    "Keys are where no client can reach them",
    "If something writes past the proxies, stop that, and MIGRATE the keys to their place."
    " If `history` says that the server restarted with data from before a move, delete them.",
)
def misplaced_keys(cluster: ClusterFacts) -> Iterator[str]:
    for master in cluster.masters:
        for stray in master.strays[:1]:
            home = cluster.layout.database(stray.slot, stray.database)
            yield (
                f"{master.address}: {len(master.strays)} of {master.sampled} sampled keys, such as"
                f' "{stray.key}" in database {stray.database},'
                f" which belongs in database {home} of {stray.owner}"
            )


@rule(
    WARNING,
    "A script uses keys that it does not declare, where clients may not find them",
    "Add the pin, or mend the script. `undeclared_keys: refuse` makes this an error.",
)
def undeclared_keys(cluster: ClusterFacts) -> Iterator[str]:
    return iter(cluster.advice_on(Kind.STRAY_KEY))


@rule(
    WARNING,
    "A function may put keys where clients do not find them, and nothing would notice",
    "Load its library again through a proxy, with each `redis.register_function` written out.",
)
def unguarded_function(cluster: ClusterFacts) -> Iterator[str]:
    return iter(cluster.advice_on(Kind.UNGUARDED))


@rule(
    WARNING,
    "Clients use several databases, which are all the same one in db-per-slot",
    "They see and overwrite each other's keys. Move to a cluster with the layout flat.",
)
def shared_databases(cluster: ClusterFacts) -> Iterator[str]:
    if len(numbers := cluster.advice_on(Kind.DATABASE)) > 1:
        yield f"databases {', '.join(sorted(numbers, key=int))}"


@rule(
    WARNING,
    "A pin has more than one group's share, and cannot be split",
    "Give its slot a master of its own with `migrate`, or pin fewer prefixes.",
)
def heavy_pin(cluster: ClusterFacts) -> Iterator[str]:
    groups, keys = len(cluster.groups), sum(master.figures.keys for master in cluster.masters)
    for pin in cluster.pins if groups > 1 else ():
        if pin.keys > max(keys / groups, _HEAVY_KEYS):
            yield f"{pin.name} has about {pin.keys} of {keys} keys"
        if pin.requests_per_second > max(cluster.requests_per_second / groups, _HEAVY_RATE):
            rates = f"{pin.requests_per_second:.0f} of {cluster.requests_per_second:.0f}"
            yield f"{pin.name} gets {rates} requests a second"


@rule(
    NOTE,
    "Commands have used keys of several groups, which a pin would keep together",
    "Add the pin if those commands fail or must be atomic. Its keys then share one master.",
)
def suggested_pin(cluster: ClusterFacts) -> Iterator[str]:
    return iter(cluster.advice_on(Kind.PIN))


@rule(
    WARNING,
    "LRU or LFU eviction is slow in the db-per-slot layout",
    "Each eviction samples every database. Use allkeys-random, or the flat layout for a cache.",
)
def lru_eviction(cluster: ClusterFacts) -> Iterator[str]:
    for server in () if cluster.layout.has_client_databases else cluster.servers:
        if (policy := server.settings.get("maxmemory-policy", "")).endswith(("lru", "lfu")):
            yield f"{server.address} has maxmemory-policy {policy}"


@rule(
    WARNING,
    "A replication backlog is too small for the write rate",
    "A short break in the link would force a full sync. Raise repl-backlog-size in the group.",
)
def small_backlog(cluster: ClusterFacts) -> Iterator[str]:
    for group in cluster.groups:
        backlog = int(group.master.settings.get("repl-backlog-size", 0))
        rate = group.master.written_per_second
        if group.replicas and 0 < backlog < rate * _BACKLOG_SECONDS:
            yield (
                f"{group.master.address}: {size(backlog)} last {backlog / rate:.1f} s at"
                f" {size(rate)}/s; {_BACKLOG_SECONDS} s need {size(rate * _BACKLOG_SECONDS)}"
            )


@rule(
    WARNING,
    "A migration is stuck",
    "It goes on once the cause is gone. `migrate cancel` moves everything back.",
)
def migration_stuck(cluster: ClusterFacts) -> Iterator[str]:
    return filter(None, [cluster.migration_problem])


@rule(NOTE, "A migration is paused", "Say `migrate resume` or `migrate cancel`.")
def migration_paused(cluster: ClusterFacts) -> Iterator[str]:
    if cluster.migration_paused:
        yield "requests cost more, or servers hold surplus keys, until it ends"


@rule(NOTE, "A cache is full, and evicts keys", "If its hit rate is too low, give it more memory.")
def cache_full(cluster: ClusterFacts) -> Iterator[str]:
    return (text for s in cluster.masters if _is_cache(s) and (text := _fullness(s)))


@rule(NOTE, "Failover is off", "Set redis_down_time, unless something else replaces lost masters.")
def failover_off(cluster: ClusterFacts) -> Iterator[str]:
    if not cluster.fails_over:
        yield "redis_down_time is 0"


@rule(NOTE, "Releases are mixed", "Finish the upgrade.")
def mixed_releases(cluster: ClusterFacts) -> Iterator[str]:
    for proxy in cluster.proxies:
        if proxy.release not in ("", cluster.release):
            yield f"proxy {proxy.address} runs {proxy.release}, the config server {cluster.release}"
    if len(versions := {server.figures.version for server in cluster.servers} - {""}) > 1:
        yield f"servers run {', '.join(sorted(versions))}"


@rule(
    NOTE,
    "Not everything could be checked",
    "Let the config server run CONFIG GET, SCAN and CLIENT LIST.",
)
def unchecked(cluster: ClusterFacts) -> Iterator[str]:
    yield from (f"{s.address} did not show {what}" for s in cluster.servers for what in s.unread)
    yield from cluster.unsteered.unlisted


def _host(server: ServerFacts) -> str:
    host, _ = split_address(server.address)
    return "localhost" if is_loopback(host) else host


def _is_cache(server: ServerFacts) -> bool:
    """Being full is its normal state."""
    policy = server.settings.get("maxmemory-policy", "")
    return policy.startswith("allkeys") and server.figures.max_memory > 0


def _fullness(server: ServerFacts) -> str:
    figures = server.figures
    limit = figures.max_memory or figures.system_memory
    if not (figures.up and limit and figures.memory >= _FULL * limit):
        return ""
    return f"{server.address} uses {size(figures.memory)} of {size(limit)}"
