"""The drill's audit must excuse no more than it says."""

import shutil
import time
from types import SimpleNamespace

import pytest

from tests.drill.audit import Outcome, Window, audit
from tests.drill.blocks import PIN_BLOCK, PINNED, block_of, key_in_each_block, with_pinned_blocks
from tests.drill.disks import Tail
from tests.drill.ledger import LOST_ENTRY, Ledger
from tests.drill.rescue import Rescue, read_rescues
from tests.support.checker import Anomaly, Write
from tests.support.cluster import Cluster

KEY, ELSEWHERE, *_ = key_in_each_block("key")
CRASH = Window(start=9, end=10, blocks=frozenset([block_of(KEY)]))


def lost(*writes, key=KEY, kind="lost write", at=12):
    """Each write is a value and a time."""
    writes = tuple(Write(value, time, time) for value, time in writes)
    return Anomaly(kind, key, "expected", "found", at, 0, writes)


def counts(anomaly, rescues=(), **event):
    """In a window, rescued, and neither."""
    outcomes = [Outcome("fault", began=10, **event), Outcome("next", began=20)]
    unexcused, failures = audit([anomaly], outcomes, rescues)
    assert bool(failures) == bool(unexcused)
    return outcomes[0].in_window, sum(outcome.rescued for outcome in outcomes), unexcused


def test_a_crash_excuses_only_the_last_writes_of_its_own_group():
    assert counts(lost((1, 8.9), (2, 9.5), (3, 10.1)), crashes=[CRASH]) == (1, 0, 2)
    assert counts(lost((1, 9.5), key=ELSEWHERE), crashes=[CRASH]) == (0, 0, 1)
    assert counts(lost((1, 9.5), at=9.9), crashes=[CRASH]) == (0, 0, 1)


@pytest.mark.parametrize(
    ("pin", "by_own_slot", "by_pins_slot"),
    [(None, 1, 0), ("adding", 1, 1), ("pinned", 0, 1), ("removing", 1, 1)],
)
def test_a_key_of_the_pin_is_excused_only_where_it_may_be(pin, by_own_slot, by_pins_slot):
    own = PIN_BLOCK ^ 1
    anomaly = lost((1, 9.5), key=key_in_each_block(PINNED)[own])
    for block, excused in ((own, by_own_slot), (PIN_BLOCK, by_pins_slot), (PIN_BLOCK ^ 2, 0)):
        crash = CRASH._replace(blocks=with_pinned_blocks({block}, pin))
        assert counts(anomaly, crashes=[crash]) == (excused, 0, 1 - excused)


def test_an_old_key_is_excused_only_if_its_move_was_cut_off():
    assert counts(lost((1, 2)), crashes=[CRASH._replace(moved={KEY})]) == (1, 0, 0)
    assert counts(lost((1, 2)), crashes=[CRASH._replace(moved={"other"})]) == (0, 0, 1)


def test_nothing_excuses_a_doubled_write():
    _, failures = audit([lost(kind="doubled write")], [Outcome("fault", 10, crashes=[CRASH])], [])
    assert "doubled write" in failures[0]


@pytest.mark.parametrize(
    ("kind", "values", "stored"),
    [
        ("lost write", (1, 2, 3), b"2"),
        ("stale read", (None, b"a", b"b"), b"a"),
        (LOST_ENTRY, (b"1", b"2", b"3"), b"0 1 2 33 "),
    ],
)
def test_a_rescue_file_excuses_only_the_writes_that_it_has(kind, values, stored):
    anomaly = lost(*zip(values, (5, 6, 7), strict=True), kind=kind)
    assert counts(anomaly, [Rescue(11, {KEY: stored})]) == (0, 2, 1)
    for useless in (Rescue(11, {}), Rescue(4, {KEY: stored}), Rescue(21, {KEY: stored})):
        assert counts(anomaly, [useless]) == (0, 0, 3)


def test_a_proxy_that_is_cut_off_must_stop_writing_in_time():
    anomaly, rescues = lost((1, 9.5), (2, 10.5)), [Rescue(11, {KEY: b"2"})]
    _, (failure,) = audit([anomaly], [Outcome("cut", 10, partition=CRASH)], rescues)
    assert "1 writes are in a rescue file, but beyond" in failure
    assert counts(anomaly, partition=CRASH) == (0, 0, 2)


def test_a_rescue_file_is_read_by_a_server_and_speaks_only_for_its_blocks(lab, tmp_path):
    server, absent = lab.server().start(), f"{{{KEY}}}absent"
    server.value("SET", KEY, "kept")
    server.value("SAVE")
    (tmp_path / "rescue").mkdir()
    shutil.copy(server.directory / "dump.rdb", tmp_path / "rescue" / "any.rdb")
    cluster = Cluster(lab, [server], "flat")
    cluster.configs = [SimpleNamespace(directory=tmp_path)]
    (rescue,) = read_rescues(cluster, [absent], landmarks=[KEY, ELSEWHERE])
    assert rescue.values == {KEY: b"kept", absent: None}
    assert rescue.saved_at == pytest.approx(time.monotonic(), abs=30)


def test_the_ledger_reports_a_lost_entry_once_and_then_its_return(lab):
    server = lab.server().start()
    with Ledger([server]) as ledger:
        ledger.wait_for_writes()
    ledger.read_back()
    assert ledger.anomalies == []
    value = server.value("GETDEL", ledger.keys[0])
    ledger.read_back()
    ledger.read_back()
    server.value("SET", ledger.keys[0], value)
    ledger.read_back()
    assert [anomaly.kind for anomaly in ledger.anomalies] == [LOST_ENTRY, "doubled write"]
    assert [write.value for write in ledger.anomalies[0].writes] == value.split()


def test_a_cut_tail_takes_the_later_writes_and_names_the_moved_keys(lab):
    server = lab.server(appendonly="yes", appendfsync="no").start()
    server.value("SET", "old", 1)
    tail = Tail(server)
    server.value("RESTORE", "moved", 0, server.value("DUMP", "old"))
    server.value("MOVE", "old", 1)
    server.value("SET", "new", 1)
    server.kill()
    assert tail.cut(torn=5) == {"moved", "old"}
    assert server.start().stored() == {(0, b"old")}
