"""WATCH and UNWATCH. The servers do the watching, on links that the client keeps until EXEC."""

from core.resp import OK, ReplyError, checked, pack
from workers.proxy.clients.session import Session
from workers.proxy.commands.call import Call, handles
from workers.proxy.commands.claims import claim_for
from workers.proxy.commands.locks import Key, ask_for_writers, has_rivals, outwait
from workers.proxy.routing.slot import Slot
from workers.proxy.servers.link import Link
from workers.proxy.servers.private_links import PrivateLinks

_MAX_WATCHED = 100_000


class Watches:
    def __init__(self, pool: PrivateLinks, protocol: int) -> None:
        self.links: dict[str, Link] = {}
        self.keys: dict[str, list[Key]] = {}  # by server
        self.slots: dict[Slot, int] = {}  # with how often each had moved
        self.protocol = protocol
        self.failed = False
        self._pool = pool

    def hold(self, protocol: int) -> bool:
        """False if the servers may have missed a change."""
        return not (
            self.failed
            or protocol != self.protocol
            or any(link.closed for link in self.links.values())
            or any(slot.moves != moves for slot, moves in self.slots.items())
        )

    def release(self) -> None:
        links, self.links = self.links, {}
        for link in links.values():
            self._pool.give_back(link, pack("UNWATCH"))


def drop_watches(session: Session) -> None:
    watches, session.watches = session.watches, None
    if watches is not None:
        watches.release()


@handles("watch")
async def watch(call: Call) -> bytes:
    session, claim = call.session, claim_for(call)
    watches = session.watches or Watches(call.proxy.links, session.protocol)
    session.watches = None  # so that nobody releases it under this task
    try:
        if sum(map(len, watches.keys.values())) + len(claim.keys) > _MAX_WATCHED:
            raise ReplyError(f"ERR a client may watch at most {_MAX_WATCHED} keys")
        async with call.proxy.gate.passage(claim):
            watches.slots = {slot: slot.moves for slot in claim.slots} | watches.slots
            await _watch_keys(call, watches)
    except ReplyError:
        watches.failed = True
        raise
    finally:
        session.watches = watches
        if call.client.closed:
            drop_watches(session)
    return OK


@handles("unwatch")
async def unwatch(call: Call) -> bytes:
    drop_watches(call.session)
    return OK


async def _watch_keys(call: Call, watches: Watches) -> None:
    answers = []
    added: dict[Link, list[Key]] = {}
    for key in call.key_names():
        address, database = call.place(key)
        if address not in watches.links:
            watches.links[address] = await call.proxy.links.take(
                address, watches.protocol, call.selected
            )
        link = watches.links[address]
        watches.keys.setdefault(address, []).append((database, key))
        added.setdefault(link, []).append((database, key))
        answers += [link.ask(pack("SELECT", database)), link.ask(pack("WATCH", key))]
    rivalled = added if has_rivals(call.proxy) else {}
    writers = {link: ask_for_writers(link, keys) for link, keys in rivalled.items()}
    for answer in answers:
        checked(await answer)
    for link, answer in writers.items():
        await outwait(call.proxy, link, added[link], answer)
