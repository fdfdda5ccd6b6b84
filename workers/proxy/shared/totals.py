"""What INFO shows of the statistics that the proxy's master keeps."""

import resource
from typing import NamedTuple

import msgspec

FRESH = "fresh"  # asks for the totals as of now, and with the commands
ERROR_PREFIX = "errorstat_"  # of the counter for each error code


class CommandTotal(NamedTuple):
    calls: int
    microseconds: int
    errors: int


class Totals(msgspec.Struct):
    counters: dict[str, float] = {}  # the sums of `Entry.counters` since the proxy's start
    gauges: dict[str, float] = {}  # the sums of `Entry.gauges` over the present workers
    commands: dict[str, CommandTotal] = {}


def cpu_times() -> dict[str, float]:
    """This process's, as counters."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return {"cpu_system_seconds": usage.ru_stime, "cpu_user_seconds": usage.ru_utime}
