import pytest
from hypothesis import given
from hypothesis import strategies as st

from console.telnet import MAX_LINE, Interrupt, Reply, TelnetParser

IAC, DONT, DO, WONT, WILL, SB, SE = (bytes([code]) for code in (255, 254, 253, 252, 251, 250, 240))
INTERRUPT_PROCESS, TIMING_MARK, ECHO = b"\xf4", b"\x06", b"\x01"


@pytest.mark.parametrize(
    ("received", "expected"),
    [
        (b"a\r\nb\nc\r\0d\re", [b"a", b"b", b"c", b"d", b"e"]),
        (b"\r\n\r\n\n", [b"", b"", b""]),
        (b"ab\x7f\x08\x08c\n", [b"c"]),
        (b"a" + IAC + IAC + b"\n", [b"a\xff"]),
        (b"a" + IAC + DO + ECHO + b"b\n", [Reply(IAC + WONT + ECHO), b"ab"]),
        (IAC + WILL + ECHO, [Reply(IAC + DONT + ECHO)]),
        (IAC + WONT + ECHO + IAC + DONT + ECHO, []),  # to answer these would start a loop
        (IAC + SB + b"\x18x\n" + IAC + IAC + IAC + SE + b"a\n", [b"a"]),
        (b"half\x03whole\n", [Interrupt(), b"whole"]),
        (
            IAC + INTERRUPT_PROCESS + IAC + DO + TIMING_MARK,
            [Interrupt(), Reply(IAC + WILL + TIMING_MARK)],
        ),
        (b"a\x04\n\x04", [b"a", b"exit"]),
    ],
)
def test_bytes_become_lines(received, expected):
    parser = TelnetParser()
    assert parser.feed(received) + parser.finish() == expected


@given(st.lists(st.binary() | st.sampled_from([IAC, DO, SB, SE, b"\r", b"\n"])))
def test_it_does_not_matter_how_the_bytes_arrive(pieces):
    parser = TelnetParser()
    in_pieces = [item for piece in pieces for item in parser.feed(piece)]
    assert in_pieces == TelnetParser().feed(b"".join(pieces))


def test_a_line_has_a_limit():
    parser = TelnetParser()
    parser.feed(b"x" * MAX_LINE)
    with pytest.raises(ValueError, match="too long"):
        parser.feed(b"x")
