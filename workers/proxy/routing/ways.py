"""From where to where keys move, and the big ones that have yet to."""

from dataclasses import dataclass
from typing import NamedTuple


class Way(NamedTuple):
    source: str
    target: str
    database: int  # on the source
    to: int


@dataclass(slots=True)
class BigKey:
    """One that a mover has left on the source."""

    way: Way
    key: bytes
    pins_since: int  # of the routes that it went by
    has_moved: bool = False
