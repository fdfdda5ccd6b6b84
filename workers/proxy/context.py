"""What a command may use of its worker."""

import socket
import time
from collections import Counter as Tally
from collections.abc import Callable
from typing import NamedTuple

from core.cluster.link_names import Signature
from core.commands.command import Command
from core.commands.table import CommandTable
from core.messages.control import Ask
from core.messages.topics import Topic
from core.settings.schema import ProxySettings
from workers.proxy.clients.client import Client
from workers.proxy.clients.gate import Gate
from workers.proxy.clients.redirects import Redirects
from workers.proxy.clients.trackers import Trackers
from workers.proxy.pubsub.monitors import Monitors
from workers.proxy.pubsub.pending_subscriptions import PendingSubscriptions
from workers.proxy.pubsub.subscriber import Subscribers
from workers.proxy.routing.adviser import Adviser
from workers.proxy.routing.foreign_census import ForeignCensus
from workers.proxy.routing.functions import Functions
from workers.proxy.routing.key_tracker import KeyTracker
from workers.proxy.routing.masters import Masters
from workers.proxy.routing.mover import Mover
from workers.proxy.routing.private_links import PrivateLinks
from workers.proxy.routing.router import Router
from workers.proxy.routing.running_scripts import RunningScripts
from workers.proxy.routing.scripts import Scripts
from workers.proxy.runtime.channel import Channel, Topics
from workers.proxy.runtime.loop import Loop
from workers.proxy.runtime.tls_contexts import TlsContexts
from workers.proxy.servers.dialer import Dialer
from workers.proxy.shared.counters import Counter, SharedCounters


class Identity(NamedTuple):
    number: int
    row: int  # in the shared counters
    started: float  # when the proxy did
    instance: str  # the proxy's


class Process:
    """What a worker has only once."""

    def __init__(
        self,
        settings: ProxySettings,
        tls: TlsContexts,
        counters: SharedCounters,
        identity: Identity,
        to_parent: socket.socket,
    ) -> None:
        self.settings = settings
        self.tls = tls
        self.counters = counters
        self.identity = identity
        self.is_first = identity.number == 0  # it does what a proxy needs done only once
        self.loop = Loop()
        self.table = CommandTable(settings.allow_commands, settings.deny_commands)
        self.topics: Topics = {}  # what the parent may ask
        self.parent = Channel(self.loop, to_parent, lambda message: None, self.topics)
        self.adviser = Adviser(self.parent)
        self.events: Tally[str] = Tally()  # since the last report; see core/messages/metrics.py
        self.clients: set[Client] = set()
        self.running_scripts = RunningScripts()
        self.pending_subscriptions = PendingSubscriptions(self.loop, counters, identity.row)
        rated = (user.name for user in settings.accounts if user.rate)
        self.rate_cells = {name: cell for cell, name in enumerate(rated)}

    @property
    def uptime(self) -> int:
        """The proxy's, in seconds; a worker may be younger."""
        return int(time.monotonic() - self.identity.started)


class WorkerContext:
    """A worker with one set of backends: routes, links, and all that depends on them.

    The mirror builds a second one. The two share their `process`, and nothing else.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self.settings = settings = process.settings
        self.loop = process.loop
        self.table = process.table
        address = settings.announce_addr or settings.addr
        signature = Signature(address, process.identity.instance, not settings.cfg_servers)
        password, timeout = settings.backend_password, settings.backend_timeout
        self.dialer = Dialer(self.loop, password, timeout, process.tls.servers, signature)
        self.router = Router(self.dialer)
        self.gate = Gate(self.router, Mover(self.router, self._excuse))
        self.masters = Masters(self.router)
        self.links = PrivateLinks(self.router)
        self.key_tracker = KeyTracker(self.router)
        self.subscribers = Subscribers(self.router, self.links)
        self.redirects = Redirects(self.loop, process.parent)
        self.trackers = Trackers(self.router, self.redirects)
        self.monitors = Monitors(self.router, self.links)
        # Told of each command that leaves the hot path, when it has passed its checks.
        self.on_command: Callable[[Client, Command, list[bytes]], None] | None = None
        self.scripts = Scripts(self.router, process.parent)
        self.foreign_census = ForeignCensus(self.router)
        self.functions = Functions(self.router)
        self.readable_dumps: set[tuple[str, int, bytes, bytes]] = set()  # see execution/across.py

    def count(self, counter: Counter, amount: int = 1) -> int:
        return self.process.counters.add(self.process.identity.row, counter, amount)

    def _excuse(self, servers: list[str], seconds: float) -> None:
        self.process.parent.tell(Ask(0, Topic.BUSY, [servers, seconds]))
