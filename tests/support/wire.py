"""A stretch of network that a test can cut, with no need for root."""

import contextlib
import re
import socket
import threading

from tests.support.ports import HOST, free_port
from tests.support.waiting import PATIENCE


class Wire:
    """Passes TCP from its own loopback port to `target`, another. Add it to a lab.

    While it is cut, bytes wait and nobody is told, as when packets are dropped.
    """

    def __init__(self, directory, target):
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self.mute_after = None  # bytes: a request that holds them arrives, and no reply after it
        self._target = target
        self._only = b""
        self._requests, self._replies = threading.Event(), threading.Event()
        self._trap = None
        self._caught, self._released, self._passed = (threading.Event() for _ in range(3))
        self._sockets = [socket.create_server((HOST, self.port))]
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, only=b""):
        """Every connection, or those whose first bytes hold `only`."""
        self._only = only
        self._requests.clear()
        self._replies.clear()

    def mend(self):
        self.mute_after = None
        self._requests.set()
        self._replies.set()

    def hold_at(self, pattern):
        """Hold the next bytes that match, and those behind them on their way, until `release`."""
        for event in (self._caught, self._released, self._passed):
            event.clear()
        self._trap = re.compile(pattern)

    def wait_until_holding(self):
        assert self._caught.wait(PATIENCE), "the awaited bytes never came"

    def release(self):
        """Returns when the held bytes have been sent on, or refused."""
        self._released.set()
        assert self._passed.wait(PATIENCE)

    def close(self):
        _hang_up(*self._sockets)
        self._released.set()
        self.mend()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._sockets[0].accept()
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near):
        far = socket.socket()
        self._sockets += [near, far]
        with contextlib.suppress(OSError):
            opening = near.recv(2**16, socket.MSG_PEEK)
            self._wait(self._requests, opening)
            far.connect((HOST, self._target))
            for sock in (near, far):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = (far, near, self._replies, opening)
            threading.Thread(target=self._pass_on, args=back, daemon=True).start()
            self._pass_on(near, far, self._requests, opening)
        _hang_up(near, far)

    def _pass_on(self, source, sink, is_open, opening):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                self._wait(is_open, opening)
                if self.mute_after and self.mute_after in data:
                    self._replies.clear()
                self._send(sink, data)
        self._wait(is_open, opening)
        _hang_up(source, sink)

    def _send(self, sink, data):
        if not ((trap := self._trap) and trap.search(data)):
            sink.sendall(data)
            return
        self._trap = None
        self._caught.set()
        self._released.wait()
        try:
            sink.sendall(data)
        finally:
            self._passed.set()

    def _wait(self, is_open, opening):
        if not is_open.is_set() and self._only in opening:
            is_open.wait()


def _hang_up(*sockets):
    for sock in sockets:
        with contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)  # unlike `close`, this wakes a thread that reads
        sock.close()
