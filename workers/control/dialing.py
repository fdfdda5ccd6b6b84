"""Outgoing connections of the config server, with TLS where the settings ask for it."""

import asyncio
import ssl

from core.address import split_address
from core.control import MAX_MESSAGE
from workers.tls import STARTTLS, STARTTLS_REPLY

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


async def dial_server(address: str, tls: ssl.SSLContext | None) -> Streams:
    return await asyncio.open_connection(*split_address(address), ssl=tls)


async def dial_peer(address: str, tls: ssl.SSLContext | None) -> Streams:
    host, port = split_address(address)
    reader, writer = await asyncio.open_connection(host, port, limit=MAX_MESSAGE)
    if tls is not None:
        try:
            writer.write(STARTTLS)
            if await reader.readline() != STARTTLS_REPLY:
                raise OSError(f"{address} does not offer TLS; set control_tls there too")
            await writer.start_tls(tls, server_hostname=host)
        except BaseException:
            writer.transport.abort()
            raise
    return reader, writer
