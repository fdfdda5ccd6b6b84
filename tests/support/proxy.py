"""A real `redisproxy proxy-server`: a master and its workers."""

import re
import signal

import psutil
import yaml

from tests.support import processes
from tests.support.service import Service
from tests.support.waiting import wait_until


class Proxy(Service):
    """`settings` go under `cluster` in its file. It has one worker unless told otherwise.

    A setting of None is left out, so that the product's default holds.
    """

    def __init__(self, directory, port=None, program=processes.REDISPROXY, **settings):
        super().__init__(directory, port)
        self.settings = {"addr": self.address, "workers": 1}
        self.program = program
        self.config_file = directory / "proxy.yml"
        self.configure(**settings)

    def configure(self, **settings):
        """Change its file, which it reads at its next start or `renew`."""
        merged = self.settings | settings
        self.settings = {name: value for name, value in merged.items() if value is not None}
        self.password = self.settings.get("password")
        self.config_file.write_text(yaml.safe_dump({"log_file": "", "cluster": self.settings}))

    def renew(self, number=signal.SIGUSR2, drained=True):
        """Upgrade or reload. Wait until new workers serve and, if `drained`, the old have ended."""
        self.wait_for_log("listens on")
        old, logged = self.worker_pids, len(self.log)
        self.process.send_signal(number)
        wait_until(
            lambda: re.search("listens on|going on with", self.log[logged:]), f"{self} has renewed"
        )
        assert "going on with" not in self.log[logged:]
        if drained:
            wait_until(lambda: not any(map(psutil.pid_exists, old)), "the old workers have ended")

    def command(self):
        return [*self.program, "proxy-server", "-c", self.config_file]

    def is_ready(self):
        with self.connect(login=False) as client:
            client.call("PING")
        return len(self.worker_pids) >= self.settings.get("workers", 1)

    @property
    def worker_pids(self):
        children = (child.pid for child in psutil.Process(self.pid).children())
        return sorted(pid for pid in children if "redisproxy: worker" in processes.title(pid))

    @property
    def worker_pid(self):
        """The only worker."""
        (pid,) = self.worker_pids
        return pid

    def connect_to_each_worker(self):
        """A client for every worker, by the worker's pid."""
        clients = {}

        def reached_all():
            client = self.connect()
            if clients.setdefault(int(client.info()["process_id"]), client) is not client:
                client.close()
            return clients.keys() == set(self.worker_pids)

        wait_until(reached_all, "every worker has accepted a client")
        return clients
