"""What a probe learns about a server."""

import math
from dataclasses import dataclass

from core.protocol.address import join_address
from core.protocol.resp import attached_replicas, keyspace_totals
from workers.control.servers.mark import Mark

BEHIND_SECONDS = 2.0  # a replica that lacks older writes than these is not in sync
CAUGHT_UP_SECONDS = 0.5  # and it is not again until it lacks none older than these
PING_BYTES = 14  # what an idle master sends its replicas now and then; every write is longer
DEFAULT_BUSY_SECONDS = 5.0  # Redis' own busy-reply-threshold
_EMPTY_AOF_BYTES = 200


@dataclass(frozen=True)
class Facts:
    run_id: str
    replid: str
    offset: int = 0
    former_replid: str = ""  # the history that it had before this one
    former_offset: int = -1  # and how far it had got there
    following: str = ""  # empty for a master
    link_up: bool = False
    link_down_for: int = -1  # seconds; -1 if the link has never been up
    priority: int = 100
    loading: bool = False
    replicas: tuple[str, ...] = ()  # that are attached to it
    keys: int = 1  # and libraries of functions
    expiring_keys: int = 0
    highest_database: int = 0  # that has keys
    has_data: bool = True  # or had, since it started
    changes: int = 0  # since its last snapshot
    logs_writes: bool = False
    is_valkey: bool = False
    version: str = ""
    dropped_commands: int = 0  # of its master's, which failed here
    # INFO alone does not tell the rest.
    mark: Mark | None = None
    databases: int = 2**31
    can_change_role: bool = True
    cannot_save: bool = False  # so it refuses writes
    took_writes: bool = False  # since it started
    users: tuple[str, ...] | None = None  # None if it does not say
    login: str = ""  # the user as which it logs in to its master
    settings_saves: int = 0  # each may have put its users on disk
    busy_after: float = DEFAULT_BUSY_SECONDS  # for so long a script keeps it from saying BUSY

    @property
    def is_master(self) -> bool:
        return not self.following


@dataclass(frozen=True)
class Observation:
    facts: Facts | None = None  # None unless its latest probe was answered in full
    failing_for: float = 0.0  # seconds since the first probe that got no sign of life
    is_silent: bool = False  # it lets probes time out, where a dead process would refuse them
    excused: bool = False  # a move of keys may be what keeps it silent
    earlier_offset: int = 0  # that it had BEHIND_SECONDS ago
    recent_offset: int = 0  # that it had CAUGHT_UP_SECONDS ago
    unable_for: float = 0.0  # seconds in which it was silent, loading or unable to save
    loads: int = 0  # that it has begun in that time
    unwritten_for: float = math.inf  # seconds since its offset last grew by more than a ping

    @property
    def down_for(self) -> float:
        return max(self.failing_for, self.unable_for)


def read_facts(info: dict[str, str]) -> Facts:
    """From the fields of INFO."""
    following = ""
    if info["role"] != "master":
        following = join_address(info["master_host"], int(info["master_port"]))
    keys, expiring_keys, highest_database = keyspace_totals(info)
    keys += int(info.get("number_of_libraries", 0))
    # Keys that have expired since the start also show that it did not start empty.
    traces = ("expired_keys", "rdb_last_load_keys_expired")
    return Facts(
        run_id=info["run_id"],
        replid=info["master_replid"],
        offset=int(info.get("slave_repl_offset", info["master_repl_offset"])),
        former_replid=info["master_replid2"],
        former_offset=int(info["second_repl_offset"]) - 1,
        following=following,
        link_up=info.get("master_link_status") == "up",
        link_down_for=int(info.get("master_link_down_since_seconds", -1)),
        priority=int(info.get("slave_priority", 100)),
        loading=info.get("loading") == "1",
        replicas=attached_replicas(info),
        keys=keys,
        expiring_keys=expiring_keys,
        highest_database=highest_database,
        has_data=keys > 0
        or any(int(info.get(name, 0)) for name in traces)
        or int(info.get("aof_current_size", 0)) > _EMPTY_AOF_BYTES,
        changes=int(info.get("rdb_changes_since_last_save", 0)),
        logs_writes=info.get("aof_enabled") == "1",
        is_valkey="valkey_version" in info,
        version=info.get("valkey_version", info["redis_version"]),
        dropped_commands=int(info.get("unexpected_error_replies", 0)),
    )
