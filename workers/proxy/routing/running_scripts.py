"""The servers on which a worker has scripts in flight. A script keeps its server silent."""

import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from core.protocol.resp import is_error
from workers.proxy.runtime.tasks import Future


class RunningScripts:
    def __init__(self) -> None:
        self._in_flight: Counter[str] = Counter()
        self._failed_at: dict[str, float] = {}

    def begin(self, address: str) -> Callable[[bool], None]:
        """Returns what to call at its end, with whether it failed."""
        self._in_flight[address] += 1
        return partial(self._end, address)

    def note_answer(self, address: str, answer: Future[bytes]) -> None:
        end = self.begin(address)
        answer.then(lambda reply: end(is_error(reply)))

    async def may_run_on(self, question: Any) -> bool:
        """One that failed while its server was silent has timed out here, and may run on there."""
        address, silent_for = question
        failed_ago = time.monotonic() - self._failed_at.get(address, -math.inf)
        return self._in_flight[address] > 0 or bool(failed_ago < silent_for)

    def _end(self, address: str, failed: bool) -> None:
        self._in_flight[address] -= 1
        if failed:
            self._failed_at[address] = time.monotonic()
