"""Clients that act at the same time, each in a thread."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.support.waiting import wait_until

_LONGEST_RUN = 120.0  # seconds, after which a load stops by itself


def together(*jobs):
    """Run the functions at once, and return their results."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]


@contextlib.contextmanager
def repeating(*steps, pause=0.0):
    """Repeat each function during the block. Yields one that waits until all have got on."""
    stopping, deadline = threading.Event(), time.monotonic() + _LONGEST_RUN
    rounds = [0] * len(steps)

    def repeat(index):
        while not stopping.wait(pause) and time.monotonic() < deadline:
            steps[index]()
            rounds[index] += 1

    def wait_for_progress(more=5):
        goals = [done + more for done in rounds]

        def reached():
            for future in futures:
                if future.done():
                    future.result()
            return all(done >= goal for done, goal in zip(rounds, goals, strict=True))

        wait_until(reached, "every client gets on")

    with ThreadPoolExecutor(len(steps)) as pool:
        futures = [pool.submit(repeat, index) for index in range(len(steps))]
        try:
            yield wait_for_progress
        finally:
            stopping.set()
        for future in futures:
            future.result()
