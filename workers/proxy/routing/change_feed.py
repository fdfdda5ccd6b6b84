"""A link to every master on which it reports changed keys, kept up for as long as it is wanted."""

import logging
from collections.abc import Callable, Sequence

from core.protocol.resp import PROBE, ReplyError, checked, is_error, pack
from workers.proxy.routing.router import Router
from workers.proxy.routing.tracking import start_tracking
from workers.proxy.runtime.tasks import Future, Task, all_of, any_of
from workers.proxy.servers.link import Link

log = logging.getLogger(__name__)

_CHECK_SECONDS = 1.0
_RETRY_SECONDS = 0.5


class ChangeFeed:
    """`on_change` gets None whenever a change may have gone unreported.

    With `prefixes`, every change under them is reported. Without, the next change after `arm`.
    """

    def __init__(
        self,
        router: Router,
        prefixes: Sequence[bytes],
        noloop: bool,
        on_change: Callable[[list[bytes] | None], None],
    ) -> None:
        self.links: dict[str, Link] = {}  # on which the master has agreed to report
        self._router = router
        self._loop = router.dialer.loop
        self._prefixes = prefixes
        self._noloop = noloop
        self._on_change = on_change
        self._attempts: dict[str, Future[None]] = {}  # done once a master's first has ended
        self._closed: Future[None] = Future()

    def attach(self) -> None:
        """Follow the routes."""
        for address in self._masters():
            if address not in self._attempts:
                self._attempts[address] = Future()
                Task(self._loop, self._stay_attached(address))

    async def until_tried(self) -> None:
        await all_of(self._loop, list(self._attempts.values()), _CHECK_SECONDS)

    def arm(self, address: str, keys: list[bytes], on_armed: Callable[[], None]) -> Future[bool]:
        """`on_armed` is called between the last report that came before and the first after."""

        def judge(reply: bytes) -> bool:
            if not is_error(reply):
                on_armed()
            return not is_error(reply)

        return self._ask(address, pack("EXISTS", *keys)).then(judge)  # it goes by name alone

    async def catch_up(self, addresses: set[str]) -> None:
        """Until all that has changed on these masters so far is reported."""
        for answer in [self._ask(address, PROBE) for address in addresses]:
            await answer

    def close(self) -> None:
        self._closed.resolve(None)

    def _ask(self, address: str, frame: bytes) -> Future[bytes]:
        """`_listen` ends a link that stalls, and with it this wait."""
        if address in self.links:
            return self.links[address].ask(frame)
        refused: Future[bytes] = Future()
        refused.resolve(b"-ERR no link\r\n")
        return refused

    def _masters(self) -> list[str]:
        return self._router.topology.masters if self._router.ready and not self._closed.done else []

    async def _stay_attached(self, address: str) -> None:
        while address in self._masters():
            try:
                await self._listen(await self._router.dialer.open_link(address, 3, 0))
            except ReplyError as error:
                log.debug("no client tracking on %s: %s", address, error)
                if self._prefixes:  # clients may be reading there all the same
                    self._on_change(None)
            self._attempts[address].resolve(None)
            await any_of(self._loop, [self._closed], _RETRY_SECONDS)
        self._attempts.pop(address).resolve(None)

    async def _listen(self, link: Link) -> None:
        address, timeout = link.address, self._router.dialer.timeout
        answer = start_tracking(link, self._on_change, self._on_loss, self._prefixes, self._noloop)
        try:
            checked(await link.within(timeout, answer))
            if link.closed:
                return
            self.links[address] = link
            if self._prefixes:
                self._on_change(None)
            self._attempts[address].resolve(None)
            while not link.closed and address in self._masters():
                if not await any_of(self._loop, [link.ended, self._closed], _CHECK_SECONDS):
                    await link.within(timeout, link.ask(PROBE))
        finally:
            link.close("was given up")

    def _on_loss(self, address: str) -> None:
        if self.links.pop(address, None):
            self._on_change(None)
