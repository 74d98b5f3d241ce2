"""A USB serial adapter's DTR line, which a pty lacks, and by which an Arduino is reset."""

import ctypes
import os
import struct
import termios
from pathlib import Path

_IN_OPEN, _IN_CLOSE = 0x20, 0x18


class Dtr:
    """Linux raises it at each open, and lowers it at the last close unless HUPCL was cleared."""

    def __init__(self, port: Path, descriptor: int) -> None:
        """`descriptor` is the pty's other end, which shares its settings."""
        self._descriptor, self._openers = descriptor, 0
        libc = ctypes.CDLL(None, use_errno=True)
        self._events = libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if libc.inotify_add_watch(self._events, bytes(port), _IN_OPEN | _IN_CLOSE) < 0:
            raise OSError(ctypes.get_errno(), f"cannot watch {port}")
        self.replug()

    @property
    def falls_on_close(self) -> bool:
        return bool(termios.tcgetattr(self._descriptor)[2] & termios.HUPCL)

    def replug(self) -> None:
        """As after a reboot of the host."""
        self._raised = False
        settings = termios.tcgetattr(self._descriptor)
        settings[2] |= termios.HUPCL
        termios.tcsetattr(self._descriptor, termios.TCSANOW, settings)

    def has_risen(self) -> bool:
        """Since the last call."""
        try:
            events = os.read(self._events, 4096)
        except BlockingIOError:
            return False
        risen = False
        for _, mask, _, _ in struct.iter_unpack("iIII", events):
            self._openers += 1 if mask & _IN_OPEN else -1
            if mask & _IN_OPEN:
                risen |= not self._raised
                self._raised = True
            elif self._openers <= 0 and self.falls_on_close:
                self._raised = False
        return risen

    def close(self) -> None:
        os.close(self._events)
