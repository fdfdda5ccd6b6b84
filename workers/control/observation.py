"""What a probe learns about a server."""

from dataclasses import dataclass

from core.address import join_address
from core.resp import attached_replicas

BEHIND_SECONDS = 2.0  # a replica that lacks older writes than these is not in sync
CAUGHT_UP_SECONDS = 0.5  # and it is not again until it lacks none older than these
_EMPTY_AOF_BYTES = 200


@dataclass(frozen=True)
class Facts:
    run_id: str
    replid: str
    offset: int = 0
    following: str = ""  # empty for a master
    link_up: bool = False
    link_down_for: int = -1  # seconds; -1 if the link has never been up
    priority: int = 100
    loading: bool = False
    replicas: tuple[str, ...] = ()  # that are attached to it
    has_data: bool = True
    logs_writes: bool = False
    version: str = ""

    @property
    def is_master(self) -> bool:
        return not self.following


@dataclass(frozen=True)
class Observation:
    facts: Facts | None = None  # None unless its latest probe was answered in full
    failing_for: float = 0.0  # seconds since the first probe that got no sign of life
    excused: bool = False  # a move of keys may be what keeps it silent
    earlier_offset: int = 0  # that it had BEHIND_SECONDS ago
    recent_offset: int = 0  # that it had CAUGHT_UP_SECONDS ago


def read_facts(info: dict[str, str]) -> Facts:
    """From the fields of INFO."""
    following = ""
    if info["role"] != "master":
        following = join_address(info["master_host"], int(info["master_port"]))
    # Keys that have expired since the start also show that it did not start empty.
    traces = ("expired_keys", "rdb_last_load_keys_expired")
    return Facts(
        run_id=info["run_id"],
        replid=info["master_replid"],
        offset=int(info.get("slave_repl_offset", info["master_repl_offset"])),
        following=following,
        link_up=info.get("master_link_status") == "up",
        link_down_for=int(info.get("master_link_down_since_seconds", -1)),
        priority=int(info.get("slave_priority", 100)),
        loading=info.get("loading") == "1",
        replicas=attached_replicas(info),
        has_data=any(name[:2] == "db" and name[2:].isdigit() for name in info)
        or any(int(info.get(name, 0)) for name in traces)
        or int(info.get("aof_current_size", 0)) > _EMPTY_AOF_BYTES,
        logs_writes=info.get("aof_enabled") == "1",
        version=info.get("valkey_version", info["redis_version"]),
    )
