"""A serial port that comes back by itself and never blocks its caller for long."""

import contextlib
import errno
import os
import select
import termios
import time

import serial
import structlog

from bms_daemon.errors import InputError

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 5.0
CHECK_S = 1.0
_ERRORS = (OSError, termios.error, ValueError)
_log = structlog.get_logger()


class Port:
    def __init__(self, path: str, baud: int) -> None:
        self._path, self._baud = path, baud
        self._serial: serial.Serial | None = None
        self._retry_s = FIRST_RETRY_S
        self._retry_at_s = self._check_at_s = 0.0
        self._settings: list[object] = []
        self._tried = False

    @property
    def descriptor(self) -> int | None:
        """None while the port is closed."""
        return self._serial.fileno() if self._serial else None

    @property
    def retry_in_s(self) -> float:
        return max(0.0, self._retry_at_s - time.monotonic())

    def connect(self) -> bool:
        """Open the port if it is closed and a try is due. True if it has just been opened."""
        if self._serial:
            self._keep_settings(self._serial)
            return False
        if time.monotonic() < self._retry_at_s:
            return False
        first_try, self._tried = not self._tried, True
        try:
            self._open()
        except _ERRORS as error:
            if first_try and _is_in_use(error):
                raise InputError(f"{self._path} is in use by another program") from error
            self._fail("cannot open the port", error)
            return False
        _log.info("port opened", port=self._path)
        return True

    def open(self) -> None:
        """For a caller that will not try again."""
        try:
            self._open()
        except _ERRORS as error:
            self.close()
            cause = "it is in use by another program" if _is_in_use(error) else _cause_of(error)
            raise InputError(f"cannot open {self._path}: {cause}") from error

    def set_baud(self, baud: int) -> None:
        changed, self._baud = baud != self._baud, baud
        try:
            if self._serial and changed:
                self._set_up(self._serial)
        except _ERRORS as error:
            self._fail("port lost", error)

    def read(self, wait_s: float) -> bytes:
        """Whatever arrives within `wait_s`; nothing while the port is closed."""
        if self._serial is None:
            time.sleep(wait_s)
            return b""
        return self.take() if select.select([self._serial], [], [], wait_s)[0] else b""

    def take(self) -> bytes:
        """Read a port that select has found ready. Each system call lets other threads cut in."""
        try:
            if self._serial is None or not (data := os.read(self._serial.fileno(), 4096)):
                raise OSError("the device has gone")
        except BlockingIOError:
            return b""
        except OSError as error:
            self._fail("port lost", error)
            return b""
        self._retry_s = FIRST_RETRY_S
        return data

    def write(self, data: bytes) -> None:
        """What does not fit in the buffer is dropped: the next sample draws a fresh command."""
        if self._serial is None or not data:
            return
        try:
            os.write(self._serial.fileno(), data)  # pyserial's own write would wait for room
        except BlockingIOError:
            _log.warning("the port is not taking data", port=self._path)
        except OSError as error:
            self._fail("port lost", error)

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port:
            port.close()

    def _open(self) -> None:
        self._serial = serial.Serial(self._path, self._baud, timeout=0, exclusive=True)
        self._set_up(self._serial)

    def _set_up(self, port: serial.Serial) -> None:
        port.baudrate = self._baud  # pyserial then applies all of its settings again
        _keep_dtr_on_close(port.fileno())
        self._settings = termios.tcgetattr(port.fileno())

    def _keep_settings(self, port: serial.Serial) -> None:
        """The lock is advisory. A scanner that ignores it may leave another speed behind."""
        if (now_s := time.monotonic()) < self._check_at_s:
            return
        self._check_at_s = now_s + CHECK_S
        try:
            if termios.tcgetattr(port.fileno()) != self._settings:
                _log.warning("another program changed the port's settings", port=self._path)
                self._set_up(port)
        except _ERRORS as error:
            self._fail("port lost", error)

    def _fail(self, what: str, error: Exception) -> None:
        if self._serial:
            with contextlib.suppress(*_ERRORS):  # or closing would wait for it to drain
                self._serial.reset_output_buffer()
        self.close()
        _log.warning(what, port=self._path, cause=_cause_of(error), retry_s=self._retry_s)
        self._retry_at_s = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)


def _is_in_use(error: Exception) -> bool:
    return getattr(error, "errno", None) in (errno.EWOULDBLOCK, errno.EBUSY)


def _cause_of(error: Exception) -> str:
    number = getattr(error, "errno", None)
    hint = "; the user must be in the group dialout" * (number == errno.EACCES)
    return os.strerror(number) + hint if number else str(error)


def _keep_dtr_on_close(descriptor: int) -> None:
    """An Arduino resets when DTR rises, which would drop a held relay at the next open."""
    settings = termios.tcgetattr(descriptor)
    settings[2] &= ~termios.HUPCL
    termios.tcsetattr(descriptor, termios.TCSANOW, settings)
