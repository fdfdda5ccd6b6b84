"""What a worker knows of each master's functions: which of them have a twin with the guard."""

from core.commands.library_guard import BUILDS_TAGS, TWIN, listed_functions
from core.commands.script_guard import Guarded
from core.commands.script_keys import ScriptUse
from core.protocol.resp import decode, pack
from workers.proxy.routing.router import Router
from workers.proxy.runtime.loop import SECOND

# A library may be replaced through another proxy, or on a server itself.
_MAX_AGE = SECOND
_NO_LISTING = (b"-ERR unknown command", b"-NOPERM")


class Functions:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._listed: dict[str, tuple[int, dict[bytes, bytes]]] = {}

    def knows(self, master: str, name: bytes) -> bool:
        asked_at, functions = self._listed.get(master, (0, {}))
        return name.lower() in functions and self._router.dialer.loop.now - asked_at < _MAX_AGE

    def use(self, master: str, name: bytes) -> ScriptUse | None:
        """None for a function without the guard."""
        traits = self._listed.get(master, (0, {}))[1].get(TWIN + name.lower())
        if traits is None:
            return None
        return ScriptUse(builds_tags=BUILDS_TAGS in traits, guarded=Guarded(b"", TWIN + name))

    async def ask(self, master: str) -> dict[bytes, bytes]:
        asked_at = self._router.dialer.loop.now
        reply = await self._router.admin_backend(master).ask(pack("FUNCTION", "LIST"))
        functions = {} if reply.startswith(_NO_LISTING) else listed_functions(decode(reply))
        masters = self._router.topology.masters
        self._listed = {name: known for name, known in self._listed.items() if name in masters}
        self._listed[master] = asked_at, functions
        return functions

    def forget(self) -> None:
        self._listed.clear()
