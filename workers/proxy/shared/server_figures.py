"""The masters' INFO fields, combined as if the masters were one server."""

from collections.abc import Callable

Reports = list[dict[str, str]]
Fields = dict[str, object]
_Rule = Callable[[list[str]], object]


def _sum(values: list[str]) -> int:
    return sum(map(int, values))


def _highest(values: list[str]) -> int:
    return max(map(int, values))


def _lowest(values: list[str]) -> int:
    return min(map(int, values))


def _seconds(values: list[str]) -> str:
    return f"{sum(map(float, values)):.6f}"


def _worst(values: list[str]) -> str:
    return min(values, key="ok".__eq__)


def _limit(values: list[str]) -> int:
    return 0 if "0" in values else _sum(values)


def _rules(*rows: tuple[_Rule, str]) -> dict[str, _Rule]:
    return {name: rule for rule, names in rows for name in names.split()}


_SIZES = _rules(
    (_sum, "used_memory used_memory_rss used_memory_peak used_memory_lua used_memory_scripts"),
    (_limit, "maxmemory"),
)
_MEMORY = _rules(
    (_sum, "used_memory_overhead used_memory_startup used_memory_dataset"),
    (_sum, "allocator_allocated allocator_active allocator_resident"),
    (_sum, "allocator_frag_bytes allocator_rss_bytes mem_fragmentation_bytes"),
    (_sum, "mem_not_counted_for_evict mem_replication_backlog mem_aof_buffer"),
    (_sum, "mem_clients_slaves mem_clients_normal lazyfree_pending_objects"),
    (_highest, "active_defrag_running"),
)
# The data is only as safe as on the master that keeps it worst.
PERSISTENCE = _rules(
    (_sum, "rdb_changes_since_last_save rdb_last_cow_size"),
    (_lowest, "rdb_last_save_time aof_enabled"),
    (_worst, "rdb_last_bgsave_status aof_last_bgrewrite_status aof_last_write_status"),
    (_highest, "rdb_bgsave_in_progress rdb_last_bgsave_time_sec rdb_current_bgsave_time_sec"),
    (_highest, "aof_rewrite_in_progress aof_rewrite_scheduled"),
    (_highest, "aof_last_rewrite_time_sec aof_current_rewrite_time_sec"),
    (_sum, "aof_last_cow_size aof_current_size aof_base_size aof_buffer_length"),
)
PERSISTENCE_COUNTS = _rules((_sum, "rdb_saves aof_rewrites aof_delayed_fsync"))
STATS = _rules((_highest, "latest_fork_usec"))
STATS_COUNTS = _rules(
    (_sum, "expired_keys expired_time_cap_reached_count evicted_keys"),
    (_sum, "keyspace_hits keyspace_misses total_forks"),
    (_sum, "active_defrag_hits active_defrag_misses"),
    (_sum, "active_defrag_key_hits active_defrag_key_misses"),
)
CPU_COUNTS = _rules((_seconds, "used_cpu_sys_children used_cpu_user_children"))


def combined(reports: Reports, rules: dict[str, _Rule]) -> Fields:
    """Without the fields that no report has."""
    found = {name: [report[name] for report in reports if name in report] for name in rules}
    return {name: rules[name](values) for name, values in found.items() if values}


def memory(reports: Reports) -> Fields:
    fields: Fields = {}
    sizes = {name: int(str(size)) for name, size in combined(reports, _SIZES).items()}
    for name, size in sizes.items():
        fields |= {name: size, f"{name}_human": _human(size)}
    # Those who ask want to know whether keys can vanish, so one evicting master decides.
    policies = [report.get("maxmemory_policy", "noeviction") for report in reports]
    fields["maxmemory_policy"] = min(policies, key="noeviction".__eq__, default="noeviction")
    if sizes.get("used_memory") and "used_memory_rss" in sizes:
        fields["mem_fragmentation_ratio"] = f"{sizes['used_memory_rss'] / sizes['used_memory']:.2f}"
    return fields | combined(reports, _MEMORY)


def _human(size: int) -> str:
    for power, unit in ((4, "T"), (3, "G"), (2, "M"), (1, "K")):
        if size >= 1024**power:
            return f"{size / 1024**power:.2f}{unit}"
    return f"{size}B"
