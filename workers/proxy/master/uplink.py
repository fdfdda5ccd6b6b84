"""The master's links to the config servers: one to each, so that a standby hears it too."""

import logging
import ssl
from collections.abc import Callable

from core.messages.control import (
    PROTOCOL,
    PROXY_GREETING,
    SILENCE_SECONDS,
    Beat,
    Goodbye,
    Hello,
    Message,
    Pulse,
    Refusal,
    Routes,
    Traffic,
    Vote,
    is_older,
)
from core.settings.schema import ProxySettings
from workers.proxy.runtime.channel import Channel, Topics
from workers.proxy.runtime.loop import SECOND, Loop
from workers.proxy.runtime.tasks import Task, all_of, any_of, sleep
from workers.proxy.servers.dialer import Dialer
from workers.proxy.servers.faults import ServerFault
from workers.system import logs

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.2
_LEADER_SILENCE = int(1.2 * SECOND)


class Uplink:
    def __init__(
        self,
        loop: Loop,
        instance: str,
        routes: Routes | None,
        on_routes: Callable[[Routes], None],
        topics: Topics,
    ) -> None:
        self.routes = routes
        self._loop = loop
        self._settings = ProxySettings()
        self._on_routes = on_routes
        self._topics = topics
        self._dialer = Dialer(loop, "", SILENCE_SECONDS, None)
        self._instance = instance
        self._linking: set[str] = set()
        self._channels: dict[str, Channel] = {}
        self._leader = ""
        self._complaints: dict[str, str] = {}
        self._pulsed_at = loop.now
        self._leaving = False

    def use(self, settings: ProxySettings, tls: ssl.SSLContext | None) -> None:
        """Links that are up stay up, unless their config server is no longer listed."""
        self._settings, self._dialer.tls = settings, tls
        for address in self._channels.keys() - settings.cfg_servers:
            self._channels[address].close()
        for address in set(settings.cfg_servers) - self._linking:
            self._linking.add(address)
            Task(self._loop, self._keep_linked(address))

    @property
    def leader(self) -> Channel | None:
        return self._channels.get(self._leader)

    def vote(self, vote: Vote) -> None:
        if self.leader is not None:
            self.leader.tell(vote)

    def pulse(self, clients: int, traffic: dict[int, Traffic]) -> None:
        now, leader = self._loop.now, self.leader
        term, version = (self.routes.term, self.routes.topology.version) if self.routes else (0, 0)
        hears = leader is not None and now - leader.progress_at < _LEADER_SILENCE
        seconds, self._pulsed_at = (now - self._pulsed_at) / SECOND, now
        alone_since = self.routes.alone_since if self.routes else 0
        for channel in self._channels.values():
            shown = traffic if channel is leader else {}
            channel.tell(Pulse(term, version, hears, clients, seconds, shown, alone_since))

    async def leave(self) -> None:
        self._leaving = True
        if (leader := self.leader) is not None:
            leader.tell(Goodbye())
            await all_of(self._loop, [leader.ended], 1)

    async def _keep_linked(self, address: str) -> None:
        while not self._leaving and address in self._settings.cfg_servers:
            try:
                await self._serve_link(address)
            except ServerFault as fault:
                self._complain(address, fault.problem)
            await sleep(self._loop, _RETRY_SECONDS)
        self._linking.remove(address)

    async def _serve_link(self, address: str) -> None:
        sock = await self._dialer.connect(address, starttls=True)
        channel = Channel(self._loop, sock, lambda m: self._on_message(address, m), self._topics)
        self._channels[address] = channel
        channel.write(PROXY_GREETING + b"\n")
        channel.tell(self._hello())
        while not await any_of(self._loop, [channel.ended], _RETRY_SECONDS):
            if self._loop.now - channel.progress_at > int(SILENCE_SECONDS * SECOND):
                channel.close("is silent")
        del self._channels[address]
        if self._leader == address:
            self._leader = ""
        if channel.ended.result() and not self._leaving:
            self._complain(address, channel.ended.result())

    def _hello(self) -> Hello:
        settings, routes = self._settings, self.routes
        return Hello(
            protocol=routes.topology.format if routes else 1,
            reads=PROTOCOL,
            address=settings.announce_addr or settings.addr,
            instance=self._instance,
            password=settings.admin_password,
            term=routes.term if routes else 0,
            topology=routes.topology if routes else None,
        )

    def _on_message(self, address: str, message: Message) -> None:
        if isinstance(message, Routes):
            self._consider(address, message)
        elif isinstance(message, Refusal):
            self._complain(address, f"refuses this proxy: {message.reason}")
            self._channels[address].close()
        elif isinstance(message, Beat) and not message.leading and self._leader == address:
            self._leader = ""

    def _consider(self, address: str, routes: Routes) -> None:
        ours = self.routes
        if ours and (routes.term < ours.term or is_older(routes.topology, ours.topology)):
            self._channels[address].close("offers an older term or table than this proxy has")
            return
        if self._complaints.pop(address, None) or self._leader != address:
            log.log(logs.NOTICE, "following config server %s in term %d", address, routes.term)
        self._leader = address
        self.routes = routes
        self._on_routes(routes)
        if ours and (ours.term, ours.topology.ranges) != (routes.term, routes.topology.ranges):
            for other, channel in list(self._channels.items()):
                if other != address:  # it must hear what this proxy has now
                    channel.tell(self._hello())

    def _complain(self, address: str, problem: str) -> None:
        if self._complaints.get(address) != problem:
            log.warning("config server %s %s", address, problem)
        self._complaints[address] = problem
