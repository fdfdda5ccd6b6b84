"""What the Python programs share."""

import atexit
import os
import signal
import sys
import time

URL = sys.argv[1]
_LONGEST_RUN = 170  # seconds


def repeat(work):
    if os.getpgrp() == os.getpid():  # the workers that it forked end with it
        atexit.register(os.killpg, 0, signal.SIGKILL)
    deadline, number = time.monotonic() + _LONGEST_RUN, 0
    while time.monotonic() < deadline:
        number += 1
        work(number)
        print("round done", flush=True)
        time.sleep(0.1)
