"""MGET, MSET, DEL and their kin: one part for each place that has keys, and one merged reply."""

from typing import Final, final

from librt.strings import BytesWriter
from librt.vecs import append, vec
from mypy_extensions import i64

from core.commands.command import Command
from core.commands.merge import merge_replies
from core.protocol.request_reader import argument_bounds
from workers.proxy.clients.pipeline import Pipeline
from workers.proxy.routing.router import Lane
from workers.proxy.runtime.spool import Extent
from workers.proxy.servers.request import Owner, Request
from workers.proxy.servers.slot import Slot
from workers.proxy.shared.meter import NEVER

MAX_SPLIT_WORDS: Final = 1025  # a longer request goes in rounds; see execution/long_split.py
_SENT: Final = -1
_COUNTS: Final = [b"*%d\r\n" % count for count in range(64)]


@final
class Split(Owner):
    def __init__(
        self, pipeline: Pipeline, command: Command, frame: bytes, all_slots: list[Slot], lane: Lane
    ) -> None:
        self._pipeline = pipeline
        self._frame = frame
        self._bounds = bounds = argument_bounds(frame)
        self._step: i64 = command.words_per_key
        self._name = frame[frame.index(b"$") : bounds[1] + 2]
        self._head_for_one = _array_header(1 + self._step) + self._name
        self._whole: Request | None = None
        self._parts: list[Request] = []
        self._missing: i64 = 0
        self.slots: list[Slot] = []  # one for each key
        placement = lane.placement
        at: i64 = 2
        while at < len(bounds):
            self.slots.append(all_slots[placement.slot_within(frame, bounds[at], bounds[at + 1])])
            at += 2 * self._step

    def is_open(self, command: Command, lane: Lane) -> bool:
        for slot in self.slots:  # noqa: SIM110 - all() would box each answer
            if not slot.is_open_to(command, lane.number):
                return False
        return True

    def send(self, whole: Request, lane: Lane, newer_than: i64 = NEVER) -> None:
        """A replica that is fresh as of after `newer_than` may stand in for a master."""
        self._whole = whole
        whole.slot = self.slots[0]
        whole.slot.in_flight += 1
        count: i64 = len(self.slots)
        places = vec[i64](capacity=count)  # the same number for keys that can share a request
        by_slot = lane.database_step != 0
        for slot in self.slots:
            slot.in_flight += 1
            places = append(
                places, slot.number if by_slot else lane.reader(slot.number, newer_than).number
            )
        self._parts = [whole] * count if whole.command.answers_each_key else []
        for first in range(count):
            if places[first] != _SENT:
                self._send_place(whole.command, places, first, lane, newer_than)

    def _send_place(
        self, command: Command, places: vec[i64], first: i64, lane: Lane, newer_than: i64
    ) -> None:
        """The key at `first`, and the later ones in its place, go as one request."""
        number = self.slots[first].number
        backend, database, place = (
            lane.reader(number, newer_than),
            lane.database(number),
            places[first],
        )
        keys = vec[i64](capacity=4)
        for index in range(first, len(places)):
            if places[index] == place:
                places[index] = _SENT
                keys = append(keys, index)
        part = Request(self, command, self._part_frame(keys), database)
        if command.is_write:
            self._pipeline.wrote_to |= backend.bit
        if not command.answers_each_key:
            self._parts.append(part)
            self._missing += 1
            backend.send(part)
            return
        part.shares_reply = len(keys)
        self._missing += len(keys)
        for index in keys:
            if index != first:
                part = Request(self, command, b"", database)
            self._parts[index] = part
            backend.send(part)

    def on_piece(self, request: Request, piece: bytes) -> None:
        self._pipeline.on_piece(request, piece)

    def on_reply(self, request: Request) -> None:
        if request.command.is_write:  # later writes to its keys may be answered before the whole
            self._pipeline.note_write(request)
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
            # Not if it is being tried again, or is only one round of a long request.
            if whole.done and whole.owner is self._pipeline:
                self._pipeline.measure_other_slots(whole, self.slots)

    def _part_frame(self, keys: vec[i64]) -> bytes:
        """The request with only these keys, cut from the original bytes."""
        if len(keys) == 1:  # as nearly always in db-per-slot
            return self._head_for_one + self._words_of(keys[0])
        writer = BytesWriter()
        writer.write(_array_header(1 + len(keys) * self._step))
        writer.write(self._name)
        for index in keys:
            writer.write(self._words_of(index))
        return writer.getvalue()

    def _words_of(self, key: i64) -> bytes:
        before = 2 * key * self._step + 1
        return self._frame[self._bounds[before] + 2 : self._bounds[before + 2 * self._step] + 2]

    def _merge(self, whole: Request, parts: list[Request]) -> None:
        if self._pipeline.discarding:
            whole.finish(b"", False)
            return
        for part in parts:
            if part.failed:
                whole.fail(part.whole_reply())
                return
        if whole.command.answers_each_key:
            pieces: list[bytes | Extent] = [_array_header(len(parts))]
            for part in parts:
                if part.pieces is not None:
                    pieces.extend(part.pieces)
                pieces.append(part.reply)
            whole.pieces = pieces
            whole.finish(b"", False)
        else:
            replies = [part.whole_reply() for part in parts]
            whole.finish(merge_replies(whole.command.merge_rule, replies), False)


def _array_header(count: i64) -> bytes:
    return _COUNTS[count] if count < len(_COUNTS) else b"*%d\r\n" % count
