"""MGET, MSET, DEL and their kin: one part for each place that has keys, and one merged reply."""

from typing import Final, final

from librt.strings import BytesWriter
from mypy_extensions import i64

from core.command import Command
from core.request_reader import argument_bounds
from core.slots import slot_within
from workers.proxy.backend import Backend
from workers.proxy.meter import NEVER
from workers.proxy.pipeline import Pipeline
from workers.proxy.request import Owner, Request
from workers.proxy.router import Lane
from workers.proxy.slot import Slot
from workers.proxy.spool import Extent

MAX_SPLIT_WORDS: Final = 1025  # a longer request goes in rounds; see commands/long_split.py
_COUNTS: Final = [b"*%d\r\n" % count for count in range(64)]


@final
class _Place:
    """The keys that share a server and a database."""

    def __init__(self, backend: Backend, database: i64) -> None:
        self.backend = backend
        self.database = database
        self.keys: list[int] = []  # indexes among the request's keys


@final
class Split(Owner):
    def __init__(
        self, pipeline: Pipeline, command: Command, frame: bytes, all_slots: list[Slot]
    ) -> None:
        self._pipeline = pipeline
        self._frame = frame
        self._bounds = bounds = argument_bounds(frame)
        self._step: i64 = words_per_key(command)
        self._whole: Request | None = None
        self._parts: list[Request] = []
        self._missing: i64 = 0
        self.slots: list[Slot] = []  # one for each key
        for at in range(2, len(bounds), 2 * self._step):
            self.slots.append(all_slots[slot_within(frame, bounds[at], bounds[at + 1])])

    def is_open(self) -> bool:
        for slot in self.slots:  # noqa: SIM110 - all() would box each answer
            if not slot.is_open():
                return False
        return True

    def send(self, whole: Request, lane: Lane, newer_than: i64 = NEVER) -> None:
        """A replica that is fresh as of after `newer_than` may stand in for a master."""
        self._whole = whole
        whole.slot = self.slots[0]
        whole.slot.in_flight += 1
        places: dict[object, _Place] = {}
        for index, slot in enumerate(self.slots):
            slot.in_flight += 1
            backend = lane.reader(slot.number, newer_than)
            identity: object = slot if lane.database_step else backend
            place = places.get(identity)
            if place is None:
                place = places[identity] = _Place(backend, lane.database(slot.number))
            place.keys.append(index)
        by_element = whole.command.how == "array"
        self._missing = len(self.slots) if by_element else len(places)
        self._parts = [whole] * self._missing
        for number, place in enumerate(places.values()):
            part = Request(self, whole.command, self._part_frame(place.keys), place.database)
            if whole.command.is_write:
                self._pipeline.wrote_to |= place.backend.bit
            if not by_element:
                self._parts[number] = part
                place.backend.send(part)
                continue
            part.shares_reply = len(place.keys)
            for index in place.keys:
                if index != place.keys[0]:
                    part = Request(self, whole.command, b"", place.database)
                self._parts[index] = part
                place.backend.send(part)

    def on_piece(self, request: Request, piece: bytes) -> None:
        self._pipeline.on_piece(request, piece)

    def on_reply(self, request: Request) -> None:
        self._pipeline.keep_reply(request)
        whole = self._whole
        assert whole is not None
        whole.size += request.size
        self._missing -= 1
        if self._missing == 0:
            for slot in self.slots:
                slot.release()
            parts, self._parts = self._parts, []
            self._merge(whole, parts)

    def _part_frame(self, keys: list[int]) -> bytes:
        """The request with only these keys, cut from the original bytes."""
        frame, bounds = self._frame, self._bounds
        writer = BytesWriter()
        writer.write(_array_header(1 + len(keys) * self._step))
        writer.write(frame[frame.index(b"$") : bounds[1] + 2])
        for index in keys:
            before = 2 * index * self._step + 1
            writer.write(frame[bounds[before] + 2 : bounds[before + 2 * self._step] + 2])
        return writer.getvalue()

    def _merge(self, whole: Request, parts: list[Request]) -> None:
        if self._pipeline.discarding:
            whole.finish(b"", False)
            return
        for part in parts:
            if part.failed:
                whole.fail(part.whole_reply())
                return
        if whole.command.how == "sum":
            whole.finish(b":%d\r\n" % sum(int(part.whole_reply()[1:]) for part in parts), False)
        elif whole.command.how == "first":
            whole.finish(parts[0].whole_reply(), False)
        else:
            pieces: list[bytes | Extent] = [_array_header(len(parts))]
            for part in parts:
                if part.pieces is not None:
                    pieces.extend(part.pieces)
                pieces.append(part.reply)
            whole.pieces = pieces
            whole.finish(b"", False)


def words_per_key(command: Command) -> i64:
    return 2 if command.keys.endswith("/2") else 1


def _array_header(count: i64) -> bytes:
    return _COUNTS[count] if count < len(_COUNTS) else b"*%d\r\n" % count
