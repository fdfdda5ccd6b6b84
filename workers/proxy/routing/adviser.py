"""Passes what a worker notices to its master, each thing at most once in a while."""

from core.cluster.pins import Pin
from core.messages.advice import Advice, Kind
from core.messages.control import Ask
from core.messages.topics import Topic
from workers.proxy.runtime.channel import Channel

_PERIOD_SECONDS = 5.0
_LOOKS = 50  # of each kind in a period; working out a text may cost more than the request did


class Adviser:
    def __init__(self, parent: Channel) -> None:
        self._parent = parent
        self._told: set[Advice] = set()
        self._looks = dict.fromkeys(Kind, 0)
        parent.loop.every(_PERIOD_SECONDS, self._begin_period)

    def may_look(self, kind: Kind) -> bool:
        self._looks[kind] += 1
        return self._looks[kind] <= _LOOKS

    def note(self, kind: Kind, text: str, pin: Pin | None = None) -> None:
        advice = Advice(kind, text, pin)
        if advice not in self._told and len(self._told) < len(Kind) * _LOOKS:
            self._told.add(advice)
            self._parent.tell(Ask(0, Topic.ADVICE, advice))

    def _begin_period(self) -> None:
        self._told.clear()
        self._looks = dict.fromkeys(Kind, 0)
