"""The config server's connections to Redis servers.

Nothing is ever sent twice, errors keep their exact text, and the lead is checked just before each
write to the socket. A general client library promises none of these.
"""

import asyncio
import os
import ssl
from collections.abc import Callable, Sequence
from typing import Any, Self

import hiredis

from core.cluster.journal import FIND_JOURNAL, without_journal
from core.protocol.resp import Argument, ReplyError, pack, parse_info
from workers.control.servers.dialing import Streams, dial_server

TIMEOUT_SECONDS = 2.0
HAS_JOURNAL = "redisproxy_journal"  # a field that `Server.info` adds


class Unreachable(ReplyError):
    """No reply came. `silent` means that the time ran out, so the server may just be busy."""

    def __init__(self, address: str, error: Exception) -> None:
        self.silent = isinstance(error, TimeoutError)
        cause = "no answer in time" if self.silent else _cause(error)
        super().__init__(f"cannot reach {address}: {cause}")


class Server:
    """One connection, opened when needed. Callers take turns."""

    def __init__(
        self,
        address: str,
        password: str,
        tls: ssl.SSLContext | None,
        require_lead: Callable[[], None],
    ) -> None:
        self._tls = tls
        self.address = address
        self.timeout = TIMEOUT_SECONDS
        self.run_id = ""  # if set, no other process at the address is talked to
        self._password = password
        self._require_lead = require_lead
        self._turn = asyncio.Lock()
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def call(self, *args: Argument) -> Any:
        return (await self.pipeline([args]))[0]

    async def info(self, *section: str) -> dict[str, str]:
        """Its counts of keys leave out the hidden one."""
        if section and "keyspace" not in section:
            return parse_info(await self.call("INFO", *section))
        questions = [("INFO", *section), ("SELECT", 0), FIND_JOURNAL]
        report, _, size = await self.pipeline(questions, strict=False)
        if isinstance(report, ReplyError):
            raise report
        info = parse_info(report)
        return without_journal(info) | {HAS_JOURNAL: "1"} if isinstance(size, int) else info

    async def pipeline(self, commands: Sequence[Sequence[Argument]], strict: bool = True) -> Any:
        """The replies. The first error among them is raised, unless `strict` is off."""
        async with self._turn:
            try:
                async with asyncio.timeout(self.timeout):
                    if self._streams is None or self._streams[0].at_eof():
                        await self._open()
                    replies = await self._exchange(commands)
            except (OSError, hiredis.ProtocolError) as error:
                self.close()
                raise Unreachable(self.address, error) from None
            except BaseException:
                self.close()
                raise
        for reply in replies:
            if strict and isinstance(reply, ReplyError):
                raise reply
        return replies

    def streams(self) -> Streams:
        """Of the open connection, for what is not a plain reply. Close it afterwards."""
        assert self._streams is not None
        return self._streams

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].transport.abort()
        self._streams = None

    async def _open(self) -> None:
        self.close()
        self._streams = await dial_server(self.address, self._tls)
        login = [("AUTH", self._password)] if self._password else []
        replies = await self._exchange([*login, ("CLIENT", "SETNAME", "redisproxy-control")])
        if str(replies[-1]).startswith("NOAUTH"):
            raise ReplyError(f"NOAUTH {self.address} does not accept backend_password")
        if self.run_id:
            (report,) = await self._exchange([("INFO", "server")])
            if isinstance(report, ReplyError):
                raise report
            if parse_info(report).get("run_id") != self.run_id:
                raise ReplyError(f"ERR {self.address} has restarted, and may lack its data")

    async def _exchange(self, commands: Sequence[Sequence[Argument]]) -> list[Any]:
        assert self._streams is not None
        reader, writer = self._streams
        request = b"".join(pack(*command) for command in commands)
        parser = hiredis.Reader(replyError=ReplyError)
        self._require_lead()
        writer.write(request)
        replies: list[Any] = []
        while len(replies) < len(commands):
            if (reply := parser.gets()) is not False:
                replies.append(reply)
            elif data := await reader.read(2**20):
                parser.feed(data)
            else:
                raise ConnectionResetError("it closed the connection")
        return replies


class Servers:
    """Hands out connections. Use one in a `with` block, or close it."""

    def __init__(
        self, password: str, tls: ssl.SSLContext | None, require_lead: Callable[[], None]
    ) -> None:
        self._tls = tls
        self.password = password
        self._require_lead = require_lead

    def connect(self, address: str, timeout: float = TIMEOUT_SECONDS) -> Server:
        server = Server(address, self.password, self._tls, self._require_lead)
        server.timeout = timeout
        return server


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLError):
        return str(error)
    number = getattr(error, "errno", None)
    return os.strerror(number) if number and number > 0 else str(error)
