"""Loopback ports that no other test, in this run or another, will be given.

They lie below the ephemeral range, so no outgoing connection takes one while its server is down.
The lock on a TCP port is the UDP port of the same number, which the kernel frees when we exit.
"""

import random
import socket
from pathlib import Path

HOST = "127.0.0.1"

_FIRST, _LAST = 20000, 32000
_ESTABLISHED = "01"
_random = random.Random()
_locks = []


def free_port(count=1):
    """Reserve `count` consecutive ports until this process ends, and return the first."""
    for _ in range(1000):
        first = _random.randrange(_FIRST, _LAST - count)
        if all(_reserve(port) for port in range(first, first + count)):
            return first
    raise RuntimeError(f"no {count} free ports in a row between {_FIRST} and {_LAST}")


def free_port_with(offset, count=1):
    """The same, and the ports `offset` above them too."""
    for _ in range(1000):
        first = _random.randrange(_FIRST, _LAST - offset - count)
        if all(_reserve(first + step + above) for step in range(count) for above in (0, offset)):
            return first
    raise RuntimeError(f"no free ports {offset} apart between {_FIRST} and {_LAST}")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def unread_bytes(port):
    """How much has reached the connections to `port` and waits in the kernel to be read."""
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    return sum(
        int(queues.split(":")[1], 16)
        for _, local, _, state, queues, *_ in rows
        if local.endswith(f":{port:04X}") and state == _ESTABLISHED
    )


def _reserve(port):
    lock = socket.socket(type=socket.SOCK_DGRAM)
    try:
        lock.bind((HOST, port))
        with socket.socket() as probe:
            probe.bind((HOST, port))
    except OSError:
        lock.close()
        return False
    _locks.append(lock)
    return True
