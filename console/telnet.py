"""Turns what a telnet client or a pipe sends into lines. No I/O.

Every option is declined, which leaves the client editing each line by itself.
"""

from dataclasses import dataclass

MAX_LINE = 65536

_IAC, _DONT, _DO, _WONT, _WILL, _SB, _SE = 255, 254, 253, 252, 251, 250, 240
_INTERRUPTS = (244, 243)  # Interrupt Process and Break
_TIMING_MARK = 6
_END_OF_FILE = 236
_CTRL_C, _CTRL_D, _BACKSPACES = 3, 4, (8, 127)


@dataclass(frozen=True)
class Interrupt:
    pass


@dataclass(frozen=True)
class Reply:
    """To be sent back as it is."""

    data: bytes


Input = bytes | Interrupt | Reply


class TelnetParser:
    """`feed` raises ValueError for a line that is too long."""

    def __init__(self) -> None:
        self._line = bytearray()
        self._command: list[int] = []  # begun with IAC
        self._in_subnegotiation = False
        self._after_cr = False

    def feed(self, data: bytes) -> list[Input]:
        found = (self._take(byte) for byte in data)
        return [item for item in found if item is not None]

    def finish(self) -> list[Input]:
        """A last line needs no line end."""
        return self.feed(b"\n") if self._line else []

    def _take(self, byte: int) -> Input | None:
        if self._command:
            return self._take_command(byte)
        if byte == _IAC:
            self._command = [byte]
            return None
        return None if self._in_subnegotiation else self._take_text(byte)

    def _take_command(self, byte: int) -> Input | None:
        verb = self._command[-1]
        self._command = []
        if verb == _DO:  # after Ctrl-C, a client shows nothing until its timing mark is answered
            return Reply(bytes([_IAC, _WILL if byte == _TIMING_MARK else _WONT, byte]))
        if verb == _WILL:
            return Reply(bytes([_IAC, _DONT, byte]))
        if verb != _IAC:
            return None
        if byte in (_DO, _DONT, _WILL, _WONT):
            self._command = [_IAC, byte]
        elif byte in (_SB, _SE):
            self._in_subnegotiation = byte == _SB
        elif not self._in_subnegotiation:
            stands_for = {_IAC: _IAC, _END_OF_FILE: _CTRL_D, **dict.fromkeys(_INTERRUPTS, _CTRL_C)}
            return self._take_text(stands_for[byte]) if byte in stands_for else None
        return None

    def _take_text(self, byte: int) -> Input | None:
        after_cr, self._after_cr = self._after_cr, byte == ord("\r")
        if byte == 0 or (after_cr and byte == ord("\n")):
            return None
        if byte in b"\r\n":
            line, self._line = bytes(self._line), bytearray()
            return line
        if byte == _CTRL_C:
            self._line.clear()
            return Interrupt()
        if byte == _CTRL_D:
            return None if self._line else b"exit"
        if byte in _BACKSPACES:
            del self._line[-1:]
        elif len(self._line) < MAX_LINE:
            self._line.append(byte)
        else:
            raise ValueError("the line is too long")
        return None
