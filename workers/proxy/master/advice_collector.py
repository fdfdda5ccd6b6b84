"""Keeps the workers' advice for an hour, and logs what an operator should hear of at once."""

import logging
import time
from typing import Any

import msgspec

from core.messages.advice import Advice, Kind
from core.messages.topics import Topic
from workers.proxy.master.relay import Relay

log = logging.getLogger(__name__)

_KEPT_SECONDS = 3600
_MOST = 20  # of each kind that has no subjects
_MOST_OF_A_SUBJECT, _MOST_OF_ALL_SUBJECTS = 3, 300


class AdviceCollector:
    def __init__(self, relay: Relay) -> None:
        self._noted_at: dict[Advice, float] = {}
        relay.worker_topics[Topic.ADVICE] = self._note
        relay.uplink_topics[Topic.ADVICE] = self._recent

    async def _note(self, detail: Any) -> None:
        advice = msgspec.convert(detail, Advice)
        kept = [each for each in await self._recent(None) if each.kind == advice.kind]
        others = [each.text for each in kept if each.subject == advice.subject]
        if advice.text not in others:
            most = _MOST_OF_A_SUBJECT if advice.subject else _MOST
            if len(others) >= most or len(kept) >= _MOST_OF_ALL_SUBJECTS:
                return
            _log(advice, others)
        self._noted_at[advice] = time.monotonic()

    async def _recent(self, detail: Any) -> list[Advice]:
        oldest = time.monotonic() - _KEPT_SECONDS
        self._noted_at = {advice: at for advice, at in self._noted_at.items() if at > oldest}
        return list(self._noted_at)


def _log(advice: Advice, others: list[str]) -> None:
    if advice.kind in (Kind.STRAY_KEY, Kind.UNGUARDED):
        log.warning("%s", advice.text)
    elif advice.kind == Kind.DATABASE and others:
        log.warning(
            "clients use the databases %s, which are all the same one in the layout db-per-slot",
            ", ".join(sorted([*others, advice.text], key=int)),
        )
