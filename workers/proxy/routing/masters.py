"""Questions for any one master, or for all of them."""

from core.protocol.resp import checked, decode, is_error, pack, parse_info
from workers.proxy.routing.owned_keys import (
    COUNT_KEYS,
    count_arguments,
    foreign_counts,
    read_notes,
    with_owned_counts,
)
from workers.proxy.routing.router import Lane, Router
from workers.proxy.runtime.tasks import Future, all_of, any_of
from workers.proxy.servers.faults import is_fault

_SECOND_OPINION_SECONDS = 0.1
_VERSION_SECONDS = 1.0
_NOTES = f"{COUNT_KEYS} return notes"
_EVERY_DATABASE = range(2**31)
_ASSUMED_VERSION = "7.0.0"  # while no server can be asked


class Masters:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._loop = router.dialer.loop
        self._version = ""
        self._highest_database = 0

    async def ask_any(self, frame: bytes, lane: Lane | None = None) -> bytes:
        """For what every master answers alike, and without effect. A slow one is passed over."""
        backends = [
            lane.by_address[address] if lane else self._router.admin_backend(address)
            for address in self._router.topology.masters
        ]
        untried = sorted(backends, key=lambda backend: bool(backend.fault))
        asked: list[Future[bytes]] = []
        while True:
            for answer in asked:
                if answer.done and not _is_unavailable(answer.result()):
                    return answer.result()
            if untried:
                asked.append(untried.pop(0).ask(frame))
            elif all(answer.done for answer in asked):
                return asked[0].result()
            pending = [answer for answer in asked if not answer.done]
            await any_of(self._loop, pending, _SECOND_OPINION_SECONDS)

    async def ask_all(self, lane: Lane, frame: bytes) -> list[bytes]:
        answers = [lane.by_address[address].ask(frame) for address in self._router.topology.masters]
        return [await answer for answer in answers]

    async def reports(self, frame: bytes, seconds: float) -> dict[str, dict[str, str]]:
        """The fields of an INFO request from each master that answers in time."""
        masters = self._router.topology.masters if self._router.ready else []
        answers = {address: self._router.admin_backend(address).ask(frame) for address in masters}
        await all_of(self._loop, answers.values(), seconds)
        reports = {
            address: parse_info(answer.result())
            for address, answer in answers.items()
            if answer.done and not is_error(answer.result())
        }
        versions = [info["redis_version"] for info in reports.values() if "redis_version" in info]
        if versions:
            self._version = min(versions, key=lambda name: [int(n) for n in name.split(".")])
        return reports

    async def full_reports(self, seconds: float) -> list[dict[str, str]]:
        """The same for a plain INFO, whose counts of keys then cover only the clients'."""
        router, answers = self._router, dict[str, Future[bytes]]()
        for master in router.topology.masters if router.ready else ():
            terms = count_arguments(router, master, _EVERY_DATABASE)
            answers[master] = router.admin_backend(master).ask(pack("EVAL", _NOTES, 0, *terms))
        reports = await self.reports(pack("INFO"), seconds)  # answered after those, if at all
        notes = {
            master: read_notes(decode(answer.result()))
            for master, answer in answers.items()
            if master in reports and answer.done and not is_error(answer.result())
        }
        foreign = foreign_counts(note for its_notes in notes.values() for note in its_notes)
        return [
            with_owned_counts(router, master, info, notes.get(master, []), foreign)
            for master, info in reports.items()
        ]

    async def require_database(self, database: int) -> None:
        """Raise Redis' own error unless the servers have this database."""
        if not 0 <= database <= self._highest_database:
            checked(await self.ask_any(pack("SELECT", database)))
            self._highest_database = max(database, self._highest_database)

    async def version(self) -> str:
        """The oldest server's: clients choose their commands by it."""
        if not self._version:
            await self.reports(pack("INFO", "server"), _VERSION_SECONDS)
        return self.known_version

    @property
    def known_version(self) -> str:
        return self._version or _ASSUMED_VERSION


def _is_unavailable(reply: bytes) -> bool:
    return is_fault(reply) or reply.startswith((b"-BUSY ", b"-LOADING "))
