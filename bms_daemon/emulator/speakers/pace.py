"""An emulated PACE."""

from bms_daemon.devices import pace
from bms_daemon.devices.bms.dialect import BOTH
from bms_daemon.devices.bms.envelope import STATUS, VALUES
from bms_daemon.emulator.speakers.envelope import (
    AIR_C,
    FET_C,
    UNKNOWN_COMMAND,
    Enveloped,
    four_sensors_c,
)
from bms_daemon.emulator.speakers.speaker import State, Trip, words
from bms_daemon.messages import Relay

_BITS = {
    Trip.HIGH: 0,
    Trip.LOW: 1,
    Trip.COLD: 10,
    Trip.CHARGE_CURRENT: 4,
    Trip.DISCHARGE_CURRENT: 5,
}
_NOT_BOTH = 0x09


class Pace(Enveloped):
    device, version = pace.DEVICE, pace.VERSION
    known_quirks = ("longer_replies",)

    def answer_to(self, command: int, data: bytes, state: State) -> tuple[bytes, Relay | None]:
        more = bytes(14 * ("longer_replies" in self.quirks))
        for fet, switch in pace.SWITCHES.items():
            if command == switch and len(data) == 1:
                if (locked := state.locked_after(fet, not data[0])) == BOTH:
                    return self.reply(bytes([state.fets << 1]), _NOT_BOTH), None
                return self.reply(bytes([(BOTH & ~locked) << 1])), locked
        if command == VALUES:
            tenths_k = [2730 + 10 * c for c in (*four_sensors_c(state), FET_C, AIR_C)]
            full = 100 * state.capacity_ah
            start = self.values(
                state, tenths_k, 100 * state.current_a, 1000 * state.pack_v, full / 2
            )
            return self.reply(start + b"\3" + words(full, 0, full) + more), None
        if command == STATUS:
            bits = state.trip_bits(_BITS) | state.fets << 17
            own = bytes(3) + bits.to_bytes(9, "little") + more[:1]
            return self.reply(self.status(state, 6, own)), None
        return self.reply(code=UNKNOWN_COMMAND), None


SPEAKER = Pace
