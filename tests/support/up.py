"""A real `redisproxy up`, which is what `make run` starts."""

import json
import os
import re
import signal

import psutil

from tests.support import processes
from tests.support.client import Client
from tests.support.config_server import Order
from tests.support.waiting import PATIENCE, wait_until

CONSOLE_OFFSET = 10000
KEYS = ["k1", "k3", "foo", *(f"key:{number}" for number in range(30))]


class Up:
    def __init__(self, cwd, port, flags, environment):
        self.port = port
        self.folder = cwd / "redisproxy-data" / str(port)
        self._output = cwd / f"output-{os.urandom(4).hex()}"
        command = [*processes.REDISPROXY, "up", "--port", port, "--workers", 1, *flags]
        self.process = processes.spawn(command, self._output, cwd=cwd, env=os.environ | environment)

    @property
    def output(self):
        return self._output.read_text()

    @property
    def plan(self):
        return json.loads((self.folder / "cluster.json").read_text())

    @property
    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def ready(self):
        wait_until(lambda: "is ready" in self.output or self.process.poll() is not None, "it is up")
        assert f"redis-cli -p {self.port}" in self.output
        return self

    def refusal(self):
        assert self.process.wait(PATIENCE) == 1
        [line] = self.output.splitlines()
        return line

    def value(self, *words):
        with Client(self.port) as client:
            return client.value(*words)

    @property
    def web_port(self):
        return int(re.search(r"http://[^:]+:([0-9]+)", self.output)[1])

    def ctl(self, *words):
        return Order(self.port + CONSOLE_OFFSET, words, None).result()

    def wait_for_replicas(self, count):
        def synced():
            groups = self.ctl("group")["groups"]
            return [each for g in groups for each in g["replicas"] if each["state"] == "synced"]

        wait_until(lambda: len(synced()) == count, "the replicas are in sync")

    def fill(self, text):
        self.value("MSET", *(word for key in KEYS for word in (key, text)))

    def holds(self, text):
        return self.value("MGET", *KEYS) == [text] * len(KEYS)

    def server_pid(self, group):
        with Client(self.plan["ports"][group]) as client:
            return int(client.info("server")["process_id"])

    def stop(self, signal_number=signal.SIGTERM):
        family = self.family
        self.process.send_signal(signal_number)
        status = self.process.wait(PATIENCE)
        wait_until(lambda: not any(processes.is_running(p.pid) for p in family), "all have ended")
        return status
