"""Wait for a condition, never for a fixed time."""

import time

PATIENCE = 30.0  # seconds; only a failing test waits this long


def wait_until(condition, what, timeout=PATIENCE):
    """Return the first true value of `condition()`, or fail and name `what` never happened."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout:g} s in vain until {what}")
        time.sleep(0.01)
    return value
