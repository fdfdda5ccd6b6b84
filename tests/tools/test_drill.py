"""Short runs of `make drill`."""

import pytest

from tests.drill.report import report
from tests.drill.round import play_round

pytestmark = pytest.mark.slow


def test_single_faults_lose_nothing_but_last_writes(lab):
    played = play_round(lab, seed=6, faults=3, only=["master restarted"])
    assert played.failures == []
    assert "| promote | 1 |" in report([played])


def test_a_fault_hits_a_change_of_pins(lab):
    played = play_round(lab, seed=16, faults=1, only=["master restarted"])
    assert played.failures == []
    assert played.outcomes[0].repinning


def test_a_power_cut_loses_nothing_but_the_tails_that_were_cut(lab):
    played = play_round(lab, seed=0, faults=1, only=["power cut, tails lost"])
    assert played.failures == []


def test_faults_at_the_cut_of_a_move_by_replication_lose_nothing(lab):
    played = play_round(lab, seed=18, faults=1, only=["faults in a copy's cut"])
    assert (played.failures, played.copies) == ([], 1)


def test_a_partition_loses_nothing(lab):
    played = play_round(lab, seed=2, faults=1, only=["host cut off"])
    assert played.failures == []
    assert played.outcomes[0].in_window == 0
