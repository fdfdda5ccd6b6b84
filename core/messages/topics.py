"""What one process may ask another. The values are on the wire, so they never change."""

from enum import StrEnum


class Topic(StrEnum):
    # The config server asks a proxy.
    REPORT = "report"  # a worker asks its parent too
    HOT_KEYS = "hotkeys"
    SLOWLOG = "slowlog"  # a worker asks its parent too
    REACHES = "reaches"
    RUNS_SCRIPT = "runs script"  # passed on to the workers
    SIGNS = "signs"
    KNOWS_PINS = "knows pins"  # passed on to the workers
    KNOWS_PIECES = "knows pieces"  # passed on to the workers
    ADVICE = "advice"  # a worker tells its parent too
    ROLL_CALL = "roll call"  # nothing handles it, since null is answer enough
    TRIES_MIRROR = "tries mirror"
    DRAIN_MIRROR = "drain mirror"  # passed on to the workers
    SCRIPT = "script"
    FORGET_SCRIPTS = "forget scripts"  # passed on to the workers

    # A proxy asks the config server.
    LEASE = "lease"  # the answer says whether its leases are renewed
    ASK_PROXIES = "ask proxies"

    # A worker asks its parent.
    ASK_WORKERS = "ask workers"
    BUSY = "busy"
    STATS_ENTRY = "entry"
    STORE_SCRIPT = "shelve script"
    FIND_SCRIPT = "find script"
    FLUSH_SCRIPTS = "flush scripts"

    # The parent asks a worker.
    REPORT_NOW = "report now"
    LIST_CLIENTS = "list clients"
    KILL_CLIENTS = "kill clients"
    UNBLOCK_CLIENT = "unblock client"
    FIND_REDIRECT = "find redirect"
    INVALIDATE = "invalidate"
    START_MONITOR = "start monitor"
    NAME_RECEIVER = "reception"
    RETIRE = "retire"


def known_topic(name: str) -> Topic | None:
    """None for one that only another release has."""
    try:
        return Topic(name)
    except ValueError:
        return None
