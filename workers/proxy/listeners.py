"""The listening sockets: one for each worker, over which the kernel spreads new connections."""

import socket

from core.address import split_address
from workers.errors import StartupError
from workers.proxy.dialer import tune

_BACKLOG = 65535  # the kernel cuts it down to net.core.somaxconn


def open_listeners(address: str, count: int) -> list[socket.socket]:
    host, port = split_address(address)
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        family, _, _, _, target = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        first = socket.socket(family)
        # Bound without SO_REUSEPORT, so it fails if another proxy has the port. Then it shares.
        _listen(first, target)
        first.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        return [first, *(another_listener(first) for _ in range(count - 1))]
    except OSError as error:
        raise StartupError(f"cannot listen on {address}: {error.strerror}") from None


def another_listener(first: socket.socket) -> socket.socket:
    listener = socket.socket(first.family)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    _listen(listener, first.getsockname())
    return listener


def _listen(listener: socket.socket, target: tuple[object, ...]) -> None:
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    tune(listener)  # accepted sockets inherit it
    listener.bind(target)
    listener.listen(_BACKLOG)
