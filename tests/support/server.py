"""A real Redis or Valkey server."""

import json

from tests.support import resp
from tests.support.certificates import client_context
from tests.support.ports import HOST
from tests.support.service import Service
from tests.support.tools import server_binary

JOURNAL = b"__redisproxy__:journal:1"
_BOOKKEEPING = (b"mark:", b"commit:", b"ran:", b"output:")  # fields that outlast a reply
_DEFAULTS = {"bind": HOST, "databases": 1024, "save": "", "enable_debug_command": "local"}


class Server(Service):
    """`options` are those of redis.conf, with `_` for `-`. Only SAVE makes data last.

    With `config_file` they go into a file at its first start, where CONFIG REWRITE can change them.
    """

    def __init__(self, directory, port=None, binary=None, config_file=False, **options):
        super().__init__(directory, port)
        self.config_file = directory / "redis.conf" if config_file else None
        self.binary = binary or server_binary()
        self.options = _DEFAULTS | options
        self.password = options.get("requirepass")
        if "tls_cert_file" in options:
            self.tls = client_context(options["tls_ca_cert_file"], options["tls_cert_file"])

    def command(self):
        ports = {"port": 0, "tls_port": self.port} if self.tls else {"port": self.port}
        lines = [
            [name.replace("_", "-"), *(value.split() if name == "replicaof" else [str(value)])]
            for name, value in (ports | self.options).items()
        ]
        if self.config_file is None:
            return [self.binary, *(word for name, *rest in lines for word in (f"--{name}", *rest))]
        if not self.config_file.exists():
            text = (" ".join([name, *map(json.dumps, rest)]) + "\n" for name, *rest in lines)
            self.config_file.write_text("".join(text))
        return [self.binary, self.config_file]

    def is_ready(self):
        with self.connect() as client:
            return client.call("PING") == resp.PONG

    def calls(self, command):
        """How often it has run `command`."""
        stats = self.info("commandstats").get(f"cmdstat_{command.lower()}", "calls=0")
        return int(stats.split(",")[0].removeprefix("calls="))

    def stored(self):
        """Every (database, key) that it holds, but for the one that has only bookkeeping."""
        with self.connect() as client:
            databases = [int(name.removeprefix("db")) for name in client.info("keyspace")]
            listings = client.pipeline(
                command for number in databases for command in (("SELECT", number), ("KEYS", "*"))
            )
            _, fields = client.pipeline([("SELECT", 0), ("HKEYS", JOURNAL)])
        has_journal = not all(field.startswith(_BOOKKEEPING) for field in resp.decode(fields))
        return {
            (number, key)
            for number, listing in zip(databases, listings[1::2], strict=True)
            for key in resp.decode(listing)
            if key != JOURNAL or has_journal
        }
