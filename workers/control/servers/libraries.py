"""The libraries of functions on a server."""

from collections.abc import Iterable
from contextlib import suppress

from core.commands.library_guard import TWIN, guarded_library, original_library
from core.commands.table import CommandTable
from core.protocol.resp import ReplyError, parse_map, text
from workers.control.errors import Refused
from workers.control.servers.connection import Server

Libraries = dict[bytes, bytes]  # the client's text of each, by its name


async def read_libraries(server: Server) -> Libraries:
    """Redis 6 has none."""
    (found,) = await server.pipeline([("FUNCTION", "LIST", "WITHCODE")], strict=False)
    if isinstance(found, ReplyError) and "unknown command" not in str(found):
        raise found
    libraries = map(parse_map, found if isinstance(found, list) else ())
    return {one[b"library_name"]: original_library(one[b"library_code"]) for one in libraries}


async def load_libraries(server: Server, libraries: Libraries, is_guarded: bool) -> None:
    table = CommandTable()
    for name, original in libraries.items():
        if is_guarded:
            with suppress(ReplyError):  # the guard may take it over one of Lua's limits
                await server.call("FUNCTION", "LOAD", "REPLACE", guarded_library(original, table))
                continue
        try:
            await server.call("FUNCTION", "LOAD", "REPLACE", original)
        except ReplyError as error:
            if "already exists" not in str(error):
                raise
            raise Refused(
                f"{server.address} cannot take the library {text(name)}:"
                f" {str(error).removeprefix('ERR ').replace(TWIN.decode(), '')} in another"
                " library; FUNCTION DELETE that one"
            ) from None


async def delete_libraries(server: Server, names: Iterable[bytes]) -> None:
    for name in names:
        await server.call("FUNCTION", "DELETE", name)
