"""Sets up a worker's allocators, and returns freed memory to the system."""

import gc

from workers.proxy.runtime.loop import Loop
from workers.system.process import resident_bytes

_TRIM_SECONDS = 3
_TOLERATED_GROWTH = 12 * 2**20


def manage_memory(loop: Loop) -> None:
    """Call it once, when all that lasts has been made."""
    # Freeing a large block raises glibc's mmap threshold, so read buffers need no system call.
    bytes(4 * 2**20)
    gc.freeze()
    gc.set_threshold(10_000)
    limit = resident_bytes() + _TOLERATED_GROWTH
    loop.every(_TRIM_SECONDS, lambda: _trim_above(limit))


def _trim_above(limit: int) -> None:
    """By itself glibc frees only the top of its heap, which one small block can hold in place."""
    if resident_bytes() <= limit:
        return
    try:
        import ctypes  # only now: it takes memory too

        ctypes.CDLL(None).malloc_trim(0)
    except (ImportError, AttributeError):  # a Python without ctypes, or another C library
        pass
