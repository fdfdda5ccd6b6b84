"""What the Python programs share."""

import sys
import time

URL = sys.argv[1]
_LONGEST_RUN = 170  # seconds


def repeat(work):
    deadline, number = time.monotonic() + _LONGEST_RUN, 0
    while time.monotonic() < deadline:
        number += 1
        work(number)
        print("round done", flush=True)
        time.sleep(0.02)
