"""Celery with the proxy as its broker and as its store of results.

Chords and remote control run scripts on keys of several groups, so they need a hash tag.
"""

import os
import sys
import time
import warnings

from celery import Celery, chord, group
from celery.exceptions import SecurityWarning
from rounds import URL, repeat

app = Celery("app", broker=URL, backend=URL)
is_tagged = "tagged" in sys.argv
if is_tagged:
    app.conf.broker_transport_options = {"global_keyprefix": "{celery}"}
    app.conf.result_backend_transport_options = {"global_keyprefix": "{results}"}
else:
    app.conf.worker_enable_remote_control = False


@app.task
def double(number):
    return 2 * number


@app.task
def total(numbers):
    return sum(numbers)


def outcome(result):
    """Polls, as `get` alone can miss a quick task's message: see docs/one-redis.md."""
    deadline = time.monotonic() + 30
    while not result.ready():
        assert time.monotonic() < deadline, "the task has not ended"
        time.sleep(0.005)
    return result.get(timeout=30)


def work(number):
    assert outcome(double.delay(number)) == 2 * number
    assert outcome(double.apply_async([1], priority=6, countdown=0.01)) == 2
    assert outcome(group(double.s(n) for n in range(5))()) == [0, 2, 4, 6, 8]
    if is_tagged:
        assert outcome(chord(double.s(n) for n in range(5))(total.s())) == 20
        assert app.control.ping(timeout=30, limit=1)


if os.fork() == 0:
    warnings.simplefilter("ignore", SecurityWarning)  # about running as root
    options = [] if is_tagged else ["--without-mingle", "--without-gossip"]
    app.start(["--quiet", "worker", "--concurrency=2", *options])
    sys.exit("the worker has ended")
repeat(work)
