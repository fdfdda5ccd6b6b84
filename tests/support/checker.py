"""Clients that work in the background, and know what each reply must be.

Each key has one writer, which waits for every reply and then changes to another connection, so the
right value is known exactly. Only a write that got an error leaves doubt: it may have run, may
never run, or may run at any later time, but once at most. Times are those of `time.monotonic`.
"""

import itertools
import random
import threading
import time
from typing import NamedTuple

from tests.support import resp
from tests.support.waiting import wait_until

_LONGEST_RUN = 300.0  # seconds, after which the load stops by itself
_BATCH = 8
_CONNECTIONS_PER_PROXY = 3  # so that they are likely to reach several workers
_UNKNOWN = object()  # in place of a reply


class Error(NamedTuple):
    at: float
    key: str
    text: str


class Write(NamedTuple):
    """It ran between these times. One that was in doubt has those of the reply that showed it."""

    value: object
    sent_at: float
    acknowledged_at: float


class Anomaly(NamedTuple):
    kind: str  # lost write, doubled write, stale read or deleted key returned
    key: str
    expected: object
    found: object
    at: float
    acknowledged_at: float  # of the earliest write that the reply contradicts
    writes: tuple = ()  # all that it contradicts, oldest first
    doubts: tuple = ()  # values that may have overwritten them unseen


class Counter:
    def __init__(self, key, report):
        self.key = key
        self._report = report
        self._writes = []  # each increment so far
        self._in_doubt = 0

    def first_write(self):
        return ("INCR", self.key)

    def choose(self, dice):
        return (dice.choice(("INCR", "INCR", "GET")), self.key)

    def learn(self, command, reply, sent_at):
        increments = command[0] == "INCR"
        if reply is _UNKNOWN:
            self._in_doubt += increments
            return
        known, found, now = len(self._writes), int(reply or 0) - increments, time.monotonic()
        if found < known:
            lost = tuple(self._writes[found:])
            self._report("lost write", self.key, known, found, lost[0].acknowledged_at, lost)
        elif found > known + self._in_doubt:
            last = self._writes[-1].acknowledged_at if known else now
            self._report("doubled write", self.key, known, found, last)
        self._in_doubt = max(self._in_doubt - max(found - known, 0), 0)
        values = range(min(found, known) + 1, found + increments + 1)
        self._writes[found:] = [Write(value, sent_at, now) for value in values]


class Register:
    """A key that is set, each time to a new value, and deleted. None is its value when absent."""

    def __init__(self, key, report, size):
        self.key = key
        self._report = report
        self._values = (f"{number}:{key}".ljust(size, ".").encode() for number in itertools.count())
        self._history = [Write(None, 0.0, 0.0)]
        self._in_doubt = []

    def first_write(self):
        return ("SET", self.key, next(self._values), "GET")

    def choose(self, dice):
        name = dice.choice(("SET", "SET", "GET", "GET", "GETDEL"))
        return self.first_write() if name == "SET" else (name, self.key)

    def learn(self, command, reply, sent_at):
        """Every command answers with the value before it, so no overwrite hides a fault."""
        written = {"SET": command[2:3], "GETDEL": (None,), "GET": ()}[command[0]]
        if reply is _UNKNOWN:
            self._in_doubt += written
            return
        if reply != self._history[-1].value:
            if reply in self._in_doubt:
                self._in_doubt.remove(reply)
            else:
                self._report_surprise(reply)
            written = (reply, *written)
        self._history += [Write(value, sent_at, time.monotonic()) for value in written]

    def _report_surprise(self, found):
        expected = self._history[-1].value
        kind = "stale read" if expected and found else "lost write"
        kind = "deleted key returned" if expected is None else kind
        true_at = [n for n, write in enumerate(self._history) if write.value == found]
        # A value that it never had is no step back, so no list of lost writes explains it.
        lost = tuple(self._history[true_at[-1] + 1 :]) if true_at else ()
        since = (lost[0] if lost else self._history[-1]).acknowledged_at
        self._report(kind, self.key, expected, found, since, lost, tuple(self._in_doubt))


class Checker:
    """Use it in a `with` block, which writes every key and starts the clients. End with `audit`.

    With `tags`, the keys share that many hash tags.
    """

    def __init__(
        self, proxies, clients=2, keys=2000, value_size=32, pause=0.002, prefix="check", tags=0
    ):
        self.errors = []
        self.anomalies = []
        self.acknowledged = 0
        self.written = 0  # the writes among them
        self._proxies = list(proxies)
        self._pause = pause
        names = (f"{prefix}:{n}" + (f"{{{n % tags}}}" if tags else "") for n in range(keys))
        self._cells = [
            Register(name, self._report, value_size) if n % 3 else Counter(name, self._report)
            for n, name in enumerate(names)
        ]
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._crashes = []
        self._renewals = 0
        self._threads = [
            threading.Thread(target=self._run, args=(self._cells[n::clients], n), daemon=True)
            for n in range(clients)
        ]

    def __enter__(self):
        with Line(self._proxies[0]) as line:
            self._exchange(line, [(cell, cell.first_write()) for cell in self._cells])
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception):
        self.stop()

    def wait_for_progress(self, requests=200):
        """Until that many more requests have succeeded."""
        goal = self.acknowledged + requests
        wait_until(lambda: self.acknowledged >= goal or self._crashes, "the clients get on")

    def renew_connections(self):
        """After a worker's death. One that is seldom used would show it only much later."""
        self._renewals += 1

    def stop(self):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        if self._crashes:
            raise self._crashes.pop()

    def audit(self, proxy=None):
        """Stop, read every key back, and return all the anomalies of the whole run."""
        self.stop()
        return self.read_back(proxy)

    def read_back(self, proxy=None):
        """The same without the stop, for a checker that has no clients."""
        unread = list(self._cells)

        def read_all():
            unread[:] = self._exchange(line, [(cell, ("GET", cell.key)) for cell in unread])
            return not unread

        with Line(proxy or self._proxies[0]) as line:
            wait_until(read_all, "every key can be read")
        return self.anomalies

    def _run(self, cells, seed):
        dice, deadline = random.Random(seed), time.monotonic() + _LONGEST_RUN
        lines = [Line(proxy) for proxy in self._proxies * _CONNECTIONS_PER_PROXY]
        renewals = 0
        try:
            while not self._stopping.wait(self._pause) and time.monotonic() < deadline:
                if renewals != self._renewals:
                    renewals = self._renewals
                    for line in lines:
                        line.close()
                line, rival = dice.sample(lines, 2)
                batch = dice.sample(cells, min(_BATCH, len(cells)))
                # A second connection touches one of the keys too, so that workers race to move it.
                rival.send([("EXISTS", batch[0].key)])
                self._exchange(line, [(cell, cell.choose(dice)) for cell in batch])
                self._decode(batch[0].key, rival.receive(1)[0])
        except Exception as error:
            self._crashes.append(error)
        finally:
            for line in lines:
                line.close()

    def _exchange(self, line, steps):
        """Returns the cells whose command failed."""
        sent_at = time.monotonic()
        sent = line.send([command for _, command in steps])
        failed, written = [], 0
        for (cell, command), reply in zip(steps, line.receive(len(steps)), strict=True):
            value = self._decode(cell.key, reply)
            if sent:
                cell.learn(command, value, sent_at)
            if value is _UNKNOWN:
                failed.append(cell)
            else:
                written += command[0] != "GET"
        with self._lock:
            self.acknowledged += len(steps) - len(failed)
            self.written += written
        return failed

    def _decode(self, key, reply):
        if not resp.is_error(reply):
            return resp.decode(reply)
        self.errors.append(Error(time.monotonic(), key, reply[1:].decode(errors="replace").strip()))
        return _UNKNOWN

    def _report(self, kind, key, expected, found, *details):
        self.anomalies.append(Anomaly(kind, key, expected, found, time.monotonic(), *details))


class Line:
    """A connection that opens when needed, and turns its own failure into error replies."""

    def __init__(self, proxy):
        self._proxy = proxy
        self._client = None
        self._failure = b""

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def send(self, commands):
        """False if it is certain that nothing was sent."""
        sent = False
        try:
            if self._client is None:
                self._client = self._proxy.connect(login=False)
                if self._proxy.password:
                    self._client.value("AUTH", self._proxy.password)
            sent = True
            self._client.send(*commands)
        except (OSError, EOFError) as error:
            self._fail(error)
        return sent

    def receive(self, count):
        replies = []
        try:
            while self._client and len(replies) < count:
                replies.append(self._client.read())
        except (OSError, EOFError) as error:
            self._fail(error)
        return replies + [self._failure] * (count - len(replies))

    def close(self):
        if self._client:
            self._client.close()
        self._client = None

    def _fail(self, error):
        self._failure = f"-CONNECTION to {self._proxy}: {error!r}".encode()
        self.close()
