"""Gives each write that could not be read back its excuse, or fails it."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.drill.blocks import block_of
from tests.drill.ledger import LOST_ENTRY, entries

LAST_MOMENT = 1.0  # seconds of writes that a crash of their master may lose


class Window(NamedTuple):
    """The writes that one fault may cost."""

    start: float
    end: float  # when the fault was complete
    blocks: frozenset  # of the group that it hit, with those on their way from or to it
    moved: frozenset = frozenset()  # keys whose arrival was cut from every AOF of the group

    def covers(self, key, write):
        if block_of(key) not in self.blocks or write.sent_at > self.end:
            return False
        return write.acknowledged_at >= self.start or key in self.moved


@dataclass
class Outcome:
    """Of one event."""

    kind: str
    began: float
    migrating: bool = False  # slots, or the keys of a pin
    repinning: bool = False
    outage: float | None = None  # if the cluster never recovered
    errors: int = 0
    crashes: list = field(default_factory=list)  # a Window for each
    partition: Window | None = None  # no other write may need this event's rescue files
    in_window: int = 0
    rescued: int = 0
    oldest_loss: float = 0.0  # seconds before its crash, but for moved keys


def audit(anomalies, outcomes, rescues):
    """Counts the excused writes in `outcomes`. Returns how many are not, and the failures."""
    unexcused, overdue = defaultdict(list), defaultdict(list)
    for anomaly in anomalies:
        noticed_in = _event_at(outcomes, anomaly.at)
        left = []
        for write in anomaly.writes:
            if event := _rescued_in(anomaly, write, outcomes, rescues):
                event.rescued += 1
                if event.partition and not event.partition.covers(anomaly.key, write):
                    overdue[outcomes.index(event)].append(write)
            elif not _count_if_in_window(anomaly, write, outcomes):
                left.append(write)
        if left or not anomaly.writes:
            unexcused[outcomes.index(noticed_in), anomaly.kind].append((anomaly, left))
    failures = [_describe(n, outcomes[n], found) for (n, _), found in sorted(unexcused.items())]
    failures += [_describe_overdue(n, outcomes[n], writes) for n, writes in sorted(overdue.items())]
    return sum(len(left) for found in unexcused.values() for _, left in found), failures


def _event_at(outcomes, moment):
    return next((one for one in reversed(outcomes) if one.began <= moment), outcomes[0])


def _rescued_in(anomaly, write, outcomes, rescues):
    for rescue in rescues:
        event = _event_at(outcomes, rescue.saved_at)
        # In a later event's file a counter may have reached the same value by other increments.
        if rescue.saved_at < write.sent_at or event.began > anomaly.at:
            continue
        if anomaly.key in rescue.values and _shows(rescue.values[anomaly.key], anomaly, write):
            return event
    return None


def _shows(value, anomaly, write):
    """Whether a key has this value by that write, or by one that came after it."""
    if anomaly.kind == LOST_ENTRY:
        return write.value in entries(value)
    if isinstance(write.value, int):
        return int(value or 0) >= write.value
    later = anomaly.writes[anomaly.writes.index(write) :]
    # An absent key proves too little to stand for a deletion that may never have run.
    return value in [one.value for one in later] or (value is not None and value in anomaly.doubts)


def _count_if_in_window(anomaly, write, outcomes):
    for event in outcomes:
        for window in event.crashes:
            if anomaly.at > event.began and window.covers(anomaly.key, write):
                event.in_window += 1
                if anomaly.key not in window.moved:
                    event.oldest_loss = max(event.oldest_loss, window.end - write.acknowledged_at)
                return True
    return False


def _describe(number, event, found):
    anomaly, _ = found[0]
    times = [write.acknowledged_at - event.began for _, left in found for write in left]
    writes = f", {len(times)} writes of {min(times):+.2f} to {max(times):+.2f} s" if times else ""
    return (
        f"event {number + 1}, {event.kind}: {anomaly.kind} in {len(found)} keys{writes}. At"
        f" {anomaly.at - event.began:+.2f} s {anomaly.key} (block {block_of(anomaly.key)})"
        f" was {anomaly.found!r}, not {anomaly.expected!r}"
    )


def _describe_overdue(number, event, writes):
    times = [write.sent_at - event.partition.start - LAST_MOMENT for write in writes]
    return (
        f"event {number + 1}, {event.kind}: {len(writes)} writes are in a rescue file, but beyond"
        f" a partition's bound. They were sent {min(times):.2f} to {max(times):.2f} s after the cut"
    )
