"""Writes that nothing overwrites, so that each can be looked for, also in a rescue file.

Every proxy has a writer for every block. The checker's clients would not do in a partition: they
soon all wait for a master on the other side, and leave the one on their own side alone.
"""

import threading
import time
from collections import Counter

from tests.drill.blocks import PINNED, key_in_each_block
from tests.support import resp
from tests.support.checker import Anomaly, Line, Write
from tests.support.waiting import wait_until

LOST_ENTRY = "lost entry"
_PAUSE_SECONDS = 0.15
_MOST_ENTRIES = 3000  # after which a writer stops by itself


def entries(value):
    return (value or b"").split()


class Ledger:
    def __init__(self, proxies, more_pages=()):
        self.anomalies = []
        self._proxy = proxies[0]
        self._pages = [
            Page(proxy, key)
            for number, proxy in enumerate(proxies)
            for prefix in ("", PINNED)
            for key in key_in_each_block(f"{prefix}ledger:{number}")
        ]
        self._pages += more_pages
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(target=page.fill, args=(self._stopping,), daemon=True)
            for page in self._pages
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception):
        self.stop()

    @property
    def keys(self):
        return [page.key for page in self._pages]

    @property
    def written(self):
        return sum(len(page.writes) for page in self._pages)

    def stop(self):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def wait_for_writes(self):
        """Until every proxy has written to every block again."""
        now = time.monotonic()
        wait_until(
            lambda: all(page.writes and page.writes[-1].sent_at > now for page in self._pages),
            "every proxy takes writes for every slot",
        )

    def read_back(self):
        """The writers may go on meanwhile."""
        with Line(self._proxy) as line:
            for page in self._pages:
                due = list(page.writes)
                self.anomalies += page.compare(due, _read(line, page.key))


class Page:
    """A key to which one writer appends numbers."""

    def __init__(self, proxy, key):
        self.key = key
        self.writes = []
        self._proxy = proxy
        self._lost = set()
        self._doubled = set()

    def fill(self, stopping):
        with Line(self._proxy) as line:
            for number in range(_MOST_ENTRIES):
                entry, sent_at = b"%d" % number, time.monotonic()
                line.send([("APPEND", self.key, entry + b" ")])
                if not resp.is_error(line.receive(1)[0]):
                    self.writes.append(Write(entry, sent_at, time.monotonic()))
                if stopping.wait(_PAUSE_SECONDS):
                    return

    def compare(self, due, value):
        """The anomalies that have not been reported yet."""
        found, now, anomalies = Counter(entries(value)), time.monotonic(), []
        if lost := tuple(w for w in due if w.value not in found and w.value not in self._lost):
            since = lost[0].acknowledged_at
            anomalies.append(Anomaly(LOST_ENTRY, self.key, lost[0].value, None, now, since, lost))
        # One that was lost and is back counts too: the cluster went from one history to another.
        extra = {entry for entry, times in found.items() if times + (entry in self._lost) > 1}
        if extra := extra - self._doubled:
            anomalies.append(Anomaly("doubled write", self.key, None, min(extra), now, now))
        self._lost |= {write.value for write in lost}
        self._doubled |= extra
        return anomalies


def _read(line, key):
    def reply():
        line.send([("GET", key)])
        (frame,) = line.receive(1)
        return not resp.is_error(frame) and frame

    return resp.decode(wait_until(reply, f"{key} can be read"))
