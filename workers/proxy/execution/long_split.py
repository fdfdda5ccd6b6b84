"""A split command with very many keys goes in rounds, so that it cannot hog the worker."""

from core.commands.command import MergeRule
from core.commands.merge import merge_replies
from core.protocol.resp import checked, pack
from workers.proxy.clients.split import MAX_SPLIT_WORDS
from workers.proxy.execution.call import Call
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.request import ANY_DATABASE, Owner, Request

_JOIN_LIMIT = 8 * 2**20


class _Round(Owner):
    def __init__(self) -> None:
        self.answered: Future[None] = Future()

    def on_reply(self, request: Request) -> None:
        if request.slot is not None:
            request.slot.release()
        self.answered.resolve(None)


async def split_in_rounds(call: Call) -> bytes:
    args, rule, pipeline = call.args, call.command.merge_rule, call.client.pipeline
    whole = call.client.task_request
    assert whole is not None
    step, size = call.command.words_per_key, MAX_SPLIT_WORDS - 1
    slot_of = call.placement.slot
    first_slot = slot_of(args[1])
    if rule is not MergeRule.ARRAY and all(slot_of(key) == first_slot for key in args[1::step]):
        size = len(args)  # writes within one slot stay atomic
    if rule is MergeRule.ARRAY:
        pipeline.on_piece(whole, b"*%d\r\n" % (len(args) - 1))
    replies: list[bytes] = []
    for start in range(1, len(args), size):
        part = await _run_round(call, args[start : start + size], step)
        pipeline.uncount(part)
        if part.failed:
            checked(part.reply)
        if pipeline.discarding:
            continue
        if rule is not MergeRule.ARRAY:
            replies.append(part.reply)
        elif part.pieces is not None:
            del part.pieces[0]  # the round's own header
            if part.size < _JOIN_LIMIT:
                pipeline.on_piece(whole, part.whole_reply())
            else:
                pipeline.append_pieces(whole, part)
    return merge_replies(rule, replies) if replies else b""  # an array has gone out in pieces


async def _run_round(call: Call, words: list[bytes], step: int) -> Request:
    frame, waiter = pack(call.args[0], *words), _Round()
    request = Request(waiter, call.command, frame, ANY_DATABASE)
    claim = call.worker.gate.claim(words[::step], call.selected)
    claim.writes = call.command.is_write
    async with call.worker.gate.passage(claim):
        call.client.split(call.command, frame).send(request, call.client.lane)
        await waiter.answered
    return request
