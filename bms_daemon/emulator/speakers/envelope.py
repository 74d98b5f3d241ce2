"""What emulated PACE, Seplos and Pylontech boards answer alike."""

from abc import abstractmethod
from collections.abc import Collection
from typing import ClassVar

from bms_daemon.devices.bms import envelope
from bms_daemon.emulator.speakers.speaker import Speaker, State, signed, words
from bms_daemon.messages import Relay

WRONG_VERSION, UNKNOWN_COMMAND = 0x01, 0x04
FET_C, AIR_C, ABSENT_C = 75.0, 25.0, -60.0
"""The FETs are too hot for a cell, so a driver that takes them for one is found out."""


class Enveloped(Speaker):
    version: ClassVar[int]

    def __init__(self, quirks: Collection[str] = (), address: int | None = None) -> None:
        super().__init__(quirks, address)
        dialect = self.device.dialect_at(self.address)
        self.scanner, self.reads = dialect.scanner(), dialect.reads

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        version, address, command, data = envelope.opened(request)
        if address != self.address or command < 0x40:  # another's, or a reply
            return b"", None
        if version != self.version:
            return self.reply(code=WRONG_VERSION), None
        return self.answer_to(command, data, state)

    @abstractmethod
    def answer_to(self, command: int, data: bytes, state: State) -> tuple[bytes, Relay | None]: ...

    def reply(self, data: bytes = b"", code: int = 0) -> bytes:
        return envelope.frame(self.version, self.address, code, data)

    def values(
        self, state: State, tenths_k: list[float], current: float, voltage: float, left: float
    ) -> bytes:
        """Up to the item count."""
        return (
            bytes([0, self.address, len(state.cells_mv)])
            + words(*state.cells_mv)
            + bytes([len(tenths_k)])
            + words(*tenths_k, signed(current), voltage, left)
        )

    def status(self, state: State, sensors: int, own: bytes) -> bytes:
        cells = len(state.cells_mv)
        return bytes([0, self.address, cells, *[0] * cells, sensors, *[0] * sensors]) + own


def four_sensors_c(state: State) -> list[float]:
    return ((state.sensors_c(ABSENT_C) or [ABSENT_C]) * 4)[:4]
