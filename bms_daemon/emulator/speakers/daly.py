"""An emulated Daly."""

from collections.abc import Collection

from bms_daemon.devices import daly
from bms_daemon.devices.bms.dialect import Scanner
from bms_daemon.emulator.speakers.speaker import SOC_PCT, Speaker, State, Trip, words
from bms_daemon.messages import Relay

_BITS = {
    Trip.HIGH: 1,
    Trip.LOW: 3,
    Trip.COLD: 11,
    Trip.CHARGE_CURRENT: 17,
    Trip.DISCHARGE_CURRENT: 19,
}


class Daly(Speaker):
    device = daly.DEVICE
    known_quirks = ("frames_from_0", "blank_frames")

    def __init__(self, quirks: Collection[str] = (), address: int | None = None) -> None:
        super().__init__(quirks, address)
        self.scanner, self.reads = Scanner(daly.START, 4, self._size, daly.is_intact), daly.READS

    @staticmethod
    def _size(header: bytes) -> int:
        return 13 * (header[1] == daly.HOST)

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        command, on = request[2], request[4]
        for fet, switch in daly.SWITCHES.items():
            if command == switch:
                return daly.frame(daly.BMS, command, bytes([on])), state.locked_after(fet, on)
        direction = 0 if abs(state.true_a) < 0.5 else 1 if state.true_a > 0 else 2
        sensors = bytes(min(round(value_c + 40), 255) for value_c in state.sensors_c(-40))
        faults = state.trip_bits(_BITS) | state.current_failed << 48
        left = round(10 * SOC_PCT * state.capacity_ah).to_bytes(4)
        parts = {
            daly.TOTALS: [words(10 * state.pack_v, 0, 30_000 - 10 * state.current_a, 10 * SOC_PCT)],
            daly.FETS: [
                bytes([direction, *(fet in state.fets for fet in daly.SWITCHES), 0]) + left
            ],
            daly.COUNTS: [bytes([len(state.cells_mv), len(sensors)])],
            # As on many real boards, all 16 frames come, with a leftover in the spare byte.
            daly.CELLS: [part + b"\x40" for part in self._numbered(words(*state.cells_mv), 6, 16)],
            daly.PROBES: self._numbered(sensors, 7, 2) if sensors else [],
            daly.FAULTS: [faults.to_bytes(8, "little")],
        }.get(command, [])
        return b"".join(daly.frame(daly.BMS, command, part) for part in parts), None

    def _numbered(self, data: bytes, size: int, count: int) -> list[bytes]:
        first, parts = int("frames_from_0" not in self.quirks), []
        for index in range(count):
            values = data[index * size :][:size]
            number = first + index if values or "blank_frames" not in self.quirks else 0
            parts.append(bytes([number]) + values.ljust(size, b"\0"))
        return parts


SPEAKER = Daly
