"""What workers notice about the way clients use them, for the log and for `check`."""

from enum import StrEnum

import msgspec

from core.cluster.pins import Pin


class Kind(StrEnum):
    PIN = "pin"  # the line that would keep a command's keys in one group
    STRAY_KEY = "stray key"  # what a script did with a key that it had not declared
    UNGUARDED = "unguarded"  # a function whose library has no guard
    DATABASE = "database"  # a number that a client uses, where all stand for the same


class Advice(msgspec.Struct, frozen=True):
    kind: str  # not a Kind, as a later release may have more
    text: str
    pin: Pin | None = None  # that would cure it; an older proxy names it only in the text
    subject: str = ""  # the script that it is about, so that one cannot crowd out the others
