"""Makes one reply of those that the parts of a command got."""

from core.commands.command import MergeRule
from core.protocol.reply_reader import elements
from core.protocol.resp import array


def merge_replies(rule: MergeRule, replies: list[bytes]) -> bytes:
    """None of them may be an error. For ARRAY, see `merge_arrays`."""
    if rule is MergeRule.FIRST:
        return replies[0]
    if rule is MergeRule.SUM:
        return b":%d\r\n" % sum(int(reply[1:]) for reply in replies)
    assert rule is MergeRule.MIN
    return b":%d\r\n" % min([int(reply[1:]) for reply in replies])


def merge_arrays(shares: list[list[int]], replies: list[bytes]) -> bytes:
    """Each reply has an element for each position in its share. They come in order of position.

    Outside a transaction no array is taken apart: a link hands over each element by itself.
    """
    positions = [at for share in shares for at in share]
    found = dict(zip(positions, [e for reply in replies for e in elements(reply)], strict=True))
    return array([found[at] for at in sorted(positions)])
