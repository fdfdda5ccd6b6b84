"""The stored state. The sample is what format 1 looks like, and must stay readable."""

import asyncio
from pathlib import Path

import pytest

from core.cluster.topology import assigned
from core.cluster.transfers import Transfer, under_way
from workers.control.state import Standing, decode_state
from workers.control.stores.file import StateFile

SAMPLE = (Path(__file__).parent / "state-format-1.json").read_bytes()
SOURCE, TARGET, REPLICA = (f"10.0.0.{number}:9001" for number in (1, 2, 3))


@pytest.fixture
def state():
    return decode_state(SAMPLE)


def test_format_1_is_read(state):
    assert (state.term, state.topology.version, state.groups_vers) == (3, 7, ("135",))
    assert under_way(state.topology.ranges) == [Transfer(SOURCE, TARGET, list(range(100)))]
    assert (state.job.rate, state.job.paused, state.job.cancelled) == (500, True, False)
    assert state.groups[SOURCE].members == {REPLICA: Standing.SYNCED}
    assert state.proxies == ("10.0.0.5:9601",)
    assert state.history[0].who == "ann@127.0.0.1"


def test_the_file_gives_back_what_was_written(state, tmp_path):
    file = StateFile(tmp_path / "state.json")
    assert file.read() is None
    asyncio.run(file.write(state))
    assert file.read() == state


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "damaged"),
        (SAMPLE[:-20], "damaged"),
        (b'{"format": 1}', "damaged"),
        (SAMPLE.replace(b'"last": 99', b'"last": 98', 1), "damaged: gap"),
        (b'{"format": 4}', "has format 4"),
    ],
    ids=["empty", "cut off", "incomplete", "a slot is missing", "newer"],
)
def test_a_state_that_is_not_understood_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        decode_state(data)


def test_the_version_rises_only_with_what_proxies_are_told(state):
    noted = state.noting("ann", "test", "text").completed(state, pin_run_ids=True)
    assert (noted.revision, noted.topology.version) == (13, 7)
    moved = state.with_ranges(assigned(state.topology.ranges, range(100), TARGET))
    assert moved.completed(state, pin_run_ids=True).topology.version == 8


def test_a_new_master_takes_the_old_ones_place_in_the_job(state):
    renamed = state.renaming(SOURCE, REPLICA)
    assert under_way(renamed.topology.ranges)[0].source == REPLICA
    assert {span.master for span in renamed.job.origin + renamed.job.goal} == {REPLICA, TARGET}


def test_the_history_keeps_the_latest_events(state):
    for number in range(2100):
        state = state.noting("ann", "test", str(number))
    assert [event.text for event in state.history] == [str(n) for n in range(100, 2100)]
