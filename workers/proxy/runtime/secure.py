"""TLS handshakes that do not stall the loop. A failure is an OSError, and closes the socket."""

import errno
import socket
import ssl

from workers.proxy.runtime.loop import READ, SECOND, WRITE, Loop, Watcher
from workers.proxy.runtime.tasks import Future, any_of


async def secure(
    loop: Loop, plain: socket.socket, context: ssl.SSLContext, host: str | None, seconds: float
) -> ssl.SSLSocket:
    """`host` is the name that the peer must prove; None makes this end the server."""
    plain.setblocking(False)
    sock = context.wrap_socket(
        plain, server_side=host is None, server_hostname=host, do_handshake_on_connect=False
    )
    deadline = loop.now + int(seconds * SECOND)
    try:
        while events := _shake(sock):
            await until_ready(loop, sock, events, (deadline - loop.now) / SECOND)
    except OSError:
        sock.close()
        raise
    return sock


async def until_ready(loop: Loop, sock: socket.socket, events: int, seconds: float) -> None:
    ready: Future[None] = Future()
    watcher = Watcher(loop, sock, events, lambda: ready.resolve(None))
    in_time = await any_of(loop, [ready], seconds)
    watcher.watch(0)
    if not in_time:
        raise TimeoutError(errno.ETIMEDOUT, "no answer in time")


def _shake(sock: ssl.SSLSocket) -> int:
    """What the handshake waits for; 0 when it is done."""
    try:
        sock.do_handshake()
    except ssl.SSLWantReadError:
        return READ
    except ssl.SSLWantWriteError:
        return WRITE
    return 0
