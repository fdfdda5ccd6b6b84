"""A real Redis or Valkey server."""

from tests.support import resp
from tests.support.certificates import client_context
from tests.support.ports import HOST
from tests.support.service import Service
from tests.support.tools import server_binary

_DEFAULTS = {"bind": HOST, "databases": 1024, "save": "", "enable_debug_command": "local"}


class Server(Service):
    """`options` are those of redis.conf, with `_` for `-`. Only SAVE makes data last."""

    def __init__(self, directory, port=None, binary=None, **options):
        super().__init__(directory, port)
        self.binary = binary or server_binary()
        self.options = _DEFAULTS | options
        self.password = options.get("requirepass")
        if "tls_cert_file" in options:
            self.tls = client_context(options["tls_ca_cert_file"], options["tls_cert_file"])

    def command(self):
        command = [self.binary, "--port", *([0, "--tls-port"] if self.tls else []), self.port]
        for name, value in self.options.items():
            words = value.split() if name == "replicaof" else [value]
            command += ["--" + name.replace("_", "-"), *words]
        return command

    def is_ready(self):
        with self.connect() as client:
            return client.call("PING") == resp.PONG

    def calls(self, command):
        """How often it has run `command`."""
        stats = self.info("commandstats").get(f"cmdstat_{command.lower()}", "calls=0")
        return int(stats.split(",")[0].removeprefix("calls="))

    def stored(self):
        """Every (database, key) that it holds."""
        with self.connect() as client:
            databases = [int(name.removeprefix("db")) for name in client.info("keyspace")]
            listings = client.pipeline(
                command for number in databases for command in (("SELECT", number), ("KEYS", "*"))
            )
        return {
            (number, key)
            for number, listing in zip(databases, listings[1::2], strict=True)
            for key in resp.decode(listing)
        }
