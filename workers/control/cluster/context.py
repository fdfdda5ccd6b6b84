"""What every operation of the leader works with, for the length of one term."""

import asyncio

from core.settings.schema import ConfigServerSettings
from workers.control.cluster.doubt import Doubt
from workers.control.cluster.rollout import Rollout
from workers.control.proxies.links import Proxies
from workers.control.servers.connection import TIMEOUT_SECONDS, Server, Servers
from workers.control.servers.monitor import Monitor
from workers.control.servers.observation import Facts
from workers.control.state import State
from workers.control.stores.base import Store
from workers.system.tls import calling_context


class Cluster:
    def __init__(self, settings: ConfigServerSettings, store: Store, proxies: Proxies) -> None:
        self.settings = settings
        self.store = store
        self.proxies = proxies
        tls = calling_context(settings) if settings.backend_tls else None
        self.servers = Servers(settings.backend_password, tls, store.require_lead)
        self.monitor = Monitor(self.servers, settings.redis_down_time)
        self.doubt = Doubt(store, proxies, self.monitor)
        self.rollout = Rollout(store, proxies, self.doubt)
        self.moving_keys = asyncio.Lock()  # held for each batch, and by whoever needs a pause

    @property
    def state(self) -> State:
        return self.store.state

    def mirror_servers(self) -> Servers:
        """For the mirror's other Redis, which has a password and TLS of its own."""
        tls = calling_context(self.settings) if self.settings.mirror_tls else None
        return Servers(self.settings.mirror_password, tls, self.store.require_lead)

    def connect(self, address: str, timeout: float = TIMEOUT_SECONDS) -> Server:
        """For work on keys. It refuses a master that has restarted, even before a probe sees it."""
        mirror = self.state.topology.mirror
        is_mirror = mirror is not None and mirror.address == address
        server = (self.mirror_servers() if is_mirror else self.servers).connect(address, timeout)
        if group := self.state.groups.get(address):
            server.run_id = group.run_id
        return server

    def trusted(self, master: str) -> Facts | None:
        """Its facts, if it answers as the master that is known to have its group's data."""
        group, facts = self.state.groups.get(master), self.monitor.observation(master).facts
        if not (group and facts and facts.is_master) or group.promoting or facts.loading:
            return None
        return facts if facts.run_id == group.run_id else None

    async def note(self, who: str, kind: str, text: str) -> None:
        await self.store.update(lambda state: state.noting(who, kind, text))
