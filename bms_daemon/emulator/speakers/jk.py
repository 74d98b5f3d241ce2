"""An emulated JK with the "NW" protocol."""

from collections.abc import Collection

from bms_daemon.devices import jk
from bms_daemon.emulator.speakers.speaker import SOC_PCT, Speaker, State, Trip, words
from bms_daemon.messages import Relay

PASSWORD = b"s3cr3t"
_BITS = {
    Trip.HIGH: 10,
    Trip.LOW: 11,
    Trip.COLD: 9,
    Trip.CHARGE_CURRENT: 5,
    Trip.DISCHARGE_CURRENT: 6,
}


class Jk(Speaker):
    device = jk.DEVICE
    known_quirks = ("no_version", "unknown_tag")

    def __init__(self, quirks: Collection[str] = (), address: int | None = None) -> None:
        super().__init__(quirks, address)
        self.scanner, self.reads = jk.DIALECT.scanner(), jk.READS
        self._unlocked = False

    def answer(self, request: bytes, state: State) -> tuple[bytes, Relay | None]:
        command, (tag, on) = request[8], request[11:13]
        unlocked, self._unlocked = self._unlocked, command == jk.PASSWORD
        if command == jk.READ_ALL:
            return jk.frame(command, jk.FROM_BMS, self._everything(state)), None
        for fet, switch in jk.SWITCHES.items():
            if (command, tag) == (jk.WRITE, switch) and unlocked:
                return jk.frame(command, jk.FROM_BMS, bytes([tag])), state.locked_after(fet, on)
        return b"", None

    def _everything(self, state: State) -> bytes:
        cells = b"".join(bytes([n]) + words(mv) for n, mv in enumerate(state.cells_mv, start=1))
        # It has no way to say more than 100 °C, and just below 0 °C it also says 100.
        box, battery = (
            words(min(value_c, 100) if value_c >= 0 else 100 - value_c)
            for value_c in [*state.sensors_c(-200), -200, -200][:2]
        )
        current = min(round(100 * abs(state.current_a)), 0x7FFF) | (state.current_a > 0) << 15
        too_hot = any(value_c >= 100 for value_c in state.temperatures_c)
        tags = {
            0x79: bytes([len(cells)]) + cells,
            0x80: box,
            0x81: box,
            0x82: battery,
            0x83: words(100 * state.pack_v),
            0x84: words(current),
            0x85: bytes([SOC_PCT]),
            0x87: words(0),
            0x8A: words(len(state.cells_mv)),
            0x8B: words(state.trip_bits(_BITS) | too_hot << 4),
            0x8C: words(state.fets),
            0xAA: round(state.capacity_ah).to_bytes(4),
            0xAB: bytes([Relay.CHARGE not in state.locked]),
            0xAC: bytes([Relay.DISCHARGE not in state.locked]),
            0xB2: PASSWORD.ljust(10, b"\0"),
        }
        if "unknown_tag" in self.quirks:
            tags[0xC5] = bytes(3)
        if "no_version" in self.quirks:
            tags[0x84] = words(10_000 - 100 * state.current_a)
        else:
            tags[0xC0] = b"\x01"
        return b"".join(bytes([tag]) + value for tag, value in tags.items())


SPEAKER = Jk
