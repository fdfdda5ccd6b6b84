import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core.cluster.layout import Layout
from core.cluster.pin_advice import suggest_pin
from core.cluster.pins import known_pins, make_pin, with_pin
from core.cluster.placement import Placement
from tests.support.cluster import slot_of

PINS = (make_pin("a", ["job:", "x", ""]), make_pin("b", ["jobs"], 1), make_pin("whole", [], 2))


def test_the_known_prefixes_never_change():
    """A proxy's file names them, so its stored keys depend on them."""
    assert known_pins() == {
        "celery": ("_kombu.binding", "celery-taskset-meta-"),
        "bullmq": ("bull:",),
        "dramatiq": ("dramatiq",),
        "rq": ("rq:",),
        "channels": ("asgi",),
        "cacheops": ("", "q:", "as:", "asp:", "conj:", "schemes:"),
        "redis-lock": ("lock:", "lock-signal:"),
    }
    assert [make_pin(name).slot for name in known_pins()] == list(map(slot_of, known_pins()))


@settings(derandomize=True, max_examples=300)
@given(
    st.lists(st.sampled_from(["job", ":", "s", "x", "{", "}", "é"]), max_size=5), st.integers(0, 3)
)
def test_a_database_goes_first_then_a_tag_then_a_prefix(parts, database):
    key = "".join(parts)
    expected = slot_of(key)
    if "}" not in key.partition("{")[2]:
        expected = slot_of("a") if key.startswith(("job:", "x")) or not key else expected
        expected = slot_of("b") if key.startswith("jobs") and database == 1 else expected
    expected = slot_of("whole") if database == 2 else expected
    placement, frame = Placement(PINS, database), f"x{{{key}:}}".encode()
    assert placement.slot(key.encode()) == expected
    assert placement.slot_within(frame, 2, len(frame) - 2) == expected


@pytest.mark.parametrize(
    ("pin", "cause"),
    [
        (("no good", ["p"]), "not a name"),
        (("mine",), "needs prefixes"),
        (("mine", ["p*"]), "no pattern"),
        (("mine", ["{p}"]), "brace"),
        (("mine", ["job"]), "share keys with pin a"),
        (("mine", ["job:7"], 5), "share keys with pin a"),
        (("mine", [], 2), "share keys with pin whole"),
        (("b", ["other"]), "exists as `pin add b jobs --db 1`"),
    ],
)
def test_a_bad_pin_names_its_fault(pin, cause):
    with pytest.raises(ValueError, match=cause):
        with_pin(PINS, make_pin(*pin), Layout.FLAT)


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        ("lock:job0 lock-signal:job0", "pin add redis-lock"),
        ("cart:1 cart:2 order:1", "pin add cart cart: order:"),
        ("user17 user18", "pin add user user"),
        ("job:1 queue", "pin add a queue"),
        ("{t}:1 list", "pin add t list"),
        ("{t}:1 {u}:1", None),
        ("a b c d e", None),
    ],
)
def test_the_suggested_pin_keeps_the_keys_together(keys, line):
    pin = suggest_pin(keys.encode().split(), PINS, Layout.FLAT, 0)
    assert (pin and pin.line) == line
