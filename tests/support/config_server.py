"""A real `redisproxy config-server`, and the ways to its console."""

import json
import shlex
import signal
import socket
import subprocess

import yaml

from tests.support import processes
from tests.support.ports import HOST, is_listening
from tests.support.service import Service
from tests.support.waiting import PATIENCE, wait_until


class Refused(Exception):
    """A console command failed. The message is the product's."""


class Order:
    """A command under way, in the protocol of `redisproxy ctl` but without its process."""

    def __init__(self, port, words, password, host=HOST):
        self.lines = []  # the progress that has been read so far
        order = {"words": words, "user": "tester", "password": password}
        with socket.create_connection((host, port), timeout=PATIENCE) as sock:
            sock.sendall(b":ctl\n" + json.dumps(order).encode() + b"\n")
            self._stream = sock.makefile("rb")

    def wait_for_line(self, text):
        while not any(text in line for line in self.lines):
            report = self._read()
            assert report["type"] != "Result", f"it ended without {text!r}: {self.lines}"

    def result(self):
        """What `ctl --json` would print. Raises Refused, or EOFError if the server has gone."""
        with self._stream:
            while (report := self._read())["type"] != "Result":
                pass
        return report["data"]

    def close(self):
        self._stream.close()

    def _read(self):
        if not (line := self._stream.readline()):
            raise EOFError("the config server closed the connection")
        report = json.loads(line)
        if report["type"] == "Failure":
            raise Refused(report["error"])
        if report["type"] == "Line":
            self.lines.append(report["text"])
        return report


class ConfigServer(Service):
    """`settings` go under `cluster` in its file. A setting of None is left out."""

    def __init__(self, directory, port=None, program=processes.REDISPROXY, **settings):
        super().__init__(directory, port)
        self.program = program
        self.config_file = directory / "config-server.yml"
        self.state_file = directory / "config-server.state.json"
        self.settings = {"addr": self.address}
        self.configure(**settings)

    def configure(self, **settings):
        """Change its file, which it reads at its next start or `reload`."""
        merged = self.settings | settings
        self.settings = {name: value for name, value in merged.items() if value is not None}
        self.config_file.write_text(yaml.safe_dump({"log_file": "", "cluster": self.settings}))

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def command(self):
        return [*self.program, "config-server", "-c", self.config_file]

    def is_ready(self):
        return is_listening(self.port)

    def begin(self, *words):
        """Send a command and do not wait. One word alone may be a whole line."""
        words = shlex.split(words[0]) if len(words) == 1 else [str(word) for word in words]
        order = Order(self.port, words, self.settings.get("admin_password"))
        self._clients.append(order)
        return order

    def ctl(self, *words):
        """The JSON result of a command. Raises Refused."""
        return self.begin(*words).result()

    def run_ctl(self, *arguments, **options):
        """The real program, run to its end."""
        command = [*self.program, "ctl", "--addr", self.address, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)

    def is_active(self):
        if self.process.poll() is not None:
            return False
        try:
            self.ctl("keyslot k")
        except (Refused, ConnectionError, EOFError):
            return False
        return True

    def history(self, kind=None):
        events = self.ctl("history 2000")["events"]
        return [event for event in events if kind in (None, event["kind"])]

    def wait_for_event(self, text):
        def found():
            return next((event for event in self.history() if text in event["text"]), None)

        return wait_until(found, f"the history of {self} has {text!r}")
