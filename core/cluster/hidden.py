"""What a database holds that clients must not count, as listed in a reserved hash in it."""

from core.cluster.slots import RESERVED_PREFIX

HIDDEN = RESERVED_PREFIX + b"hidden:1"  # the number is the format's version
SCRATCH_FIELD = b"scratch:"  # and the name of a key that is being built
