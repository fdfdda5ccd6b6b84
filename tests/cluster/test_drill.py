"""A short run of `make drill`."""

from tests.drill.report import report
from tests.drill.round import play_round


def test_a_short_drill_loses_nothing_but_last_writes(lab):
    played = play_round(lab, seed=1, faults=4)
    assert played.failures == []
    assert "| promote | 1 |" in report([played])
    assert len(played.losses) == 2
