"""Reading JSON that states the version of its format."""

from typing import TypeVar

import msgspec

T = TypeVar("T")


class _Header(msgspec.Struct):
    format: int


def decode_format(data: bytes, kind: type[T], version: int) -> T:
    """`version` is the newest. Raises ValueError, worded to follow the name of what was read."""
    try:
        if not 1 <= (found := msgspec.json.decode(data, type=_Header).format) <= version:
            raise ValueError(f"has format {found}, and this release reads up to format {version}")
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"is damaged: {error}") from None
