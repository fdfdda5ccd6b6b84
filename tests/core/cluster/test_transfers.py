from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from core.cluster.topology import SlotRange, assigned, by_slot, covering
from core.cluster.transfers import (
    Transfer,
    after_moves,
    before_moves,
    drained,
    rebalanced,
    transfers,
    under_way,
)

WHOLE = (SlotRange(0, 1023, "a"),)


@st.composite
def routes(draw):
    ranges = WHOLE
    for _ in range(draw(st.integers(0, 5))):
        first = draw(st.integers(0, 1023))
        slots = range(first, draw(st.integers(first, 1023)) + 1)
        ranges = assigned(ranges, slots, draw(st.sampled_from("abcde")))
    return ranges


def shares(ranges):
    return Counter(master for master, _ in by_slot(ranges))


@given(routes(), st.sets(st.sampled_from("vwxyz")))
def test_rebalance_evens_out_with_the_fewest_moves(ranges, added):
    masters = [*shares(ranges), *sorted(added)]
    goal = covering(rebalanced(ranges, masters))
    counts = [shares(goal)[master] for master in masters]
    assert max(counts) - min(counts) <= 1

    share, extra = divmod(1024, len(masters))
    surpluses = [count - share for count in shares(ranges).values() if count > share]
    fewest = sum(surpluses) - min(extra, len(surpluses))
    assert sum(len(transfer.slots) for transfer in transfers(ranges, goal)) == fewest
    assert rebalanced(goal, masters) == goal


@given(routes().filter(lambda ranges: len(shares(ranges)) > 1))
def test_drain_moves_one_masters_slots_to_the_poorest(ranges):
    leaving, *staying = shares(ranges)
    goal = drained(ranges, staying)
    moves, after = transfers(ranges, goal), shares(goal)
    assert set(after) == set(staying)
    assert {move.source for move in moves} == {leaving}
    assert all(after[move.target] <= min(after.values()) + 1 for move in moves)


@given(st.integers(1, 20))
def test_draining_the_master_that_was_added_gives_every_slot_back(count):
    bounds = [1024 * index // count for index in range(count + 1)]
    masters = [f"m{index}" for index in range(count)]
    even = tuple(SlotRange(bounds[at], bounds[at + 1] - 1, m) for at, m in enumerate(masters))
    assert drained(rebalanced(even, [*masters, "new"]), masters) == even


@given(st.integers(1, 20))
def test_doubling_the_masters_gives_each_new_one_a_single_source(count):
    bounds = [1024 * index // count for index in range(count + 1)]
    even = tuple(SlotRange(bounds[at], bounds[at + 1] - 1, f"m{at}") for at in range(count))
    goal = rebalanced(even, [f"m{at}" for at in range(2 * count)])
    assert len(transfers(even, goal)) == count


def test_a_move_under_way_has_a_before_and_an_after():
    moving = assigned(WHOLE, [1, 2, 9], "b", "a")
    assert under_way(moving) == [Transfer("a", "b", [1, 2, 9])]
    assert before_moves(moving) == WHOLE
    assert after_moves(moving) == assigned(WHOLE, [1, 2, 9], "b")
