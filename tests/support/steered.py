"""A whole cluster whose proxies take their routes from config servers."""

from tests.support import resp
from tests.support.cluster import Cluster, slot_of
from tests.support.config_server import ConfigServer
from tests.support.ports import HOST, free_port
from tests.support.waiting import wait_until


class SteeredCluster(Cluster):
    """Started in full: it returns when every proxy serves and every replica is known to be in sync.

    `servers`   the masters that it began with; `replicas[master]` are theirs
    `spares`    empty servers that the cluster does not know
    `configs`   the config servers, each with all of them in `cfg_servers`

    Slots move key by key, unless a test gives `migrate_by` or `--by`.
    `owner` and `place` go by the first routes; `master_of` asks the config server.
    """

    def __init__(
        self,
        lab,
        layout="db-per-slot",
        groups=2,
        replicas=0,
        spares=0,
        proxies=1,
        workers=1,
        config_servers=1,
        backend_password=None,
        admin_password=None,
        server_options=None,
        proxy_settings=None,
        **config_settings,
    ):
        self._lab = lab
        self._server_options = {"repl_diskless_sync_delay": 0} | (server_options or {})
        if backend_password:
            self._server_options |= dict.fromkeys(("requirepass", "masterauth"), backend_password)
        super().__init__(lab, [self.new_server() for _ in range(groups)], layout)
        self.spares = [self.new_server() for _ in range(spares)]
        self.replicas = {
            master: [self.new_server(replicaof=f"{HOST} {master.port}") for _ in range(replicas)]
            for master in self.servers
        }
        ports = [free_port() for _ in range(config_servers)]
        shared = {
            "cfg_servers": [f"{HOST}:{port}" for port in ports],
            "backend_password": backend_password,
            "admin_password": admin_password,
        }
        if "program" not in config_settings:  # an old release does not know the setting
            config_settings.setdefault("migrate_by", "keys")
        settings = self.settings | {"groups_ver": "1"} | shared | config_settings
        self.configs = [lab.add(ConfigServer, port=port, **settings) for port in ports]
        self._proxy_settings = shared | {"workers": workers} | (proxy_settings or {})
        self.proxies = [lab.proxy(**self._proxy_settings) for _ in range(proxies)]
        self._start()

    def _start(self):
        followers = [replica for group in self.replicas.values() for replica in group]
        for stage in ([*self.servers, *self.spares, *followers], [*self.configs, *self.proxies]):
            for service in stage:
                service.launch()
            for service in stage:
                service.wait_until_ready()
        self.wait_for_proxies()
        wait_until(
            lambda: len(self.synced_replicas()) == len(followers), "all replicas are in sync"
        )

    @property
    def config(self):
        """The active config server. With several, none of them may be frozen."""
        if len(self.configs) == 1:
            return self.configs[0]
        return wait_until(
            lambda: next((config for config in self.configs if config.is_active()), None),
            "a config server is active",
        )

    @property
    def proxy(self):
        return self.proxies[0]

    def ctl(self, *words):
        return self.config.ctl(*words)

    def new_server(self, **options):
        """A server like the others, not yet started."""
        return self._lab.server(**self._server_options | options)

    def start_proxy(self, **settings):
        self.proxies.append(self._lab.proxy(**self._proxy_settings | settings).start())
        _wait_until_serving(self.proxies[-1])
        return self.proxies[-1]

    def wait_for_proxies(self):
        """Until each proxy is connected to the active config server, and each worker has routes."""
        addresses = {proxy.address for proxy in self.proxies}

        def connected():
            return {row["address"] for row in self.ctl("proxy")["proxies"] if row["connected"]}

        wait_until(lambda: connected() >= addresses, "every proxy is connected")
        for proxy in self.proxies:
            _wait_until_serving(proxy)

    def wait_for_migration(self):
        wait_until(lambda: self.ctl("migrate status")["state"] == "idle", "the migration is over")

    def begin_paused_move(self, first, last, target):
        """Leave the slots on the move with next to no key moved, until `migrate resume`.

        The slots must hold a few dozen keys, or the job may end first.
        """
        order = self.config.begin("migrate", first, last, target.address, "--rate", 10)
        order.wait_for_line("Setslot Success")
        order.close()
        self.ctl("migrate pause")
        self.ctl("migrate rate 0")

    def routes(self):
        """(first slot, last slot, master's address, source's address or "") for each range."""
        groups = self.ctl("export")["cluster"]["groups"]
        return [(*group["slots"], group["master"], group["migrate"]) for group in groups]

    def master_of(self, key):
        slot = slot_of(key)
        address = next(master for first, last, master, _ in self.routes() if first <= slot <= last)
        return next(
            service for service in self._lab.services if getattr(service, "address", "") == address
        )

    def synced_replicas(self):
        rows = (replica for group in self.ctl("group")["groups"] for replica in group["replicas"])
        return {row["address"] for row in rows if row["state"] == "synced"}


def _wait_until_serving(proxy):
    def is_serving(client):
        return not resp.is_error(client.call("EXISTS", "is-it-serving"))

    for client in proxy.connect_to_each_worker().values():
        with client:
            wait_until(lambda: is_serving(client), f"{proxy} serves")  # noqa: B023
