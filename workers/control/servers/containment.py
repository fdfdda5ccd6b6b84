"""Whether one server's data is contained in another's, so that a sync would lose nothing. Pure."""

from collections.abc import Collection

from workers.control.servers.mark import Mark
from workers.control.servers.observation import PING_BYTES, Facts


def is_contained(copy: Facts, master: Facts) -> bool:
    """False means only that nothing shows it."""
    if copy.loading or master.loading:
        return False
    return not copy.keys or is_in_stream(copy, master) or _marks_show_it(copy, master)


def is_contained_elsewhere(copy: Facts, master: Facts, slots: Collection[int]) -> bool:
    """For the master of another group, which has these slots now.

    After a move by replication two groups share a history, but each has dropped a part of it.
    """
    return copy.mark is not None and is_in_stream(copy, master) and _is_within(copy.mark, slots)


def is_from_before_a_cut(address: str, copy: Facts, slots: Collection[int]) -> bool:
    """Whether it has a group's data without having been a member, and more slots than these."""
    if copy.mark is None or not copy.keys:
        return False
    stamp = copy.mark.stamp
    was_member = address == stamp.master or address in stamp.groups[stamp.master].members
    return not was_member and not _is_within(copy.mark, slots)


def is_in_stream(copy: Facts, master: Facts) -> bool:
    """By replication ids and offsets, which last as long as the processes do."""
    history, offset = copy.replid, copy.offset
    if copy.is_master and copy.offset - copy.former_offset <= PING_BYTES:  # no write of its own
        history, offset = copy.former_replid, copy.former_offset
    if history == master.replid:
        return True
    return history == master.former_replid and 0 <= offset <= master.former_offset + PING_BYTES


def _marks_show_it(copy: Facts, master: Facts) -> bool:
    if copy.mark is None or master.mark is None:
        return False
    has_unmarked_history = copy.took_writes and copy.replid != copy.mark.stamp.history
    return copy.mark.precedes(master.mark) and not has_unmarked_history


def _is_within(mark: Mark, slots: Collection[int]) -> bool:
    return set(slots).issuperset(mark.stamp.topology.slots_using(mark.stamp.master))
