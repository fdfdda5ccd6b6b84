"""The proxies that are connected right now, and what they say. A standby has them too."""

import asyncio
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from core.cluster.topology import Topology
from core.messages.control import (
    MAX_MESSAGE,
    PROTOCOL,
    PULSE_SECONDS,
    SILENCE_SECONDS,
    Answer,
    Ask,
    Goodbye,
    Hello,
    Message,
    Pulse,
    Refusal,
    Traffic,
    Vote,
    decode_message,
    encode_message,
    is_older,
)
from core.messages.topics import Topic
from core.protocol.address import is_loopback, join_address, split_address
from core.settings.users import same_secret
from workers.control.condition import Condition

log = logging.getLogger(__name__)

_RELAYED_TOPICS = (Topic.SCRIPT, Topic.FORGET_SCRIPTS)  # what one proxy may ask the others
_MAX_RELAYING = 1024
HEARD_SECONDS = 3 * PULSE_SECONDS
_REMEMBERED_SECONDS = 60


class ProxyLink:
    def __init__(self, name: str, hello: Hello, writer: asyncio.StreamWriter) -> None:
        self.name = name
        self.hello = hello
        self.heard_at = time.monotonic()
        self.pulses: deque[Pulse] = deque(maxlen=round(1 / PULSE_SECONDS))
        self.heard_leader_at = self.heard_at  # when it last said that it hears an active one
        self.vote: Vote | None = None
        self.has_left = False
        self.may_change = False  # by the console's rule: it gave admin_password, or is on loopback
        self.answers: dict[int, asyncio.Future[Any]] = {}
        self._writer = writer

    @property
    def is_heard(self) -> bool:
        return time.monotonic() - self.heard_at < HEARD_SECONDS

    def tell(self, message: Message | bytes) -> None:
        if self._writer.transport.get_write_buffer_size() > MAX_MESSAGE:
            self._writer.transport.abort()
        if not self._writer.is_closing():
            self._writer.write(message if isinstance(message, bytes) else encode_message(message))

    def close(self) -> None:
        self._writer.close()

    def traffic(self, slots: range) -> tuple[Traffic, float]:
        """In these slots lately, and over how many seconds."""
        total = Traffic()
        for pulse in self.pulses:
            for slot in slots:
                if slot in pulse.traffic:
                    total.add(pulse.traffic[slot])
        return total, sum(pulse.seconds for pulse in self.pulses)


class Proxies:
    def __init__(self, password: str) -> None:
        self.links: dict[str, ProxyLink] = {}
        self.news = Condition()  # rings when a proxy comes, goes or votes
        self._relaying: set[asyncio.Task[None]] = set()
        self.on_term: Callable[[int], None] = lambda term: None
        self.may_grant_leases: Callable[[], bool] = lambda: False
        self._password = password
        self._last_heard: dict[str, float] = {}  # of those that have hung up lately
        self._ids = itertools.count(1)
        self._listening_since = time.monotonic()

    def heard_at(self, name: str) -> float:
        """For one that was never heard, when this process began to listen."""
        link = self.links.get(name)
        return link.heard_at if link else self._last_heard.get(name, self._listening_since)

    def had_time_to_call(self, seconds: float = HEARD_SECONDS) -> bool:
        return time.monotonic() - self._listening_since > seconds

    def all_read(self, version: int) -> bool:
        """Of those that are connected. A rollout needs all others too, or fails."""
        return all(link.hello.reads >= version for link in self.links.values())

    def ahead_of(self, topology: Topology) -> list[ProxyLink]:
        """Those that have routes which `topology` would undo."""
        tables = ((link, link.hello.topology) for link in self.links.values())
        return [link for link, theirs in tables if theirs and is_older(topology, theirs)]

    async def ask_all(
        self,
        topic: Topic,
        detail: Any,
        seconds: float,
        enough: Callable[[set[str]], bool] | None = None,
    ) -> dict[str, Any]:
        """The answers that come in time, by proxy. `enough` is told who has answered so far."""
        number = next(self._ids)
        links = [link for link in self.links.values() if link.is_heard]
        for link in links:
            link.answers[number] = asyncio.get_running_loop().create_future()
            link.tell(Ask(number, topic, detail))

        def is_over() -> bool:
            answered = {link.name for link in links if link.answers[number].done()}
            return len(answered) == len(links) or (enough is not None and enough(answered))

        try:
            await self.news.until(is_over, seconds)
        finally:
            answers = {link.name: link.answers.pop(number) for link in links}
        return {name: answer.result() for name, answer in answers.items() if answer.done()}

    async def drop(self, link: ProxyLink) -> None:
        link.close()
        await self.news.until(lambda: self.links.get(link.name) is not link, SILENCE_SECONDS)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        hello = await _read(reader)
        if not isinstance(hello, Hello):
            return
        name = proxy_name(hello.address, writer.get_extra_info("peername")[0])
        link = ProxyLink(name, hello, writer)
        if refusal := self._judge(link):
            link.tell(Refusal(refusal))
            return
        link.may_change = bool(self._password) or is_loopback(writer.get_extra_info("peername")[0])
        if link.name in self.links:
            self.links[link.name].close()
        self.links[link.name] = link
        try:
            self._receive(link, hello)
            while True:
                self._receive(link, await _read(reader))
        finally:
            if self.links.get(link.name) is link:
                del self.links[link.name]
                lately = time.monotonic() - _REMEMBERED_SECONDS
                self._last_heard = {n: at for n, at in self._last_heard.items() if at > lately}
                self._last_heard[link.name] = link.heard_at
            self.news.notify()

    async def _relay(self, asker: ProxyLink, number: int, topic: Topic, detail: Any) -> None:
        asker.tell(Answer(number, list((await self.ask_all(topic, detail, 1)).values())))

    def _judge(self, link: ProxyLink) -> str:
        hello, namesake = link.hello, self.links.get(link.name)
        if not 1 <= hello.protocol <= PROTOCOL:
            return f"it speaks control protocol {hello.protocol}, and the config server {PROTOCOL}"
        given = hello.password.encode()
        if self._password and not same_secret(given, self._password.encode()):
            return "admin_password is wrong or missing"
        if namesake is not None and namesake.hello.instance != hello.instance:
            return f"another proxy is connected as {link.name}; give one an announce_addr"
        return ""

    def _receive(self, link: ProxyLink, message: Message | None) -> None:
        link.heard_at = time.monotonic()
        match message:
            case Pulse():
                link.pulses.append(message)
                if message.hears_leader:
                    link.heard_leader_at = link.heard_at
                self.on_term(message.term)
                return
            case Ask(topic=Topic.LEASE):
                link.tell(Answer(message.id, self.may_grant_leases()))
                return
            case Answer() if message.id in link.answers and not link.answers[message.id].done():
                link.answers[message.id].set_result(message.value)
            case Ask(topic=Topic.ASK_PROXIES, detail=[topic, detail]) if topic in _RELAYED_TOPICS:
                if len(self._relaying) < _MAX_RELAYING:
                    task = asyncio.create_task(self._relay(link, message.id, Topic(topic), detail))
                    self._relaying.add(task)
                    task.add_done_callback(self._relaying.discard)
            case Hello():
                link.hello = message
                self.on_term(message.term)
            case Vote():
                link.vote = message
            case Goodbye():
                link.has_left = True
        self.news.notify()


async def _read(reader: asyncio.StreamReader) -> Message | None:
    async with asyncio.timeout(SILENCE_SECONDS):
        return decode_message(await reader.readuntil(b"\n"))


def proxy_name(listen_address: str, peer_host: str) -> str:
    """A proxy's address as others see it."""
    host, port = split_address(listen_address)
    if host in ("0.0.0.0", "::") or (is_loopback(host) and not is_loopback(peer_host)):
        host = peer_host.removeprefix("::ffff:")
    return join_address(host, port)
