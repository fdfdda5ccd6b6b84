"""Two config servers that keep each other's state, with the proxies as their only witnesses.

Each sends the other a `Standpoint` several times a second, and is answered with one. The active
one's carries the state whenever the standby lacks it.

To lead without its peer, one must know two things: that the peer does not lead, and that the peer
has stored nothing newer. One that cannot tell waits for the peer, or for an operator.
"""

import asyncio
import contextlib
import math
import os
import time
from typing import NoReturn

import msgspec
from msgspec.structs import replace

from core.messages.control import PROTOCOL, encode_message, is_older
from core.settings.schema import ConfigServerSettings
from core.settings.users import same_secret
from workers.control.errors import NotLeading, Refused
from workers.control.proxies.links import Proxies
from workers.control.servers.dialing import dial_peer
from workers.control.state import State
from workers.control.stores.base import SELF, log
from workers.control.stores.file import FileStore, StateFile
from workers.control.stores.witnesses import Witnesses
from workers.system.tls import calling_context

PEER_GREETING = b":peer"
_PROXIES_CALL_IN_SECONDS = 1.5
_DISK_RETRY_SECONDS = 1.0
_WAY_OUT = "Start that one, or say `takeover` if it is gone for good"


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
    version: int | None = None  # of the routes; an older release does not say
    reads: int = 1  # the newest format of the state

    def outranks(self, other: "Standpoint") -> bool:
        """The routes come before the term, which rises with every start of an outdated one."""
        by_routes = self.version is not None and other.version is not None
        ours, theirs = (
            (each.can_lead, by_routes and each.version, each.term, each.revision, each.instance)
            for each in (self, other)
        )
        return ours > theirs

    @property
    def position(self) -> tuple[int, int]:
        return self.term, self.revision

    def holds(self, state: State) -> bool:
        return self.position == (state.term, state.revision)


class PairStore(FileStore):
    def __init__(self, settings: ConfigServerSettings, name: str, peer: str, proxies: Proxies):
        super().__init__(settings, name)
        self._peer = peer
        self._tls = calling_context(settings) if settings.control_tls else None
        self._proxies = proxies
        self._peer_reads: int | None = None
        self._instance = os.urandom(8).hex()
        self._interval = min(settings.keepalive_time / 5, 0.25)
        self._patience = min(settings.keepalive_time / 2, 1.0)
        self._link: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._talking = asyncio.Lock()
        self._heard_at = time.monotonic()
        self._peer_is_off = False  # its host refuses the connection, so it is not running
        self._peer_led_at = -math.inf
        self._missed_nothing = (
            False  # since it last held the peer's state, the peer never ran unseen
        )
        self._operator = ""  # who has said `takeover`; it holds until the peer is heard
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
        if self._obstacle and not (self.leader_name or self._write_problem):
            return f"this config server is not active: {self._obstacle}"
        return super().why_not_leading()

    def why_not_anew(self) -> str:
        if self._operator or self.state.standby:
            return ""
        return (
            f"the servers have been steered before, and {self._peer} may have the state that this"
            f" config server lacks, so it changes nothing. {_WAY_OUT}"
        )

    def is_backed(self) -> bool:
        hears_peer = time.monotonic() - self._heard_at < self._patience
        return self.is_leading and (hears_peer or self._supported_until() > time.monotonic())

    async def take_over(self, who: str) -> None:
        if self.is_leading and (self.state.cluster or not self.why_not_anew()):
            raise Refused("this config server is active already")
        if self._refusal or (time.monotonic() - self._heard_at < self._patience and self._link):
            raise Refused(f"{self._peer} is running; {self.why_not_leading()}")
        if self._witnesses().hear_a_leader() and not self.is_leading:
            raise Refused(f"proxies still hear {self._peer}; stop it first")
        self._operator = who
        try:
            if not self.is_leading:
                await self._claim(time.monotonic(), alone=True)
        except BaseException:
            self._operator = ""
            raise
        text = f"{self.name} leads without {self._peer}, on the operator's word"
        await self.update(lambda state: state.noting(who, "takeover", text))

    async def _lead_while_witnessed(self) -> NoReturn:
        """Apart from the exchanges, since waiting for a silent peer must not cost the lead."""
        while True:
            if self.is_leading:
                self._leads_until = max(self._leads_until, self._supported_until())
            await asyncio.sleep(self._interval)

    async def _keep_in_touch(self) -> NoReturn:
        while True:
            began = time.monotonic()
            with contextlib.suppress(NotLeading):
                theirs = await self._exchange(None)
                if time.monotonic() - began > 2 * self._patience:
                    self._heard_at = time.monotonic()  # it was this process that stood still
                    self._missed_nothing = False
                elif self.is_leading:
                    await self._keep_lead(theirs, began)
                else:
                    self.step_down("neither the standby nor enough proxies were heard in time")
                    await self._campaign(theirs, began)
            asleep = time.monotonic()
            await asyncio.sleep(self._interval)
            self._missed_nothing &= time.monotonic() - asleep < self._interval + self._patience

    def why_not_format(self, version: int) -> str:
        if self._peer_reads is None:
            return f"config server {self._peer} has not been heard, and may run a release"
        is_old = self._peer_reads < version
        return f"config server {self._peer} runs a release" if is_old else ""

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
        elif not (state.standby or state.sole) and self._witnesses().know_it_leads_alone():
            await self.update(lambda state: replace(state, sole=True))

    async def _campaign(self, theirs: Standpoint | None, began: float) -> None:
        ours = self._standpoint()
        # The peer may have claimed the lead since it answered.
        if self._peer_led_at >= began or self._writing.locked():
            self._stand_by("")
        elif theirs is None and (obstacle := self._obstacle_to_takeover()):
            self._stand_by(f"no word from {self._peer}, but {obstacle}")
        elif not (ours.can_lead or self._operator or self._are_both_outdated(theirs)):
            self._stand_by("it has no routes, or older ones than a proxy")
        elif theirs is None or ours.outranks(theirs):
            await self._claim(began, alone=theirs is None)

    def _are_both_outdated(self, theirs: Standpoint | None) -> bool:
        """Then one must lead all the same. It changes nothing, but takes `adopt`."""
        has_routes = self._state is not None or bool(self.settings.groups)
        return theirs is not None and not theirs.can_lead and has_routes

    async def _claim(self, began: float, alone: bool) -> None:
        # A peer that restarts unheard in this very moment claims one term less, and so loses.
        step = 2 if alone and not self._led_last() else 1
        self._claiming, self._obstacle = True, ""
        try:
            await self._take_lead(self._file.read(), began + self.settings.keepalive_time, step)
        finally:
            self._claiming = False

    def _led_last(self) -> bool:
        return self._state is not None and self._state.leader == self.name

    def _obstacle_to_takeover(self) -> str:
        if self._refusal:
            return f"a refusal: {self._refusal}"
        if self._operator:
            return ""
        wait = self.settings.keepalive_time
        if self._led_last():
            wait = min(wait, _PROXIES_CALL_IN_SECONDS)
        if time.monotonic() - self._heard_at < wait or not self._proxies.had_time_to_call():
            return f"it waits for {wait:g} s of silence"
        witnesses = self._witnesses()
        self.leader_name = self._peer if witnesses.hear_a_leader() else ""
        if self.leader_name:
            return "proxies still hear it"
        if witnesses.know_of_more():
            return (
                f"it has gone on alone: the routes here are older ones than a proxy's. {_WAY_OUT}"
            )
        if not (self._peer_is_off or witnesses.have_left_the_peer()):
            return f"no proxy can confirm that it is gone, or too few. {_WAY_OUT}"
        if not self._is_current(witnesses):
            return f"it may have a newer state, and too few proxies remember. {_WAY_OUT}"
        return ""

    def _is_current(self, witnesses: Witnesses) -> bool:
        state = self._state
        if state is None:  # a first start; if it is a lost file, the servers' marks tell
            return True
        is_sole = self._led_last() and state.sole
        saw_it_end = self._missed_nothing and self._peer_is_off
        return is_sole or saw_it_end or witnesses.confirm_the_state()

    def _witnesses(self, state: State | None = None) -> Witnesses:
        return Witnesses(self._proxies, state or self._state, self.name)

    def _supported_until(self) -> float:
        """Until when the peer surely does not lead."""
        if self._peer_is_off or self._operator:
            return time.monotonic() + self.settings.keepalive_time
        return self._witnesses().support_until()

    async def _write(self, state: State) -> State:
        """The standby first. If it does not confirm, it is recorded as gone, in the same write."""
        was_in_step = bool(state.standby)
        if time.monotonic() - self._heard_at < self._patience:
            shared = replace(state, standby=self._peer, sole=False)
            if not was_in_step:
                shared = shared.noting(SELF, "standby", f"{self._peer} holds the state")
            theirs = await self._exchange(shared)
            if theirs is not None and theirs.holds(state):
                return await super()._write(shared)
            if theirs is not None:
                self.step_down(f"{self._peer} does not follow it")
                raise NotLeading(self.why_not_leading())
        # A change of the register needs the support of those that were in it before.
        witnesses = self._witnesses(replace(state, proxies=(self._state or state).proxies))
        if not (self._peer_is_off or self._operator or await witnesses.support_it_now()):
            self.step_down("it hears neither the standby nor enough proxies")
            raise NotLeading(self.why_not_leading())
        if was_in_step:
            state = state.noting(SELF, "standby", f"{self._peer} is gone; going on alone")
        return await super()._write(replace(state, standby=""))

    def _standpoint(self, offer: State | None = None) -> Standpoint:
        state = offer or self._state
        return Standpoint(
            protocol=state.format if state else 1,
            reads=PROTOCOL,
            instance=self._instance,
            password=self.settings.admin_password,
            leading=self.is_leading or self._claiming or offer is not None,
            term=state.term if state else 0,
            revision=state.revision if state else 0,
            can_lead=self._could_lead(),
            state=offer,
            version=state.topology.version if state else 0,
        )

    def _could_lead(self) -> bool:
        if self._state is None and not self.settings.groups:
            return False
        if time.monotonic() - self._write_failed_at < _DISK_RETRY_SECONDS:
            return False
        return not self._proxies.ahead_of((self._state or self._seed()).topology)

    def _judge(self, theirs: Standpoint) -> str:
        if not same_secret(theirs.password.encode(), self.settings.admin_password.encode()):
            return "admin_password differs"
        if theirs.instance == self._instance:
            return "cfg_servers must name the other config server, not this one"
        return "" if 1 <= theirs.protocol <= PROTOCOL else f"it speaks protocol {PROTOCOL}"

    def _hear(self, theirs: Standpoint) -> None:
        self._heard_at, self._operator, self._peer_reads = time.monotonic(), "", theirs.reads
        if theirs.leading:
            self._peer_led_at = self._heard_at
        self.saw_term(theirs.term)
        if theirs.leading and self.is_leading and theirs.outranks(self._standpoint()):
            self.step_down(f"{self._peer} is active too")
        if not self.is_leading:
            self.leader_name = self._peer if theirs.leading else ""

    async def _store_for(self, theirs: Standpoint) -> None:
        offer = theirs.state
        if offer is None or self.is_leading or self._claiming:
            return
        async with self._writing:
            ours = self._state
            if ours is None or _supersedes(offer, ours):
                if ours is not None and offer.would_undo(ours.topology):
                    await self._set_aside(ours)
                self._state = await super()._write(offer)
                self._missed_nothing = True

    async def _set_aside(self, state: State) -> None:
        """The two have gone different ways, and an operator may yet prefer this one's."""
        path = self._file.path.with_name(f"{self._file.path.name}.term-{state.term}")
        await StateFile(path).write(state)
        log.warning("%s has other routes; the state that was here is kept in %s", self._peer, path)

    async def _exchange(self, offer: State | None) -> Standpoint | None:
        async with self._talking:
            try:
                async with asyncio.timeout(self._patience):
                    theirs = await self._talk(self._standpoint(offer))
            except (OSError, ValueError) as error:
                self._peer_is_off, self._refusal = isinstance(error, ConnectionRefusedError), ""
                # The link breaks when the peer's process ends. Silence is another matter.
                self._missed_nothing &= isinstance(error, ConnectionError | ValueError)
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
        ours = self._state
        self._missed_nothing = ours is not None and theirs.position <= (ours.term, ours.revision)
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


def _supersedes(offer: State, ours: State) -> bool:
    is_later = (offer.term, offer.revision) > (ours.term, ours.revision)
    would_undo = offer.topology.version < ours.topology.version
    return is_later and not (would_undo and is_older(offer.topology, ours.topology))
