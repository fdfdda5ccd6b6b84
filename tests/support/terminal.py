"""A program on a pseudo-terminal, as a person would run it."""

import contextlib
import os
import pty

from tests.support import processes
from tests.support.waiting import wait_until


class Terminal:
    def __init__(self, directory, command):
        self.screen = ""  # all that it has shown
        self._seen = 0
        self._ours, theirs = pty.openpty()
        os.set_blocking(self._ours, False)
        # Opening it in a new session makes it the controlling terminal, so that Ctrl-C works.
        attach = ["sh", "-c", 'exec "$@" <>"$0" >&0 2>&0', os.ttyname(theirs)]
        self._process = processes.spawn([*attach, *command], os.devnull)
        self._theirs = theirs

    def type(self, text):
        os.write(self._ours, text.encode())

    def expect(self, text):
        """Wait for `text` to appear after what was last expected, and return all up to its end."""
        wait_until(lambda: text in self._read()[self._seen :], f"the terminal shows {text!r}")
        start, self._seen = self._seen, self.screen.index(text, self._seen) + len(text)
        return self.screen[start : self._seen]

    def wait(self):
        """The exit status."""

        def has_ended():
            self._read()  # or it may wait for room
            return self._process.poll() is not None

        wait_until(has_ended, "it ends")
        self._read()
        return self._process.returncode

    def close(self):
        print(self._read())
        processes.kill_group(self._process)
        os.close(self._ours)
        os.close(self._theirs)

    def _read(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self.screen += os.read(self._ours, 2**16).decode(errors="replace")
        return self.screen
