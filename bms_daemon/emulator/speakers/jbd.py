"""An emulated JBD."""

from collections.abc import Collection

from bms_daemon.devices import jbd
from bms_daemon.devices.bms.dialect import Scanner
from bms_daemon.emulator.speakers.speaker import SOC_PCT, Speaker, State, Trip, signed, words
from bms_daemon.messages import Relay

_BITS = {
    Trip.HIGH: 0,
    Trip.LOW: 1,
    Trip.COLD: 5,
    Trip.CHARGE_CURRENT: 8,
    Trip.DISCHARGE_CURRENT: 9,
}


class Jbd(Speaker):
    device = jbd.DEVICE
    known_quirks = ("coarse_units", "values_in_tail", "unnamed_replies")

    def __init__(self, quirks: Collection[str] = (), address: int | None = None) -> None:
        super().__init__(quirks, address)
        self.scanner, self.reads = Scanner(jbd.START, 4, self._size, jbd.is_intact), jbd.READS

    @staticmethod
    def _size(header: bytes) -> int:
        return 7 + header[3] if header[1] in (jbd.READ, jbd.WRITE) else 0

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        verb, register = request[1:3]
        if (verb, register, len(request)) == (jbd.WRITE, jbd.FETS, 9):
            return jbd.frame(register, 0), Relay(request[5] & 3)
        data = {
            jbd.BASIC: self._basic(state),
            jbd.CELLS: words(*state.cells_mv),
            jbd.MODEL: b"EMULATED",
        }.get(register)
        if verb != jbd.READ or data is None:
            return jbd.frame(register, 0x80), None
        return jbd.frame(verb if "unnamed_replies" in self.quirks else register, 0, data), None

    def _basic(self, state: State) -> bytes:
        sensors_c, tenths_a = state.sensors_c(-30.0), 10 * state.current_a
        tenths_ah = SOC_PCT * state.capacity_ah / 10, 10 * state.capacity_ah  # left, and rated
        amounts, tail = words(signed(10 * tenths_a), *(10 * each for each in tenths_ah)), b""
        if "coarse_units" in self.quirks or 10 * tenths_ah[1] >= 0xFFFF:
            amounts, tail = words(signed(tenths_a), *tenths_ah), b"\x88" + bytes(8)
        if "values_in_tail" in self.quirks:
            amounts, sensors_c = b"\xff" * 6, (sensors_c * 4)[:4]
            tail = words(2981, 2981, 0, 0, *tenths_ah) + round(tenths_a).to_bytes(4, signed=True)
        protection = state.trip_bits(_BITS) | bool(state.locked) << 12
        return (
            words(100 * state.pack_v)
            + amounts
            + words(0, 0, 0, 0, protection)
            + bytes([0x10, SOC_PCT, state.fets, len(state.cells_mv), len(sensors_c)])
            + words(*(2731 + 10 * value_c for value_c in sensors_c))
            + tail
        )


SPEAKER = Jbd
