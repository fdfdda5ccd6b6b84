"""The master between the config server and its workers. It votes once every worker has."""

import socket
import time
from typing import Any

from core.cluster.topology import Topology
from core.messages.control import PULSE_SECONDS, Message, Pulse, Routes, Traffic, Vote
from core.messages.topics import Topic
from core.protocol.resp import ReplyError
from core.settings.schema import ProxySettings
from workers.proxy.master.leases import Leases
from workers.proxy.master.uplink import Uplink
from workers.proxy.runtime.channel import Channel, Topics
from workers.proxy.runtime.loop import Loop
from workers.proxy.runtime.tasks import Task
from workers.proxy.runtime.tls_contexts import TlsContexts
from workers.proxy.servers.dialer import Dialer
from workers.proxy.servers.faults import NoAnswer
from workers.proxy.shared.counters import Counter, SharedCounters
from workers.proxy.shared.script_cache import ScriptCache
from workers.system import logs

_ASK_SECONDS = 1.5


class Relay:
    def __init__(
        self,
        loop: Loop,
        settings: ProxySettings,
        counters: SharedCounters,
        instance: str,
        routes: Routes | None,
    ) -> None:
        self._loop = loop
        self.settings = settings
        self._counters = counters
        self._votes: dict[Channel, Vote | None] = {}
        self._traffic: dict[int, Traffic] = {}
        self._busy_until: dict[str, float] = {}
        self.scripts = ScriptCache()
        self.open_questions = 0  # somebody waits for each, and an exec would forget it
        self.worker_topics: Topics = {
            Topic.BUSY: self._note_busy,
            Topic.ASK_WORKERS: self._ask_workers,
            Topic.STORE_SCRIPT: self._store_script,
            Topic.FIND_SCRIPT: self._find_script,
            Topic.FLUSH_SCRIPTS: self._flush_scripts,
        }
        self.uplink_topics: Topics = {
            Topic.KNOWS_PINS: self._knows_pins,
            Topic.KNOWS_PIECES: self._knows_pieces,
            Topic.REACHES: self._reaches,
            Topic.RUNS_SCRIPT: self._runs_script,
            Topic.TRIES_MIRROR: self._tries_mirror,
            Topic.DRAIN_MIRROR: self._drain_mirror,
            Topic.SCRIPT: self._stored_script,
            Topic.FORGET_SCRIPTS: self._forget_scripts,
        }
        self.uplink = Uplink(loop, instance, routes, self._pass_down, self.uplink_topics)
        self._leases = Leases(loop, self.uplink, self._pass_down)
        self._tls = TlsContexts(ProxySettings())
        loop.every(PULSE_SECONDS, self._pulse)

    @property
    def routes(self) -> Routes | None:
        return self.routes_under(self.settings)

    def use(self, settings: ProxySettings, contexts: TlsContexts) -> None:
        self.settings, self._tls = settings, contexts
        self.uplink.use(settings, contexts.control)
        self._leases.use(settings.backend_password, contexts.servers)
        if not settings.cfg_servers and self.routes:  # for old workers that are still draining
            self._pass_down(self.routes)

    def routes_under(self, settings: ProxySettings) -> Routes | None:
        """What a new worker starts with."""
        if settings.cfg_servers or not settings.groups:
            return self.uplink.routes and self._leases.applied_to(self.uplink.routes)
        return Routes(0, 0, Topology(0, settings.layout, settings.groups, pins=settings.pins))

    def add_worker(self, sock: socket.socket) -> Channel:
        channel: Channel = Channel(
            self._loop, sock, lambda message: self._pass_up(channel, message), self.worker_topics
        )
        self._votes[channel] = None
        channel.ended.callbacks.append(lambda: self._remove_worker(channel))
        return channel

    def _remove_worker(self, channel: Channel) -> None:
        del self._votes[channel]
        self._vote_if_unanimous()

    def _pass_down(self, routes: Routes) -> None:
        if routes.log_level is not None:
            logs.set_level(routes.log_level)
        routes = self._leases.applied_to(routes)
        for channel in list(self._votes):
            channel.tell(routes)
        self._vote_if_unanimous()

    def _pass_up(self, channel: Channel, message: Message) -> None:
        if isinstance(message, Vote):
            self._votes[channel] = message
            self._vote_if_unanimous()
        elif isinstance(message, Pulse):
            for slot, traffic in message.traffic.items():
                self._traffic.setdefault(slot, Traffic()).add(traffic)

    def _vote_if_unanimous(self) -> None:
        if routes := self.uplink.routes:
            due = Vote(routes.term, routes.serial)
            if all(vote == due for vote in self._votes.values()):
                self.uplink.vote(due)

    def _pulse(self) -> None:
        traffic, self._traffic = self._traffic, {}
        self._leases.note_traffic(traffic.keys())
        self.uplink.pulse(self._counters.total(Counter.CLIENTS), traffic)

    async def ask_workers(self, topic: Topic, detail: Any, seconds: float) -> list[Any]:
        """None for a worker that is silent, and nothing for one that has ended."""
        asks = {each: Task(self._loop, each.ask(topic, detail, seconds)) for each in self._votes}
        self.open_questions += 1
        answers = {channel: await answer for channel, answer in asks.items()}
        self.open_questions -= 1
        return [value for each, value in answers.items() if value is not None or not each.closed]

    async def _ask_workers(self, question: Any) -> list[Any]:
        topic, detail = question  # passed on unread, as workers may be of another release
        return await self.ask_workers(topic, detail, _ASK_SECONDS)

    async def _ask_proxies(self, topic: Topic, detail: Any) -> list[Any]:
        """All of them, through the config server; none while that is away."""
        leader = self.uplink.leader
        self.open_questions += 1
        answers = leader and await leader.ask(Topic.ASK_PROXIES, [topic, detail], _ASK_SECONDS)
        self.open_questions -= 1
        return answers or []

    async def _store_script(self, body: Any) -> None:
        self.scripts.put(body)

    async def _stored_script(self, sha: Any) -> str | None:
        return self.scripts.get(sha)

    async def _find_script(self, sha: Any) -> str | None:
        if self.scripts.get(sha) is None:
            for body in filter(None, await self._ask_proxies(Topic.SCRIPT, sha)):
                self.scripts.put(body)
        return self.scripts.get(sha)

    async def _flush_scripts(self, detail: Any) -> None:
        await self._forget_scripts(None)
        await self._ask_proxies(Topic.FORGET_SCRIPTS, None)

    async def _forget_scripts(self, detail: Any) -> None:
        self.scripts.clear()
        await self._ask_workers([Topic.FORGET_SCRIPTS, None])

    async def _note_busy(self, detail: Any) -> None:
        """A worker is about to move a big key, which keeps these servers from answering."""
        servers, seconds = detail
        self._busy_until |= dict.fromkeys(servers, time.monotonic() + seconds)

    async def _tries_mirror(self, address: Any) -> str:
        """Why this proxy could not use the other Redis, or nothing."""
        dialer = Dialer(self._loop, self.settings.mirror_password, 2, self._tls.mirror)
        try:
            (await dialer.open_link(address, 2, 0)).close()
        except ReplyError as error:
            return str(error).removeprefix("ERR ").replace("backend_password", "mirror_password")
        return ""

    async def _knows_pins(self, detail: Any) -> bool:
        """Workers of an older release may still be serving."""
        return all(await self.ask_workers(Topic.KNOWS_PINS, None, _ASK_SECONDS))

    async def _knows_pieces(self, detail: Any) -> bool:
        return all(await self.ask_workers(Topic.KNOWS_PIECES, None, _ASK_SECONDS))

    async def _drain_mirror(self, seconds: Any) -> bool:
        return all(await self.ask_workers(Topic.DRAIN_MIRROR, None, seconds))

    async def _runs_script(self, detail: Any) -> bool:
        """Whether a script or function from here may be what keeps a server silent."""
        address, silent_for, seconds = detail
        return any(await self.ask_workers(Topic.RUNS_SCRIPT, [address, silent_for], seconds))

    async def _reaches(self, detail: Any) -> bool:
        """A second opinion on a server that the config server cannot reach."""
        address, seconds = detail
        dialer = Dialer(self._loop, self.settings.backend_password, seconds, self._tls.servers)
        dialer.run_ids = self.routes.topology.run_ids if self.routes else {}  # as for a worker
        try:
            (await dialer.open_link(address, 2, 0)).close()
        except ReplyError as error:
            silent = isinstance(error, NoAnswer)
            return silent and time.monotonic() < self._busy_until.get(address, 0)
        return True
