"""The owner of every process that a test, or a session of tests, starts."""

from tests.support.cluster import Cluster
from tests.support.config_server import ConfigServer
from tests.support.proxy import Proxy
from tests.support.server import Server
from tests.support.steered import SteeredCluster
from tests.support.terminal import Terminal
from tests.support.wire import Wire


class Lab:
    def __init__(self, directory):
        self.directory = directory
        self.services = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for service in reversed(self.services):
            service.close()

    def add(self, kind, **options):
        """A `Service` with a folder of its own, not yet started, or anything else to `close`."""
        directory = self.directory / f"{kind.__name__.lower()}-{len(self.services)}"
        directory.mkdir()
        self.services.append(kind(directory, **options))
        return self.services[-1]

    def server(self, **options):
        return self.add(Server, **options)

    def proxy(self, **settings):
        return self.add(Proxy, **settings)

    def config_server(self, **settings):
        return self.add(ConfigServer, **settings)

    def wire(self, service):
        return self.add(Wire, target=service.port)

    def terminal(self, *command):
        return self.add(Terminal, command=command)

    def start_steered(self, layout="db-per-slot", **options):
        return SteeredCluster(self, layout, **options)

    def start_cluster(self, layout="db-per-slot", groups=2, **server_options):
        """Servers that the test may harm or configure as it likes. It has no proxy yet."""
        return Cluster(self, [self.server(**server_options).start() for _ in range(groups)], layout)
