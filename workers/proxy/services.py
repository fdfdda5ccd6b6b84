"""What one worker's commands have to work with."""

import socket
import time

from core.command_table import CommandTable
from core.control import Ask
from core.settings import ProxySettings
from workers.proxy.board import Board
from workers.proxy.channel import Topics
from workers.proxy.client import Client
from workers.proxy.dialer import Dialer
from workers.proxy.gate import Gate
from workers.proxy.loop import Loop
from workers.proxy.masters import Masters
from workers.proxy.mover import Mover
from workers.proxy.router import Router
from workers.proxy.steering import Steering


class Services:
    def __init__(
        self,
        settings: ProxySettings,
        board: Board,
        row: int,
        started: float,
        to_master: socket.socket,
    ) -> None:
        self.settings = settings
        self.board = board
        self.row = row
        self.loop = Loop()
        self.table = CommandTable(settings.allow_commands, settings.deny_commands)
        self.dialer = Dialer(self.loop, settings.backend_password, settings.backend_timeout)
        self.router = Router(self.dialer)
        self.gate = Gate(self.router, Mover(self.router, self._excuse))
        self.topics: Topics = {}  # what the master may ask
        self.steering = Steering(self.gate, self.router, to_master, self.topics)
        self.masters = Masters(self.router)
        self.clients: set[Client] = set()
        self._started = started

    @property
    def uptime(self) -> int:
        """The proxy's, in seconds; a worker may be younger."""
        return int(time.monotonic() - self._started)

    def _excuse(self, servers: list[str], seconds: float) -> None:
        self.steering.channel.tell(Ask(0, "busy", [servers, seconds]))
