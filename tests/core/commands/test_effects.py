"""What is mirrored in place of a write whose result depends on chance, the time or waiting."""

import pytest

from core.commands.effects import NEEDS_REPLY, effects

ENTRIES = [[b"1-1", [b"f", b"v"]], [b"2-1", [b"f", b"v"]]]
DELIVERY = ["XCLAIM s g c 0 1-1 2-1 FORCE JUSTID", "XGROUP SETID s g 2-1"]


@pytest.mark.parametrize(
    ("command", "reply", "expected"),
    [
        ("SPOP k", b"a", ["SREM k a"]),
        ("SPOP k", b"", ["SREM k "]),
        ("SPOP k 2", [b"a", b"b"], ["SREM k a b"]),
        ("SPOP k 2", [], []),
        ("XADD s * f *", b"5-0", ["XADD s 5-0 f *"]),
        ("XADD s 5-* f v", b"5-1", ["XADD s 5-1 f v"]),
        ("XADD s MINID 3 * f v", b"5-0", ["XADD s MINID 3 5-0 f v"]),
        ("XADD s NOMKSTREAM maxlen ~ 9 LIMIT 5 * f v", b"5-0",
         ["XADD s NOMKSTREAM maxlen ~ 9 LIMIT 5 5-0 f v"]),
        ("XADD s NOMKSTREAM * f v", None, []),
        ("XADD s ACKED MAXLEN ~ 10 * f v", b"5-0", ["XADD s ACKED MAXLEN ~ 10 5-0 f v"]),
        ("XADD s NOMKSTREAM keepref * f v", b"5-0", ["XADD s NOMKSTREAM keepref 5-0 f v"]),
        ("XADD s MINID = 3 DELREF 5-* f v", b"5-1", ["XADD s MINID = 3 DELREF 5-1 f v"]),
        ("XADD acked * acked delref", b"5-0", ["XADD acked 5-0 acked delref"]),
        ("XADD s DELREF IDMP ~ * MAXLEN 9 * f v", b"5-0", ["XADD s DELREF MAXLEN 9 5-0 f v"]),
        ("XADD s IDMPAUTO acked * f v", b"5-0", ["XADD s 5-0 f v"]),
        ("BLPOP a b 0", [b"b", b"x"], ["LREM b 1 x"]),
        ("brpop a 0", [b"a", b"x"], ["LREM a -1 x"]),
        ("BLPOP a 1", None, []),
        ("LMPOP 1 count LEFT", [b"count", [b"x"]], ["LREM count 1 x"]),
        ("BLMPOP 0 1 left RIGHT COUNT 2", [b"left", [b"x", b"y"]],
         ["LREM left -1 x", "LREM left -1 y"]),
        ("BZPOPMIN a b 0", [b"b", b"m", b"1"], ["ZREM b m"]),
        ("BZMPOP 0 1 z MAX COUNT 2", [b"z", [[b"m", 2.0], [b"n", 1.0]]], ["ZREM z m n"]),
        ("BLMOVE a b LEFT RIGHT 0", b"", ["LMOVE a b LEFT RIGHT"]),
        ("BRPOPLPUSH a b 0", b"x", ["RPOPLPUSH a b"]),
        ("BRPOPLPUSH a b 1", None, []),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS t s > >", [[b"s", ENTRIES]], DELIVERY),
        ("XREADGROUP COUNT 2 GROUP g c STREAMS s >", {b"s": ENTRIES}, DELIVERY),
        ("XREADGROUP GROUP g c NOACK STREAMS s >", [[b"s", ENTRIES]], DELIVERY[1:]),
        ("XREADGROUP GROUP g c STREAMS s 0", [[b"s", ENTRIES]], []),
        ("XCLAIM s g c 5000 1-1 2-1 3-1", ENTRIES, ["XCLAIM s g c 0 1-1 2-1 FORCE"]),
        ("XAUTOCLAIM s g c 5000 0 JUSTID", [b"0-0", [b"1-1"], [b"2-1"]],
         ["XCLAIM s g c 0 1-1 FORCE JUSTID", "XACK s g 2-1"]),
        ("XAUTOCLAIM s g c 5000 0", [b"0-0", [None]], []),
        ("SETNX k v", 0, []),
        ("SETNX k v", 1, ["SETNX k v"]),
        ("SET k get NX", None, []),
        ("SET k v GET", None, ["SET k v GET"]),
    ],
)  # fmt: skip
def test_effects(command, reply, expected):
    found = effects(command.split()[0].lower(), command.encode().split(), reply)
    assert [b" ".join(words).decode() for words in found] == expected


def test_xtrim_is_sent_again_as_it_is_whatever_its_options():
    assert "xtrim" not in NEEDS_REPLY
