"""An emulated JK-PB."""

import struct
from collections.abc import Collection

from bms_daemon.devices import jk_pb
from bms_daemon.devices.bms import modbus
from bms_daemon.devices.bms.dialect import Scanner
from bms_daemon.emulator.speakers.speaker import SOC_PCT, Speaker, State, Trip
from bms_daemon.messages import Relay

_BITS = {
    Trip.HIGH: 4,
    Trip.LOW: 11,
    Trip.COLD: 9,
    Trip.CHARGE_CURRENT: 6,
    Trip.DISCHARGE_CURRENT: 13,
}
_CHANGE_THE_PASSWORD = 1 << 19


class JkPb(Speaker):
    device = jk_pb.DEVICE
    known_quirks = ("padded_replies", "two_sensors")

    def __init__(self, quirks: Collection[str] = (), address: int | None = None) -> None:
        super().__init__(quirks, address)
        self.scanner = Scanner(bytes([self.address]), 7, self._size, modbus.is_intact)
        self.reads = (jk_pb.trigger(self.address, jk_pb.LIVE),)

    @staticmethod
    def _size(header: bytes) -> int:
        return 9 + header[6] if header[1] == modbus.WRITE and header[6] in (2, 4) else 0

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        register, acknowledgement = int.from_bytes(request[2:4]), modbus.sealed(request[:6])
        for fet, switch in jk_pb.SWITCHES.items():
            if register == switch:
                return acknowledgement, state.locked_after(fet, any(request[7:-2]))
        for kind, fill in ((jk_pb.LIVE, self._live), (jk_pb.SETTINGS, self._settings)):
            if register == jk_pb.TRIGGERS[kind]:
                record = bytearray((jk_pb.START + bytes([kind])).ljust(jk_pb.RECORD_BYTES, b"\0"))
                fill(record, state)
                record[-1] = sum(record) & 0xFF
                pad = bytes("padded_replies" in self.quirks)
                return bytes(record) + pad + acknowledgement + pad, None
        return b"", None

    def _live(self, record: bytearray, state: State) -> None:
        cells, full = len(state.cells_mv), round(1000 * state.capacity_ah)
        tenths_c = [round(10 * c) for c in [*state.sensors_c(-200), -200, -200, -200, -200][:4]]
        bits = state.trip_bits(_BITS) | state.current_failed << 3 | _CHANGE_THE_PASSWORD
        milli = round(1000 * max(state.pack_v, 0)), round(1000 * state.current_a)
        struct.pack_into(f"<{cells}H", record, 6, *(max(mv, 0) for mv in state.cells_mv))
        struct.pack_into("<I", record, 70, (1 << cells) - 1)
        struct.pack_into("<h4xI4xihhI", record, 144, 750, *milli, *tenths_c[:2], bits)
        struct.pack_into("<BII", record, 173, SOC_PCT, full // 2, full)
        struct.pack_into("<??", record, 198, *(fet in state.fets for fet in jk_pb.SWITCHES))
        if "two_sensors" not in self.quirks:
            struct.pack_into("<hh", record, 256, *tenths_c[2:])

    def _settings(self, record: bytearray, state: State) -> None:
        switches = (fet not in state.locked for fet in jk_pb.SWITCHES)
        levels = state.cell_max_v, state.charge_max_a, state.discharge_max_a
        struct.pack_into("<I28xI8xI", record, 18, *(round(1000 * level) for level in levels))
        struct.pack_into("<III", record, 114, len(state.cells_mv), *switches)
        struct.pack_into("<I", record, 130, round(1000 * state.capacity_ah))
        struct.pack_into("<I", record, 270, self.address)


SPEAKER = JkPb
