"""The drill moves slots in blocks, so a key's block says which group has it.

The keys that it pins and unpins have a second series of blocks, since they also move without their
slots.
"""

import itertools

from tests.support.cluster import SLOTS, slot_of

BLOCK = 128
BLOCKS = SLOTS // BLOCK
PIN, PINNED = "drill", "pinned:"  # its name and its prefix
PIN_BLOCK = slot_of(PIN) // BLOCK


def block_of(key):
    return slot_of(key) // BLOCK + BLOCKS * key.startswith(PINNED)


def slots_of(key, pin):
    """Where a key may be. `pin` is the state in `pin list`, or None."""
    if pin is None or not key.startswith(PINNED):
        return [slot_of(key)]
    return [slot_of(PIN)] if pin == "pinned" else [slot_of(PIN), slot_of(key)]


def with_pinned_blocks(blocks, pin):
    """Of a group that has these blocks of slots."""
    spread = blocks if pin != "pinned" else ()
    gathered = range(BLOCKS) if pin and PIN_BLOCK in blocks else ()
    return frozenset([*blocks, *(BLOCKS + block for block in (*spread, *gathered))])


def blocks_in(first, last):
    return range(first // BLOCK, last // BLOCK + 1)


def key_in_each_block(prefix):
    def first_in(block):
        keys = (f"{prefix}:{number}" for number in itertools.count())
        return next(key for key in keys if slot_of(key) // BLOCK == block)

    return [first_in(block) for block in range(BLOCKS)]
