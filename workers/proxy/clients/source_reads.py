"""Reads of big keys that are still on the source of their move, where nothing changes them."""

from collections.abc import Sequence

from core.commands.command import Command, MergeRule, Route
from core.commands.merge import merge_arrays, merge_replies
from core.protocol.resp import ReplyError, decode, is_error, pack
from workers.proxy.routing.big_keys import BigKeys
from workers.proxy.routing.router import Lane
from workers.proxy.routing.ways import BigKey
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.request import Request


def can_read_at_source(command: Command, keys: Sequence[bytes]) -> bool:
    is_plain_read = command.is_read and not command.runs_script
    return is_plain_read and (command.route is Route.SPLIT or len(set(keys)) == 1)


class SourceRead:
    """It is sent at once, on the client's links, and so behind the client's earlier requests."""

    def __init__(
        self, lane: Lane, request: Request, keys: Sequence[bytes], unmoved: list[BigKey]
    ) -> None:
        self._command = request.command
        self._unmoved = unmoved
        frames = [request.frame]
        if self._command.route is Route.SPLIT:
            name = decode(request.frame)[0]
            frames = [pack(name, key) for key in keys]
        self._answers = [self._ask(lane, *part) for part in zip(keys, frames, strict=False)]

    async def reply(self, big_keys: BigKeys) -> bytes | None:
        """None if a key has moved meanwhile, so that the read must be made again."""
        replies = [await answer for answer in self._answers]
        try:
            if not all([await big_keys.is_unmoved(big) for big in self._unmoved]):
                return None
        except ReplyError as error:
            return error.reply
        if len(replies) == 1 or any(map(is_error, replies)):
            return next(filter(is_error, replies), replies[0])
        if self._command.merge_rule is MergeRule.ARRAY:
            return merge_arrays([[at] for at in range(len(replies))], replies)
        return merge_replies(self._command.merge_rule, replies)

    def _ask(self, lane: Lane, key: bytes, frame: bytes) -> Future[bytes]:
        slot = lane.placement.slot(key)
        backend, database = lane.backends[slot], lane.database(slot)
        for big in self._unmoved:
            if big.key == key:
                backend, database = lane.by_address[big.way.source], big.way.database
        return backend.ask(frame, database, self._command)
