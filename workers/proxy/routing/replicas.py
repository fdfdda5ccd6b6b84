"""Chooses the replicas that a worker reads from, and keeps track of how fresh each one is.

A replica that has reached the offset which its master had at some moment has every write that was
answered before it. That moment is its `fresh_as_of`, and all that the hot path looks at.
"""

from collections import deque

from core.control import Routes
from core.resp import attached_replicas, is_error, pack, parse_info
from core.zones import Zones, zone_of
from workers.proxy.runtime.loop import SECOND
from workers.proxy.runtime.tasks import Task, all_of, sleep
from workers.proxy.services import Services

_INFO = pack("INFO", "replication")
_ROUND_SECONDS = 0.05


class Replicas:
    def __init__(self, proxy: Services) -> None:
        self._proxy = proxy
        self._zones: Zones = proxy.settings.zones
        self._watched: set[str] = set()
        proxy.router.replica_lag = int(proxy.settings.max_replica_lag * SECOND)
        proxy.steering.on_routes.append(self._follow)

    def _follow(self, routes: Routes) -> None:
        self._zones = routes.zones or self._proxy.settings.zones
        for master in set(routes.topology.masters) - self._watched:
            self._watched.add(master)
            Task(self._proxy.loop, self._watch(master))

    async def _watch(self, master: str) -> None:
        proxy, router = self._proxy, self._proxy.router
        changes = -1
        marks: deque[tuple[int, int]] = deque(maxlen=100)  # a moment, and the master's offset then
        fresh: dict[str, int] = {}
        history, candidates = "", list[str]()
        while master in proxy.steering.cluster_masters:
            if changes != router.changes:  # keys may have moved in since
                changes, fresh = router.changes, {}
                marks.clear()
            began = proxy.loop.now
            info = await self._ask([master] if master in router.servers else [], replica=False)
            if master in info:
                if history != info[master]["master_replid"]:
                    marks.clear()
                history, candidates = (
                    info[master]["master_replid"],
                    self._candidates(master, info[master]),
                )
                marks.append((began, int(info[master]["master_repl_offset"])))
            await sleep(proxy.loop, _ROUND_SECONDS / 10)
            answers = await self._ask(self._worth_asking(master, candidates), replica=True)
            for address in fresh.keys() - answers.keys():
                router.drop_replica(address)  # so that reads waiting there go elsewhere now
                del fresh[address]
            for address, theirs in answers.items():
                reached = _offset_reached(theirs, history)
                fresh[address] = max((at for at, offset in marks if offset <= reached), default=0)
            if changes == router.changes:
                oldest = proxy.loop.now - router.replica_lag
                self._choose(master, {a: at for a, at in fresh.items() if at > oldest})
            await sleep(proxy.loop, _ROUND_SECONDS)
        self._watched.remove(master)

    async def _ask(self, addresses: list[str], replica: bool) -> dict[str, dict[str, str]]:
        router = self._proxy.router
        asked = {
            a: router.tools(a, "replica" if replica else "offsets").ask(_INFO) for a in addresses
        }
        await all_of(
            self._proxy.loop, asked.values(), min(self._proxy.settings.max_replica_lag, 1) / 2
        )
        return {
            a: parse_info(r.result())
            for a, r in asked.items()
            if r.done and not is_error(r.result())
        }

    def _candidates(self, master: str, info: dict[str, str]) -> list[str]:
        """By the config server's names for them, which the zones are likelier to use."""
        if self._proxy.settings.cfg_servers:
            return list(self._proxy.router.topology.replicas.get(master, ()))
        return list(attached_replicas(info))

    def _worth_asking(self, master: str, replicas: list[str]) -> list[str]:
        settings = self._proxy.settings
        if settings.read_from == "zone" and self._is_near(master):
            return []
        takes_any = settings.read_from == "replica" or settings.read_fallback == "replica"
        return [address for address in replicas if takes_any or self._is_near(address)]

    def _choose(self, master: str, fresh: dict[str, int]) -> None:
        near = {address: at for address, at in fresh.items() if self._is_near(address)}
        prefers_near = self._proxy.settings.read_from == "zone"
        self._proxy.router.read_from(master, (near if prefers_near else None) or fresh)

    def _is_near(self, address: str) -> bool:
        return zone_of(self._zones, address) == self._proxy.settings.zone != ""


def _offset_reached(info: dict[str, str], history: str) -> int:
    in_sync = info.get("master_link_status") == "up" and info["master_replid"] == history
    return int(info["slave_repl_offset"]) if in_sync else -1
