"""Signals as events of the loop, so that no handler runs in the middle of other work."""

import signal
import socket
from collections.abc import Callable, Mapping

from workers.proxy.runtime.loop import READ, Loop, Watcher


def watch_signals(loop: Loop, handlers: Mapping[signal.Signals, Callable[[], None]]) -> None:
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    previous = signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)
    if previous >= 0:  # the master's, inherited through fork
        socket.close(previous)

    def run_handlers() -> None:
        for number in receiver.recv(256):
            if handler := handlers.get(signal.Signals(number)):
                handler()

    Watcher(loop, receiver, READ, run_handlers)
    for number in handlers:
        signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, handlers)
