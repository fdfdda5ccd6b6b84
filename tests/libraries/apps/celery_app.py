"""Celery with the proxy as its broker and its store of results, with chords and remote control."""

import os
import sys
import warnings

from celery import Celery, chord, group
from celery.exceptions import SecurityWarning
from rounds import URL, repeat

app = Celery("app", broker=URL, backend=URL)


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
    assert chord(double.s(n) for n in range(5))(total.s()).get(timeout=30) == 20
    assert app.control.ping(timeout=30, limit=1)
    [tasks] = app.control.inspect(timeout=30, limit=1).registered().values()
    assert double.name in tasks


if os.fork() == 0:
    warnings.simplefilter("ignore", SecurityWarning)  # about running as root
    app.start(["--quiet", "worker", "--concurrency=2"])
    sys.exit("the worker has ended")
repeat(work)
