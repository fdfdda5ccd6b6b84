"""Finds the keys that differ between the mirror's two sides, and repairs them if told to.

A key that is being written can differ for a moment, and a wrong one can look right for a moment: a
counter that is one ahead, say. So a look reads the first side, waits for the proxies' queues, reads
the second side, and clears a key only if it has not changed on the first meanwhile. What two looks
do not clear is judged while its slot is held. A repair happens under the same hold, so no write can
cross it.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from core.messages.topics import Topic
from workers.control.cluster.context import Cluster
from workers.control.cluster.pace import Pace, Show
from workers.control.data.big_keys import BigCopy, drop_leftovers
from workers.control.data.second_side import after_clean_comparison, side_names
from workers.control.data.sides import Key, Side, settled
from workers.control.errors import Refused
from workers.control.servers.contents import essence
from workers.control.servers.values import BATCH_WEIGHT, Depth, Value

log = logging.getLogger(__name__)

DEPTHS = ("type", "length", "value")
MAX_LISTED = 1000
_MAX_REMEMBERED = 10**6
_KEYS_A_HOLD = 200
_SAMPLED_OF_A_MASTER = 1000
_QUEUE_SECONDS = 10
_NO_SLOT = -1  # which tells a library from a key of its name
_TTL_TOLERANCE = 10_000  # milliseconds; a mirrored EXPIRE runs a little later

_Differences = dict[Key, tuple[str, int]]  # how each key differs, and its weight


@dataclass
class Outcome:
    compared: int = 0
    differing: int = 0
    repaired: int = 0
    deleted: int = 0  # of those repaired
    listed: list[tuple[Key, str]] = field(default_factory=list)


class Comparison:
    def __init__(self, cluster: Cluster, depth: str, repair: bool, rate: int) -> None:
        self.topology = settled(cluster)
        if self.topology.mirror is None:
            raise Refused("there is no mirror to compare with; see `mirror ADDR MODE`")
        if cluster.state.backfill is not None:  # it would also write across a repair
            raise Refused("a backfill is under way; compare when it is over")
        self._cluster = cluster
        self._depth = depth
        self._reading: Depth = "contents" if depth == "value" else "facts"
        self._repair = repair
        self._pace = Pace(rate)
        self._first = Side.of(cluster, self.topology.first_side())
        self._second = Side.of(cluster, self.topology.second_side())
        self.names = side_names(self.topology.mirror)
        self._suspects: set[Key] = set()
        self._reported: set[Key] = set()  # SCAN may repeat a key
        self._outcome = Outcome()

    async def run(self, show: Show) -> Outcome:
        with self._first, self._second:
            total, seen = await self._first.size() + await self._second.size(), 0
            for side in (self._first, self._second):
                for master in side.topology.masters:
                    async for keys, page in side.pages(master):
                        await self._screen(side, keys)
                        seen += page.scanned
                        show(
                            f"{self._outcome.compared} keys compared", min(seen / max(total, 1), 1)
                        )
                await self._judge_suspects()
            await self._judge_libraries()
            if self._repair:
                await drop_leftovers(self._second)
        if not self._outcome.differing:
            await self._cluster.store.update(
                lambda state: after_clean_comparison(state, self.topology, self._depth)
            )
        return self._outcome

    async def sample(self) -> tuple[int, list[Key]]:
        """How many of the first side's keys it tried, and those that differ. It holds no slot."""
        sampled, differing = 0, list[Key]()
        with self._first, self._second:
            for master in self._first.topology.masters:
                keys = list[Key]()
                async for more, _ in self._first.pages(master):
                    keys += filter(self._second.can_hold, more)
                    if len(keys) >= _SAMPLED_OF_A_MASTER:
                        break
                del keys[_SAMPLED_OF_A_MASTER:]
                sampled += len(keys)
                differing += await self._unclear(list(await self._unclear(keys)))
        return sampled, differing

    async def find_surplus(self, allowed: int, show: Show) -> Key | None:
        """One of the keys that a repair would delete, if there are more than `allowed`."""
        found = seen = 0
        with self._first, self._second:
            total = await self._second.size()
            for master in self._second.topology.masters:
                async for keys, page in self._second.pages(master):
                    async for portion in self._pace.portions([*filter(self._first.can_hold, keys)]):
                        surplus = await self._only_in_second(portion)
                        if (found := found + len(surplus)) > allowed:
                            return surplus[0]
                    seen += page.scanned
                    show(f"{seen} keys checked", min(seen / max(total, 1), 1))
        return None

    async def _only_in_second(self, keys: Sequence[Key]) -> list[Key]:
        if absent := [
            k for k, value in (await self._first.facts(keys)).items() if not value.exists
        ]:
            await self._await_queues()  # a DEL may be on its way
        theirs = await self._second.facts(absent)
        ours = await self._first.facts([key for key in absent if theirs[key].exists])
        return [k for k, v in ours.items() if not v.exists and self._difference(v, theirs[k])]

    async def _screen(self, side: Side, keys: list[Key]) -> None:
        other = self._second if side is self._first else self._first
        for key in keys:
            if not other.can_hold(key):
                self._report(key, f"has no place in {self.names[other is self._second]}", False)
        async for portion in self._pace.portions([key for key in keys if other.can_hold(key)]):
            if side is self._second:  # the rest have been compared
                portion = [k for k, v in (await other.facts(portion)).items() if not v.exists]
            self._outcome.compared += len(portion)
            self._suspects |= set(await self._unclear(portion))
            if len(self._suspects) >= _KEYS_A_HOLD:
                await self._judge_suspects()

    async def _judge_suspects(self) -> None:
        suspects, self._suspects = list(self._suspects - self._reported), set()
        batch, weight = list[Key](), 0
        unclear = await self._unclear(suspects)
        for key, size in sorted(unclear.items(), key=lambda pair: self._first.slot(pair[0])):
            if batch and (len(batch) == _KEYS_A_HOLD or weight + size > BATCH_WEIGHT):
                await self._judge(batch)
                batch, weight = [], 0
            batch.append(key)
            weight += size
        if batch:
            await self._judge(batch)

    async def _judge(self, keys: list[Key]) -> None:
        began = time.monotonic()
        async with self._cluster.rollout.holding(map(self._first.slot, keys), log.debug):
            settled(self._cluster, since=self.topology)
            differences = remaining = await self._look(keys)
            if self._repair:
                big = await self._first.copy_to(self._second, list(differences))
                for key in big:
                    await BigCopy(self._first, self._second, key).copy()
                # To read a big one twice more would hold its slot for much longer.
                remaining = await self._look([key for key in differences if key not in big])
        for key, (how, _) in differences.items():
            self._report(key, how, is_repaired=key not in remaining)
        await asyncio.sleep(time.monotonic() - began)  # clients get at least half of the time

    async def _judge_libraries(self) -> None:
        first, second = self._first, self._second
        master = first.topology.masters[0]
        if not await second.differing_libraries(await first.libraries(master)):
            return
        async with self._cluster.rollout.holding([0], log.debug):  # which holds FUNCTION LOAD too
            settled(self._cluster, since=self.topology)
            wanted = await first.libraries(master)
            names = await second.differing_libraries(wanted)
            if self._repair:
                await second.replace_libraries(wanted)
        for name in sorted(names):
            self._report(Key(name, 0, _NO_SLOT), "library of functions differs", self._repair)

    def _report(self, key: Key, how: str, is_repaired: bool) -> None:
        outcome = self._outcome
        if key in self._reported:
            return
        if len(self._reported) < _MAX_REMEMBERED and not is_repaired:
            self._reported.add(key)
        outcome.repaired += is_repaired
        outcome.differing += not is_repaired
        if is_repaired and how == f"missing in {self.names[0]}":
            outcome.deleted += 1
            how += f"; deleted from {self.names[1]}"
        elif is_repaired:
            how += "; repaired"
        if len(outcome.listed) < MAX_LISTED:
            outcome.listed.append((key, how))

    async def _unclear(self, keys: Sequence[Key]) -> dict[Key, int]:
        """Those that differ or are being written, each with its weight."""
        unclear: dict[Key, int] = {}
        async for ours in self._first.read(keys, self._reading):
            await self._await_queues()
            for side in (self._second, self._first):
                found = await self._against(ours, side)
                unclear |= {key: weight for key, (_, weight) in found.items()}
                ours = {key: value for key, value in ours.items() if key not in found}
        return unclear

    async def _await_queues(self) -> None:
        answers = await self._cluster.proxies.ask_all(
            Topic.DRAIN_MIRROR, _QUEUE_SECONDS, _QUEUE_SECONDS + 1
        )
        for name in (name for name, is_drained in answers.items() if not is_drained):
            raise Refused(f"the second writes of proxy {name} are far behind; see `mirror status`")

    async def _look(self, keys: Sequence[Key]) -> _Differences:
        found: _Differences = {}
        async for ours in self._first.read(keys, self._reading):
            found |= await self._against(ours, self._second)
        return found

    async def _against(self, ours: dict[Key, Value], side: Side) -> _Differences:
        return {
            key: (how, max(ours[key].weight, value.weight))
            async for theirs in side.read(list(ours), self._reading)
            for key, value in theirs.items()
            if (how := self._difference(ours[key], value))
        }

    def _difference(self, ours: Value, theirs: Value) -> str:
        if ours.exists != theirs.exists:
            expiring = 0 <= max(ours.milliseconds, theirs.milliseconds) < 1000
            return "" if expiring else f"missing in {self.names[ours.exists]}"
        if ours.kind != theirs.kind:
            return "type differs"
        if self._depth != "type" and ours.length != theirs.length:
            return "length differs"
        if self._depth != "value" or not ours.exists:
            return ""
        kind = ours.kind
        if ours.data != theirs.data and essence(kind, ours.data) != essence(kind, theirs.data):
            return "value differs"
        same_kind = (ours.milliseconds < 0) == (theirs.milliseconds < 0)
        is_near = abs(ours.milliseconds - theirs.milliseconds) <= _TTL_TOLERANCE
        return "" if same_kind and is_near else "TTL differs"
