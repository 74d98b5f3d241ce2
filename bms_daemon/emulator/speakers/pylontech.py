"""An emulated Pylontech."""

from bms_daemon.devices import pylontech
from bms_daemon.devices.bms.envelope import LIMITS, STATUS, VALUES
from bms_daemon.emulator.speakers.envelope import FET_C, UNKNOWN_COMMAND, Enveloped, four_sensors_c
from bms_daemon.emulator.speakers.speaker import State, Trip, signed, words
from bms_daemon.messages import Relay

_BITS = {
    Trip.HIGH: 0,
    Trip.LOW: 1,
    Trip.COLD: 6,
    Trip.CHARGE_CURRENT: 2,
    Trip.DISCHARGE_CURRENT: 4,
}
_ALL_PACKS = b"\xff"


class Pylontech(Enveloped):
    device, version = pylontech.DEVICE, pylontech.VERSION
    known_quirks = ("values_only", "positive_limit")

    def answer_to(self, command: int, data: bytes, state: State) -> tuple[bytes, Relay | None]:
        if command == VALUES:
            values = self._values(state)
            # Asked for all packs, it gives their number: itself alone.
            return self.reply(b"\0\1" + values[2:] if data == _ALL_PACKS else values), None
        if "values_only" in self.quirks:
            return b"", None
        if command == STATUS:
            own = bytes([0, 0, 0, state.trip_bits(_BITS), state.fets << 1, 0, 0, 0])
            return self.reply(self.status(state, 5, own)), None
        if command == LIMITS:
            return self.reply(self._limits(state)), None
        return self.reply(code=UNKNOWN_COMMAND), None

    def _values(self, state: State) -> bytes:
        tenths_k = [2731 + 10 * c for c in (FET_C, *four_sensors_c(state))]
        full = round(1000 * state.capacity_ah)
        large = full > 65_000
        left = 0xFFFF if large else full / 2
        start = self.values(state, tenths_k, 10 * state.current_a, 1000 * state.pack_v, left)
        if large:
            return start + b"\4" + words(0xFFFF, 0) + (full // 2).to_bytes(3) + full.to_bytes(3)
        return start + b"\2" + words(full, 0)

    def _limits(self, state: State) -> bytes:
        sign = 1 if "positive_limit" in self.quirks else -1
        flags = 0x80 * (Relay.CHARGE in state.fets) | 0x40 * (Relay.DISCHARGE in state.fets)
        flags |= 0x20 * (Trip.LOW in state.trips)
        cells = len(state.cells_mv)
        voltages = words(1000 * cells * state.cell_max_v, 1000 * cells * state.cell_min_v)
        currents = words(signed(10 * state.charge_max_a), signed(sign * 10 * state.discharge_max_a))
        return bytes([self.address]) + voltages + currents + bytes([flags])


SPEAKER = Pylontech
