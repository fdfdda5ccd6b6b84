"""All the clients of a round."""

import contextlib

from tests.drill.big_ledger import BigLedger
from tests.drill.blocks import PINNED, key_in_each_block
from tests.drill.prober import Prober
from tests.support.checker import Checker


class Load(contextlib.ExitStack):
    """`probed` are the proxies at which outages are measured."""

    def __init__(self, proxies, probed, tags):
        super().__init__()
        # No request moves these keys, so they depend on a migration's sweep.
        self._still = (
            Checker(proxies, clients=0, keys=800, prefix="still", tags=tags),
            Checker(proxies, clients=0, keys=150, prefix=f"{PINNED}still"),  # a tag would win
        )
        self.checker = Checker(proxies, keys=1000, pause=0.05, tags=tags)
        self._busy = (
            self.checker,
            Checker(proxies, clients=1, keys=100, pause=0.2, prefix=f"{PINNED}check"),
        )
        self.ledger = BigLedger(proxies)
        keys = key_in_each_block("probe")
        self.probers = {proxy: Prober(proxy, keys) for proxy in probed}
        self._writers = (*self._still, *self._busy, self.ledger)

    def start(self):
        for part in (*self._writers, *self.probers.values()):
            self.enter_context(part)

    @property
    def anomalies(self):
        return [anomaly for writer in self._writers for anomaly in writer.anomalies]

    @property
    def written(self):
        return sum(writer.written for writer in self._writers)

    @property
    def requests(self):
        return sum(checker.acknowledged for checker in self._busy)

    def errors_since(self, moment):
        return sorted(e for checker in self._busy for e in checker.errors if e.at >= moment)

    def wait_for_progress(self):
        """Until what a fault has held up is answered, so that the next event gets no blame."""
        self.ledger.wait_for_writes()
        for checker in self._busy:
            checker.wait_for_progress(20 if checker is self.checker else 1)

    def renew_connections(self):
        for checker in self._busy:
            checker.renew_connections()

    def read_still_back(self):
        for checker in self._still:
            checker.read_back()

    def read_all_back(self):
        self.ledger.stop()
        for checker in self._busy:
            checker.audit()
        self.ledger.read_back()
        self.read_still_back()
