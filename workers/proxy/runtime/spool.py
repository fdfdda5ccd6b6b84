"""An unlinked file for replies that a client is too slow to take from memory."""

import os
import tempfile
from typing import Final, final

from mypy_extensions import i64

_READ_SIZE: Final = 256 * 1024
_FILE_SIZE: Final = 256 * 2**20  # a file goes with its last extent, so keep each one modest


@final
class Extent:
    """Bytes in a spool file, to be read once from the front."""

    def __init__(self, file: "Spool", offset: i64, size: i64) -> None:
        self.file = file
        self.offset = offset
        self.size = size

    def read_some(self) -> bytes:
        wanted = self.size if self.size < _READ_SIZE else _READ_SIZE
        data = os.pread(self.file.descriptor, wanted, self.offset)
        if not data:
            raise OSError("the spool file is shorter than what was written to it")
        self.offset += len(data)
        self.size -= len(data)
        return data


@final
class Spool:
    def __init__(self) -> None:
        self.descriptor = -1
        self._size: i64 = 0
        with tempfile.TemporaryFile(prefix="redisproxy-", buffering=0) as file:
            self.descriptor = os.dup(file.fileno())

    def __del__(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)

    def is_full(self) -> bool:
        return self._size >= _FILE_SIZE

    def write(self, data: bytes) -> Extent:
        if os.pwrite(self.descriptor, data, self._size) < len(data):
            raise OSError("the disk is full")
        self._size += len(data)
        return Extent(self, self._size - len(data), len(data))
