"""Celery with the proxy as its broker and as its store of results.

Chords and remote control run scripts on keys of several groups, so they need a hash tag.
"""

import os
import sys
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


def work(number):
    assert double.delay(number).get(timeout=30) == 2 * number
    assert double.apply_async([1], priority=6, countdown=0.01).get(timeout=30) == 2
    assert group(double.s(n) for n in range(5))().get(timeout=30) == [0, 2, 4, 6, 8]
    if is_tagged:
        assert chord(double.s(n) for n in range(5))(total.s()).get(timeout=30) == 20
        assert app.control.ping(timeout=30, limit=1)


if os.fork() == 0:
    warnings.simplefilter("ignore", SecurityWarning)  # about running as root
    options = [] if is_tagged else ["--without-mingle", "--without-gossip"]
    app.start(["--quiet", "worker", "--concurrency=2", *options])
    sys.exit("the worker has ended")
repeat(work)
