"""What servers and proxies have in common: a process, a folder and a loopback port."""

from tests.support import processes, resp
from tests.support.client import Client
from tests.support.ports import HOST, free_port, unread_bytes
from tests.support.waiting import PATIENCE, wait_until


class Service:
    """A subclass gives `command()` and `is_ready()`."""

    password = None
    tls = None  # a client's context, if its port needs TLS

    def __init__(self, directory, port=None):
        self.directory = directory
        self.port = port or free_port()
        self.address = f"{HOST}:{self.port}"
        self.process = None
        self._output = directory / "output.log"
        self._clients = []

    def __repr__(self):
        return f"{type(self).__name__} {self.address}"

    @property
    def pid(self):
        return self.process.pid

    @property
    def log(self):
        """All that it has printed."""
        return self._output.read_text(errors="replace") if self._output.exists() else ""

    def launch(self, **options):
        """Start it without waiting. The options are those of `processes.spawn`."""
        self.process = processes.spawn(self.command(), self._output, cwd=self.directory, **options)
        return self

    def start(self, **options):
        return self.launch(**options).wait_until_ready()

    def wait_until_ready(self):
        wait_until(self._has_started, f"{self} is ready")
        return self

    def wait_for_log(self, text):
        wait_until(lambda: text in self.log, f"{self} logs {text!r}")

    def wait(self):
        """Wait until it ends by itself, and return its exit status."""
        return self.process.wait(PATIENCE)

    def kill(self):
        if self.process:
            processes.kill_group(self.process)

    def restart(self):
        """A crash and a new start, on the same port and in the same folder."""
        self.kill()
        self.start()

    def freeze(self):
        processes.freeze(self.pid)

    def thaw(self):
        processes.thaw(self.pid)

    def wait_for_unread(self, size=1):
        """While it is frozen: wait until `size` bytes have been sent to it."""
        wait_until(lambda: unread_bytes(self.port) >= size, f"{size} bytes have reached {self}")

    def connect(self, protocol=2, login=True):
        """A new client, closed at the latest with this service."""
        client = Client(self.port, tls=self.tls)
        self._clients.append(client)
        if login and self.password:
            assert client.call("AUTH", self.password) == resp.OK
        if protocol != 2:
            client.value("HELLO", protocol)
        return client

    def value(self, *words):
        """Run one command on a connection of its own."""
        with self.connect() as client:
            return client.value(*words)

    def info(self, *sections):
        with self.connect() as client:
            return client.info(*sections)

    def disconnect_clients(self):
        while self._clients:
            self._clients.pop().close()

    def close(self):
        self.disconnect_clients()
        self.kill()

    def _has_started(self):
        assert self.process.poll() is None, f"{self} ended as it started:\n{self.log}"
        try:
            return self.is_ready()
        except (ConnectionError, EOFError):
            return False
