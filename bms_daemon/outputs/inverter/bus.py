"""An open CAN bus, through python-can. Any call may raise one of `BUS_ERRORS`."""

import contextlib
import select
import termios
from collections.abc import Iterable
from typing import Any, cast

import can
import serial

from bms_daemon.outputs.inverter.frames import Frame
from bms_daemon.settings.inverter import Inverter

BITRATE = 500_000
SEND_S = 0.1
MOST_READS = 500
BUS_ERRORS = (can.CanError, OSError, termios.error, ValueError)


class CanBus:
    def __init__(self, settings: Inverter, ids: Iterable[int]) -> None:
        """Only frames with these `ids` are heard."""
        self._guard: serial.Serial | None = None
        options: dict[str, Any] = {"channel": settings.port}
        with contextlib.ExitStack() as stack:
            if settings.interface == "slcan":
                # python-can takes no lock, and would wait for ever behind data that is stuck.
                guard = serial.Serial(settings.port, settings.baud, exclusive=True)
                self._guard = stack.enter_context(guard)
                guard.reset_output_buffer()
                channel = f"{settings.port}@{settings.baud}"
                options = {"channel": channel, "bitrate": BITRATE, "sleep_after_open": 0}
            filters = [{"can_id": can_id, "can_mask": 0x1FFFFFFF} for can_id in ids]
            options |= {"interface": settings.interface, "can_filters": filters}
            self._bus = cast(Any, can.Bus(ignore_config=True, **options))  # its class varies
            if self._guard:  # shutdown() leaves it open if the adapter has gone
                stack.callback(self._bus.serialPortOrig.close)
            self._resources = stack.pop_all()

    def send(self, frames: Iterable[Frame]) -> None:
        for can_id, data in frames:
            message = can.Message(arbitration_id=can_id, data=data, is_extended_id=False)
            self._bus.send(message, SEND_S)

    def heard(self) -> set[int]:
        """The ids that have arrived since the last call."""
        ids = set()
        for _ in range(MOST_READS):
            if not select.select([self._bus], [], [], 0)[0]:
                break
            with contextlib.suppress(ValueError, IndexError):  # a garbled line from an adapter
                if (message := self._bus.recv(0)) and not message.is_error_frame:
                    ids.add(message.arbitration_id)
        return ids

    def restart(self) -> None:
        """An slcan adapter that was still booting, or has left the bus, says nothing of it."""
        if self._guard:
            self._bus.flush()
            self._bus.set_bitrate(BITRATE)

    def unblock(self) -> None:
        """Drop what is waiting to go out. Safe to call from another thread."""
        if self._guard:
            with contextlib.suppress(*BUS_ERRORS, TypeError):  # it may have just been closed
                self._guard.reset_output_buffer()

    def close(self) -> None:
        with contextlib.suppress(*BUS_ERRORS), self._resources:
            try:
                self._bus.shutdown()
            except BUS_ERRORS:
                self.unblock()  # or closing would wait for it
