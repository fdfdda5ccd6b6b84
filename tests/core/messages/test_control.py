"""The control protocol as it is on the wire. Releases must keep understanding these lines."""

import json

import msgspec
import pytest

from core.cluster.layout import Layout
from core.cluster.topology import SlotRange, Topology
from core.messages import control
from core.messages.advice import Advice
from core.messages.control import decode_message, encode_message, is_older

TOPOLOGY = Topology(7, Layout.FLAT, (SlotRange(0, 1023, "b:1", "a:1"),))
LINES = {
    '{"type":"Hello","protocol":1,"address":"p:1","instance":"x"}': control.Hello(1, "p:1", "x"),
    '{"type":"Routes","term":1,"serial":2,"held":[[3,4]],"topology":{"version":7,"layout":"flat",'
    '"ranges":[{"first":0,"last":1023,"master":"b:1","source":"a:1"}]}}': (
        control.Routes(1, 2, TOPOLOGY, ((3, 4),))
    ),
    '{"type":"Vote","term":1,"serial":2}': control.Vote(1, 2),
    '{"type":"Beat","leading":true}': control.Beat(True),
    '{"type":"Refusal","reason":"a\\nb"}': control.Refusal("a\nb"),
    '{"type":"Goodbye"}': control.Goodbye(),
    '{"type":"Ask","id":1,"topic":"t","detail":[1]}': control.Ask(1, "t", [1]),
    '{"type":"Answer","id":1,"value":true}': control.Answer(1, True),
    '{"type":"Pulse","traffic":{"5":[3,1,9]}}': control.Pulse(
        traffic={5: control.Traffic(3, 1, 9)}
    ),
}


@pytest.mark.parametrize("line", LINES, ids=lambda line: json.loads(line)["type"])
def test_a_message_is_one_line_of_json(line):
    assert decode_message(line.encode()) == LINES[line]
    (written,) = encode_message(LINES[line]).splitlines()
    assert decode_message(written) == LINES[line]


def test_what_a_later_release_adds_is_skipped():
    assert decode_message(b'{"type":"Novelty","x":1}') is None
    assert decode_message(b'{"type":"Vote","term":1,"serial":2,"x":1}') == control.Vote(1, 2)


@pytest.mark.parametrize("line", [b"", b"[]", b"{}", b'{"type":"Vote"}', b'{"type":"\xff"}'])
def test_a_broken_message_is_a_value_error(line):
    with pytest.raises(ValueError):
        decode_message(line)


def test_routes_are_older_only_if_they_differ():
    other = (SlotRange(0, 1023, "a:1"),)
    assert is_older(Topology(6, Layout.FLAT, other), TOPOLOGY)
    assert is_older(Topology(7, Layout.FLAT, other), TOPOLOGY)
    assert not is_older(Topology(8, Layout.FLAT, other), TOPOLOGY)
    assert not is_older(Topology(6, Layout.FLAT, TOPOLOGY.ranges), TOPOLOGY)


def test_advice_of_an_older_proxy_has_no_pin():
    assert msgspec.convert({"kind": "pin", "text": "pin add rq"}, Advice).pin is None
