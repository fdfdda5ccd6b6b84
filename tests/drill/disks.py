"""What a server finds on its disk after a crash."""

import contextlib
import os
import re
import time

from tests.support.waiting import wait_until

_ARRIVAL = re.compile(rb"\r\n(?:RESTORE|MOVE)\r\n\$\d+\r\n([^\r]*)\r\n", re.IGNORECASE)


class Tail:
    """All that a server adds to its AOF from now on, as if none of it reached the disk."""

    def __init__(self, server):
        self.began = time.monotonic()
        self._server = server
        self._file = _last_aof(server)
        self._size = self._file.stat().st_size

    def cut(self, torn):
        """Leaves `torn` bytes of the first command. Returns the keys that had moved in."""
        assert _last_aof(self._server) == self._file, f"{self._server} has begun another AOF"
        tail = self._file.read_bytes()[self._size :]
        os.truncate(self._file, self._size + min(torn, len(tail)))
        return frozenset(key.decode() for key in _ARRIVAL.findall(tail))


@contextlib.contextmanager
def only_a_snapshot(server):
    """A start within the block loads the data as of now, and no AOF."""
    server.value("SAVE")
    _append_setting(server, "appendonly no")
    yield
    server.value("CONFIG", "SET", "appendonly", "yes")
    _append_setting(server, "appendonly yes")
    states = ("aof_rewrite_in_progress", "aof_rewrite_scheduled")
    wait_until(
        lambda: "1" not in map(server.info("persistence").get, states), f"{server} has an AOF again"
    )


def _append_setting(server, line):
    """Not by CONFIG REWRITE, which on a master would store its replicas' user too."""
    with server.config_file.open("a") as file:
        print(f"\n{line}", file=file)


def _last_aof(server):
    folder = server.directory / "appendonlydir"
    manifest = (folder / "appendonly.aof.manifest").read_text()
    return folder / manifest.splitlines()[-1].split()[1]
