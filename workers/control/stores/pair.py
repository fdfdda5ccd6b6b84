"""Two config servers that keep each other's state, with the proxies as their only witnesses.

Each sends the other a `Standpoint` several times a second, and is answered with one. The active
one's carries the state whenever the standby lacks it.
"""

import asyncio
import contextlib
import math
import os
import time
from typing import NoReturn

import msgspec
from msgspec.structs import replace

from core.control import PROTOCOL, encode_message
from core.settings import ConfigServerSettings
from core.users import same_secret
from workers.control.dialing import dial_peer
from workers.control.errors import NotLeading
from workers.control.proxies import Proxies
from workers.control.state import State
from workers.control.stores.base import SELF, log
from workers.control.stores.file import FileStore
from workers.tls import calling_context

PEER_GREETING = b":peer"
_PROXIES_CALL_IN_SECONDS = 1.5


class Standpoint(msgspec.Struct, frozen=True):
    protocol: int
    instance: str
    password: str = ""
    leading: bool = False
    term: int = 0
    revision: int = 0
    can_lead: bool = False
    state: State | None = None
    refusal: str = ""

    @property
    def rank(self) -> tuple[bool, int, int, str]:
        return self.can_lead, self.term, self.revision, self.instance

    def holds(self, state: State) -> bool:
        return (self.term, self.revision) == (state.term, state.revision)


class PairStore(FileStore):
    def __init__(self, settings: ConfigServerSettings, name: str, peer: str, proxies: Proxies):
        super().__init__(settings, name)
        self._peer = peer
        self._tls = calling_context(settings) if settings.control_tls else None
        self._proxies = proxies
        self._instance = os.urandom(8).hex()
        self._interval = min(settings.keepalive_time / 5, 0.25)
        self._patience = min(settings.keepalive_time / 2, 1.0)
        self._link: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._talking = asyncio.Lock()
        self._heard_at = time.monotonic()
        self._peer_is_off = False  # its host refuses the connection, so it is not running
        self._peer_led_at = -math.inf
        self._claiming = False  # in the middle of taking the lead
        self._refusal = ""  # by the peer, in the last exchange
        self._obstacle = ""

    async def run(self) -> NoReturn:
        witnessing = asyncio.create_task(self._lead_while_witnessed())
        try:
            await self._keep_in_touch()
        finally:
            witnessing.cancel()

    def why_not_leading(self) -> str:
        if self._obstacle and not self.leader_name:
            return f"this config server is not active: {self._obstacle}"
        return super().why_not_leading()

    async def _lead_while_witnessed(self) -> NoReturn:
        """Apart from the exchanges, since waiting for a silent peer must not cost the lead."""
        while True:
            if self.is_leading and self._has_witness():
                self._leads_until = time.monotonic() + self.settings.keepalive_time
            await asyncio.sleep(self._interval)

    async def _keep_in_touch(self) -> NoReturn:
        while True:
            began = time.monotonic()
            with contextlib.suppress(NotLeading):
                theirs = await self._exchange(None)
                if time.monotonic() - began > 2 * self._patience:
                    self._heard_at = time.monotonic()  # it was this process that stood still
                elif self.is_leading:
                    await self._keep_lead(theirs, began)
                else:
                    self.step_down("neither the standby nor a proxy was heard in time")
                    await self._campaign(theirs, began)
            await asyncio.sleep(self._interval)

    async def serve_peer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while line := await asyncio.wait_for(reader.readline(), 60):
            theirs = msgspec.json.decode(line, type=Standpoint)
            refusal = self._judge(theirs)
            if not refusal:
                self._hear(theirs)
                await self._store_for(theirs)
            writer.write(encode_message(replace(self._standpoint(), password="", refusal=refusal)))

    async def _keep_lead(self, theirs: Standpoint | None, began: float) -> None:
        state = self.state
        if theirs is not None:
            self._leads_until = max(self._leads_until, began + self.settings.keepalive_time)
        is_recorded = bool(state.standby) == (theirs is not None)
        if not is_recorded or (theirs is not None and not theirs.holds(state)):
            await self.store_again()

    async def _campaign(self, theirs: Standpoint | None, began: float) -> None:
        ours = self._standpoint()
        # The peer may have claimed the lead since it answered.
        if self._peer_led_at >= began or self._writing.locked():
            self._stand_by("")
        elif theirs is None and (obstacle := self._obstacle_to_takeover()):
            self._stand_by(f"no word from {self._peer}, but {obstacle}")
        elif not ours.can_lead:
            self._stand_by("it has no routes, or older ones than a proxy")
        elif theirs is None or ours.rank > theirs.rank:
            self._claiming, self._obstacle = True, ""
            try:
                await self._take_lead(self._file.read(), began + self.settings.keepalive_time)
            finally:
                self._claiming = False

    def _obstacle_to_takeover(self) -> str:
        if self._refusal:
            return f"a refusal: {self._refusal}"
        wait = self.settings.keepalive_time
        if self._state is not None and self._state.leader == self.name:
            wait = min(wait, _PROXIES_CALL_IN_SECONDS)
        if time.monotonic() - self._heard_at < wait:
            return f"it waits for {wait:g} s of silence"
        self.leader_name = ""
        if self._proxies.hear_a_leader():
            self.leader_name = self._peer
            return "proxies still hear it"
        if not self._has_witness() or not self._proxies.had_time_to_call():
            return "no proxy can confirm that it is gone"
        return ""

    def _has_witness(self) -> bool:
        """Whether this side is surely not the one that is cut off from everything."""
        registered = self._state is not None and self._state.proxies
        return self._peer_is_off or not registered or self._proxies.any_heard()

    async def _write(self, state: State) -> State:
        """The standby first. If it does not confirm, it is recorded as gone, in the same write."""
        was_in_step = bool(state.standby)
        if time.monotonic() - self._heard_at < self._patience:
            shared = replace(state, standby=self._peer)
            if not was_in_step:
                shared = shared.noting(SELF, "standby", f"{self._peer} holds the state")
            theirs = await self._exchange(shared)
            if theirs is not None and theirs.holds(state):
                return await super()._write(shared)
            if theirs is not None:
                self.step_down(f"{self._peer} does not follow it")
                raise NotLeading(self.why_not_leading())
        if not self._has_witness():
            self.step_down("it hears neither the standby nor a proxy")
            raise NotLeading(self.why_not_leading())
        if was_in_step:
            state = state.noting(SELF, "standby", f"{self._peer} is gone; going on alone")
        return await super()._write(replace(state, standby=""))

    def _standpoint(self, offer: State | None = None) -> Standpoint:
        state = offer or self._state
        return Standpoint(
            protocol=PROTOCOL,
            instance=self._instance,
            password=self.settings.admin_password,
            leading=self.is_leading or self._claiming or offer is not None,
            term=state.term if state else 0,
            revision=state.revision if state else 0,
            can_lead=self._could_lead(),
            state=offer,
        )

    def _could_lead(self) -> bool:
        if self._state is None and not self.settings.groups:
            return False
        return not self._proxies.ahead_of((self._state or self._seed()).topology)

    def _judge(self, theirs: Standpoint) -> str:
        if not same_secret(theirs.password.encode(), self.settings.admin_password.encode()):
            return "admin_password differs"
        if theirs.instance == self._instance:
            return "cfg_servers must name the other config server, not this one"
        return "" if theirs.protocol == PROTOCOL else f"it speaks protocol {PROTOCOL}"

    def _hear(self, theirs: Standpoint) -> None:
        self._heard_at = time.monotonic()
        if theirs.leading:
            self._peer_led_at = self._heard_at
        self.saw_term(theirs.term)
        if theirs.leading and self.is_leading and theirs.rank[1:] > self._standpoint().rank[1:]:
            self.step_down(f"{self._peer} is active too")
        if not self.is_leading:
            self.leader_name = self._peer if theirs.leading else ""

    async def _store_for(self, theirs: Standpoint) -> None:
        offer = theirs.state
        if offer is None or self.is_leading or self._claiming:
            return
        async with self._writing:
            ours = self._state
            if ours is None or (offer.term, offer.revision) > (ours.term, ours.revision):
                self._state = await super()._write(offer)

    async def _exchange(self, offer: State | None) -> Standpoint | None:
        async with self._talking:
            try:
                async with asyncio.timeout(self._patience):
                    theirs = await self._talk(self._standpoint(offer))
            except (OSError, ValueError) as error:
                self._peer_is_off, self._refusal = isinstance(error, ConnectionRefusedError), ""
                if self._link is not None:
                    self._link[1].transport.abort()
                self._link = None
                return None
        if theirs.refusal not in ("", self._refusal):
            log.warning("%s refuses this config server: %s", self._peer, theirs.refusal)
        self._peer_is_off, self._refusal = False, theirs.refusal
        if theirs.refusal:
            self._heard_at = time.monotonic() - self._patience  # alive, so not to be replaced
            return None
        self._hear(theirs)
        return theirs

    async def _talk(self, ours: Standpoint) -> Standpoint:
        if self._link is None:
            self._link = await dial_peer(self._peer, self._tls)
            self._link[1].write(PEER_GREETING + b"\n")
        reader, writer = self._link
        writer.write(encode_message(ours))
        return msgspec.json.decode(await reader.readline(), type=Standpoint)

    def _stand_by(self, obstacle: str) -> None:
        if obstacle not in ("", self._obstacle):
            log.warning("standing by: %s", obstacle)
        self._obstacle = obstacle
