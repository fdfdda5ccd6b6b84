"""Passes what a worker notices to its master, each thing at most once in a while."""

from collections import Counter

from core.cluster.pins import Pin
from core.messages.advice import Advice, Kind
from core.messages.control import Ask
from core.messages.topics import Topic
from workers.proxy.runtime.channel import Channel

_PERIOD_SECONDS = 5.0
_LOOKS = 50  # of each kind in a period; working out a text may cost more than the request did
_LOOKS_AT_SUBJECT = 3


class Adviser:
    def __init__(self, parent: Channel) -> None:
        self._parent = parent
        self._told: set[Advice] = set()
        self._looks: Counter[str] = Counter()  # by kind, and by subject
        parent.loop.every(_PERIOD_SECONDS, self._begin_period)

    def may_look(self, kind: Kind, subject: str = "") -> bool:
        if self._looks[kind] >= _LOOKS or (subject and self._looks[subject] >= _LOOKS_AT_SUBJECT):
            return False
        self._looks.update((kind, subject))
        return True

    def note(self, kind: Kind, text: str, pin: Pin | None = None, subject: str = "") -> None:
        advice = Advice(kind, text, pin, subject)
        if advice not in self._told and len(self._told) < len(Kind) * _LOOKS:
            self._told.add(advice)
            self._parent.tell(Ask(0, Topic.ADVICE, advice))

    def _begin_period(self) -> None:
        self._told.clear()
        self._looks.clear()
