"""Hide the part of a reply that two healthy servers may disagree on, and nothing more."""

import re

from tests.support import resp


def exact(reply):
    return reply


def unordered(reply, group=1):
    """The items come in hash-table order."""
    if reply[:1] not in b"*~%" or reply.startswith(b"*-1"):
        return reply
    line, items = resp.split(reply)
    groups = (b"".join(items[at : at + group]) for at in range(0, len(items), group))
    return line + b"".join(sorted(groups))


def unordered_pairs(reply):
    return unordered(reply, group=2)


def unordered_page(reply):
    """A cursor, then items in hash-table order."""
    if resp.is_error(reply):
        return reply
    line, (cursor, items) = resp.split(reply)
    return line + cursor + unordered(items)


def timed(reply):
    """Integers from the clock or the allocator. Negative ones are codes, and stay."""
    return re.sub(rb"(?m)^:\d+\r\n", b":N\r\n", reply)


def opaque(reply):
    """A serialised value, which holds hash-table order and timestamps."""
    return b"$..." if re.match(rb"\$\d", reply) else reply


def each(normalisers):
    """For EXEC: each reply in it by its own command's rule."""

    def normalise(reply):
        if not reply.startswith(b"*") or reply.startswith(b"*-1"):
            return reply
        line, items = resp.split(reply)
        return line + b"".join(rule(item) for rule, item in zip(normalisers, items, strict=True))

    return normalise
