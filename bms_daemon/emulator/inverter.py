"""An inverter behind an slcan adapter. It reads the frames with code of its own."""

import contextlib

from bms_daemon.messages import Command

PATIENCE_S = 60.0
"""It stops when it has had no limits for this long, as a Sunny Island does."""
HEARTBEAT = b"t3058" + b"00" * 8 + b"\r"
MAX_LINE_BYTES = 32


class Inverter:
    def __init__(self) -> None:
        self._partial = b""
        self._open = self._rate_is_right = False
        self._silent_s = self._beat_s = 0.0
        self.frames: dict[int, bytes] = {}
        """The latest of each id."""
        self.updates = 0
        """How often it has been given limits."""

    @property
    def limits(self) -> Command:
        if 0x351 not in self.frames or self._silent_s > PATIENCE_S:
            return Command()
        data = self.frames[0x351]
        volts, charge_a, discharge_a = (
            int.from_bytes(data[at : at + 2], "little", signed=at > 0) / 10 for at in (0, 2, 4)
        )
        if any(byte & 0x55 for byte in self.frames.get(0x35A, b"")[:4]):  # any alarm stops an SMA
            return Command(charge_voltage_v=volts)
        allowed = self.frames.get(0x35C, b"\xc0")[0]
        return Command(
            charge_voltage_v=volts,
            charge_limit_a=charge_a if allowed & 0x80 else 0.0,
            discharge_limit_a=discharge_a if allowed & 0x40 else 0.0,
        )

    @property
    def is_asked_for_charge(self) -> bool:
        return bool(self.frames.get(0x35C, b"\0")[0] & 0x30)

    def advance(self, dt_s: float) -> bytes:
        """Its heartbeat, at most once a second."""
        self._silent_s += dt_s
        self._beat_s += dt_s
        if self._beat_s < 1 - 1e-6 or not (self._open and self._rate_is_right):
            return b""
        self._beat_s = 0.0
        return HEARTBEAT

    def receive(self, data: bytes) -> bytes:
        """The adapter's replies: a carriage return for success, and a bell for failure."""
        *lines, rest = (self._partial + data).split(b"\r")
        self._partial = rest[:MAX_LINE_BYTES]
        return b"".join(map(self._obey, lines))

    def _obey(self, line: bytes) -> bytes:
        verb = line[:1]
        if verb in (b"O", b"C"):
            self._open = verb == b"O"
        elif verb == b"S" and not self._open:
            self._rate_is_right = line == b"S6"  # 500 kbit/s
        elif verb == b"t" and self._open:
            return self._transmit(line)
        elif line:
            return b"\a"
        return b"\r"

    def _transmit(self, line: bytes) -> bytes:
        with contextlib.suppress(ValueError):
            can_id, data = int(line[1:4], 16), bytes.fromhex(line[5:].decode())
            if 0 < len(data) == int(line[4:5]):
                if self._rate_is_right:
                    self._hear(can_id, data)
                return b"z\r"
        return b"\a"

    def _hear(self, can_id: int, data: bytes) -> None:
        self.frames[can_id] = data
        if can_id == 0x351:
            self._silent_s, self.updates = 0.0, self.updates + 1
