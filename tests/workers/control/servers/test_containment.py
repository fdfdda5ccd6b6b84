"""The proofs that a sync would lose nothing, so that no rescue file is needed."""

import pytest

from tests.workers.control.cases import live, mark, restarted
from workers.control.servers.containment import (
    is_contained,
    is_contained_elsewhere,
    is_from_before_a_cut,
)
from workers.control.servers.mark import Mark
from workers.control.servers.observation import Facts

# It took over at offset 1000, when the counter of the old history was 5.
SUCCESSOR = Facts(
    "successor",
    "next",
    offset=9000,
    former_replid="history",
    former_offset=1000,
    mark=Mark(mark(0, version=2, history="next").stamp, {"history": 5, "next": 9}),
)
PROVEN = {
    "empty": Facts("r", "other", keys=0),
    "in the present history": live(replid="next", offset=5000),
    "in the former history": live(offset=1000),
    "detached with no write": Facts("r", "own", 900, former_replid="history", former_offset=900),
    "an earlier mark": restarted(4),
}
UNPROVEN = {
    "beyond the fork": live(offset=1100),
    "another history": live(replid="other"),
    "detached and written to": Facts("r", "own", 950, former_replid="history", former_offset=900),
    "an equal mark": restarted(5),
    "a later mark": restarted(6),
    "a mark of another history": restarted(0, mark=mark(1, history="other")),
    "written to since its restart": restarted(4, took_writes=True),
    "still loading": Facts("r", "other", keys=0, loading=True),
}


@pytest.mark.parametrize("case", PROVEN)
def test_a_copy_is_shown_to_be_in_its_master(case):
    assert is_contained(PROVEN[case], SUCCESSOR)


@pytest.mark.parametrize("case", UNPROVEN)
def test_a_copy_may_hold_more_than_its_master(case):
    assert not is_contained(UNPROVEN[case], SUCCESSOR)


def test_another_group_has_a_copy_only_while_it_has_all_of_its_slots():
    copy = live(offset=1000, mark=mark(5))
    assert is_contained_elsewhere(copy, SUCCESSOR, range(1024))
    assert not is_contained_elsewhere(copy, SUCCESSOR, range(512))
    assert not is_contained_elsewhere(live(offset=1000), SUCCESSOR, range(1024))


def test_a_copy_that_was_no_member_is_not_in_a_group_that_has_given_slots_away():
    copy = live(mark=mark(5))
    assert is_from_before_a_cut("a replica of the target", copy, range(512))
    assert not is_from_before_a_cut("a replica of the target", copy, range(1024))
    assert not is_from_before_a_cut("a", copy, range(512))
