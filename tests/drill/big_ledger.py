"""A ledger in which some keys are big, so that they move in pieces while they are written."""

import time

from tests.drill.blocks import PINNED, key_in_each_block
from tests.drill.ledger import Ledger, Page
from tests.support.checker import Anomaly

_PADDING = b" \t\n" * 400_000  # which `entries` skips. A piece out of place breaks its pattern


class BigLedger(Ledger):
    def __init__(self, proxies):
        keys = [*key_in_each_block("big")[::2], f"{PINNED}big"]
        pages = [_BigPage(proxies[n % len(proxies)], key) for n, key in enumerate(keys)]
        for key in keys:
            proxies[0].value("SET", key, _PADDING)
        super().__init__(proxies, pages)


class _BigPage(Page):
    def compare(self, due, value):
        """A crash may lose the whole key, which the lost entries then show, but never a part."""
        anomalies, now = super().compare(due, value), time.monotonic()
        padding = (value or b"").rstrip(b"0123456789 ")
        if padding not in (b"", _PADDING):
            anomalies.append(Anomaly("half key", self.key, len(_PADDING), len(padding), now, now))
        return anomalies
