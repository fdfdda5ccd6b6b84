"""What a worker knows of Lua scripts. Servers do not pass them on, so proxies keep the texts."""

from typing import Any

from core.commands.script_keys import ScriptUse
from core.messages.control import MASTER_SECONDS, Ask
from core.messages.topics import Topic
from core.protocol.resp import checked, decode, pack
from workers.proxy.routing.router import Router
from workers.proxy.runtime.channel import Channel
from workers.proxy.shared.script_cache import MAX_SCRIPT, as_bytes, as_text

_MAX_KNOWN = 10_000
_MAX_GUARDED_BYTES = 16 * 2**20


class Scripts:
    def __init__(self, router: Router, master: Channel) -> None:
        self.uses: dict[bytes, ScriptUse] = {}  # by SHA-1
        self._guarded_bytes = 0
        self._router = router
        self._master = master
        self._loaded: set[tuple[bytes, str, int]] = set()

    def note(self, sha: bytes, use: ScriptUse, body: bytes | None) -> None:
        if len(self.uses) >= _MAX_KNOWN or self._guarded_bytes > _MAX_GUARDED_BYTES:
            self._clear()
        self.uses[sha] = use
        self._guarded_bytes += len(use.guarded.body) if use.guarded else 0
        if body is not None and len(body) <= MAX_SCRIPT:
            self._master.tell(Ask(0, Topic.STORE_SCRIPT, as_text(body)))

    async def body(self, sha: bytes) -> bytes | None:
        found = await self._master.ask(Topic.FIND_SCRIPT, as_text(sha[:64]), MASTER_SECONDS)
        return None if found is None else as_bytes(found)

    def is_loaded(self, sha: bytes, address: str) -> bool:
        return (sha, address, self._router.changes) in self._loaded

    async def load(self, sha: bytes, address: str, body: bytes | None = None) -> bool:
        """See to it that the server has the script. False if no proxy has it either."""
        server = self._router.admin_backend(address)
        if not decode(await server.ask(pack("SCRIPT", "EXISTS", sha)))[0]:
            if body is None and (body := await self.body(sha)) is None:
                return False
            checked(await server.ask(pack("SCRIPT", "LOAD", body)))
        if len(self._loaded) >= 10 * _MAX_KNOWN:
            self._loaded.clear()
        self._loaded.add((sha, address, self._router.changes))
        return True

    def doubt_servers(self) -> None:
        """One of them may have restarted, and lost its scripts."""
        self._loaded.clear()

    async def forget_everywhere(self) -> None:
        await self._master.ask(Topic.FLUSH_SCRIPTS, None, MASTER_SECONDS)

    async def forget(self, detail: Any) -> None:
        self._clear()

    def _clear(self) -> None:
        self._guarded_bytes = 0
        self.uses.clear()
        self._loaded.clear()
