"""An emulated Seplos v2."""

from bms_daemon.devices import seplos
from bms_daemon.devices.bms.envelope import STATUS, VALUES
from bms_daemon.emulator.speakers.envelope import (
    AIR_C,
    FET_C,
    UNKNOWN_COMMAND,
    Enveloped,
    four_sensors_c,
)
from bms_daemon.emulator.speakers.speaker import SOC_PCT, State, Trip, words
from bms_daemon.messages import Relay

_BITS = {
    Trip.HIGH: 9,
    Trip.LOW: 11,
    Trip.COLD: 19,
    Trip.CHARGE_CURRENT: 33,
    Trip.DISCHARGE_CURRENT: 35,
}


class Seplos(Enveloped):
    device, version = seplos.DEVICE, seplos.VERSION

    def answer_to(self, command: int, data: bytes, state: State) -> tuple[bytes, Relay | None]:
        if command == VALUES:
            tenths_k = [2731 + 10 * c for c in (*four_sensors_c(state), AIR_C, FET_C)]
            full, voltage = 100 * state.capacity_ah, 100 * state.pack_v
            start = self.values(state, tenths_k, 100 * state.current_a, voltage, full / 2)
            items = words(full, 10 * SOC_PCT, full, 0, 1000, voltage, 0, 0, 0, 0)
            return self.reply(start + b"\x0a" + items), None
        if command == STATUS:
            bits = state.trip_bits(_BITS) | state.current_failed << 2
            bits |= (Relay.DISCHARGE in state.fets) << 48 | (Relay.CHARGE in state.fets) << 49
            own = bytes([0, 0, 20]) + bits.to_bytes(20, "little")
            return self.reply(self.status(state, 6, own)), None
        return self.reply(code=UNKNOWN_COMMAND), None


SPEAKER = Seplos
