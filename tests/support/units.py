"""Runs the command lines of a unit in conf/ as systemd would, with a real notify socket.

All paths are moved under a folder that stands for the host. The user and the sandbox do not apply.
"""

import contextlib
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

from tests.support import processes
from tests.support.service import Service
from tests.support.waiting import PATIENCE, wait_until

CONF = processes.CHECKOUT / "conf"
LAUNCHER = Path(sys.executable).with_name("redisproxy")


class Host:
    def __init__(self, root):
        self.root = root
        self.install("first", LAUNCHER.read_text())

    def moved(self, text):
        return re.sub(r"/(etc|opt|var/lib|var/log)/redisproxy", rf"{self.root}\g<0>", text)

    def write(self, path, text):
        file = self.root / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(self.moved(text))
        return file

    def install(self, release, launcher):
        self.write(f"/opt/redisproxy/{release}/bin/redisproxy", launcher).chmod(0o755)
        (current := self.root / "opt/redisproxy/current").unlink(missing_ok=True)
        current.symlink_to(release)


class Unit(Service):
    """`name` is that of an instance, as in redisproxy-redis@9001."""

    def __init__(self, directory, host, name, port=None):
        super().__init__(directory, port)
        self._root = host.root
        self._heard = []
        template, instance = name.split("@")
        text = (CONF / f"{template}@.service").read_text().replace("\\\n", "")
        self._lines = re.findall(r"(?m)^(\w+)=(.*)", host.moved(text).replace("%i", instance))
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        self._socket.bind("")
        self._socket.setblocking(False)

    def launch(self):
        self._options = {"env": self._environment(), "cwd": self._values("WorkingDirectory")[0]}
        for line in self._values("ExecStartPre"):
            subprocess.run(shlex.split(line), check=True, **self._options)
        (line,) = self._values("ExecStart")
        self._heard.clear()
        self.process = processes.spawn(shlex.split(line), self._output, **self._options)
        return self

    def is_ready(self):
        return "READY=1" in self.heard()

    def reload(self):
        """Whether `systemctl reload` would succeed."""
        lines = (line.replace("$MAINPID", str(self.pid)) for line in self._values("ExecReload"))
        return all(
            subprocess.run(shlex.split(line), timeout=PATIENCE, **self._options).returncode == 0
            for line in lines
        )

    def heard(self):
        """What the main process has said. Type=notify listens to no other."""
        with contextlib.suppress(BlockingIOError):
            while True:
                message, [(_, _, credentials)], _, _ = self._socket.recvmsg(4096, 64)
                if int.from_bytes(credentials[:4], sys.byteorder) == self.pid:
                    self._heard += message.decode().split()
        return self._heard

    def wait_to_hear(self, *words):
        """In this order, since the last call."""

        def has_said_all():
            said = iter(self.heard())
            return all(word in said for word in words)

        wait_until(has_said_all, f"{self} says {words}")
        self._heard.clear()

    def close(self):
        super().close()
        self._socket.close()

    def _values(self, key):
        return [value for name, value in self._lines if name == key]

    def _environment(self):
        variables = dict(pair.split("=", 1) for pair in self._values("Environment"))
        variables["NOTIFY_SOCKET"] = "@" + self._socket.getsockname()[1:].decode()
        for seconds in self._values("WatchdogSec"):
            variables["WATCHDOG_USEC"] = f"{seconds}000000"
        for kind, parent in (("State", "var/lib"), ("Logs", "var/log")):
            for name in self._values(f"{kind}Directory"):
                (folder := self._root / parent / name).mkdir(parents=True, exist_ok=True)
                variables[f"{kind.upper()}_DIRECTORY"] = str(folder)
        return {"PATH": os.defpath, **variables}
