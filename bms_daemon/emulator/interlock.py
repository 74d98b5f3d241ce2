"""A board's safety rules from docs/protocol.md: deadlines, hold and hard limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.wire import FaultBit, Input, Output, Result, signed_32

_ALL_OFF = wire.RawCommand(tag=0, config_id=0, deadline_ms=0)
_NO_GATE = wire.HardLimit(0, 0, 0, 0, 0)
_CHARGE_TEMPERATURE = wire.HardLimits._fields.index("charge_temperature")


@dataclass(slots=True)
class _Side:
    """One side of a hard limit. Each reading stands for the time until the next."""

    active: bool = False
    differed: bool = False
    counted_ms: int = 0

    def update(self, beyond: bool, dt_ms: int, delay_ms: int) -> None:
        if self.differed:
            self.counted_ms += dt_ms
        elif self.active:  # a release must be steady
            self.counted_ms = 0
        else:  # time within is forgiven at half speed, so a flicker adds up
            self.counted_ms = max(0, self.counted_ms - dt_ms // 2)
        self.differed = beyond != self.active
        if self.differed and self.counted_ms >= delay_ms:
            self.active, self.differed, self.counted_ms = beyond, False, 0


class Interlock:
    """Stands between the host's commands and the outputs. A new one is a board just reset."""

    def __init__(self) -> None:
        self.config: wire.BoardConfig | None = None
        self.applied = _ALL_OFF
        """The last command, less all that has been withheld or dropped since."""
        self._sides = [_Side() for _ in range(2 * len(wire.HardLimits._fields))]
        self._forbidden_charge = _Side()
        self._measured_ms = self._absent_inputs = 0
        self._live = False
        self._hold_until_ms: int | None = None
        self._expired = False
        self._disarmed_relays = 0
        self._unreported = 0

    @property
    def outputs(self) -> int:
        now = self.applied
        return (
            now.relays
            | Output.BALANCING * bool(now.balancing)
            | Output.EXCITATION * bool(now.excitation_mhz)
            | Output.CHARGE_LIMIT * bool(now.charge_limit_ma)
            | Output.DISCHARGE_LIMIT * bool(now.discharge_limit_ma)
        )

    def configure(self, config: wire.BoardConfig) -> Result:
        shortest_ms, longest_ms = wire.PERIOD_RANGE_MS
        if (
            config.config_id == 0
            or not shortest_ms <= config.period_ms <= longest_ms
            or config.hold_outputs & ~Output.HOLDABLE
            or any(limit.low > limit.high for limit in config.limits)
        ):
            return Result.MALFORMED
        self.config = config
        self._drop(self._blocked())
        return Result.OK

    def command(self, command: wire.RawCommand, now_ms: int) -> Result:
        self.tick(now_ms)
        if command.relays & ~Output.RELAYS:
            return Result.MALFORMED
        if self.config is None or command.config_id != self.config.config_id:
            return Result.WRONG_CONFIG
        if not 0 < signed_32(command.deadline_ms - now_ms) <= wire.MAX_DEADLINE_MS:
            return Result.BAD_DEADLINE
        self.applied = command
        self._live, self._expired, self._hold_until_ms = True, False, None
        self._disarmed_relays &= command.relays
        asked = self.outputs
        self._drop(self._blocked() | self._disarmed_relays)
        return Result.OK if self.outputs == asked else Result.WITHHELD

    def tick(self, now_ms: int) -> None:
        """Enforce the deadline and the end of a hold."""
        deadline_ms = self.applied.deadline_ms
        if self.config and self._live and signed_32(now_ms - deadline_ms) >= 0:
            self._live, self._expired = False, True
            self._unreported |= FaultBit.DEADLINE
            self._hold_until_ms = (deadline_ms + 1000 * self.config.hold_s) % 2**32
            self._drop(~self.config.hold_outputs)
        if self._hold_until_ms is not None and signed_32(now_ms - self._hold_until_ms) >= 0:
            self._hold_until_ms = None
            self._drop(~0)

    def measure(self, readings: wire.RawSample, now_ms: int) -> None:
        """Enforce the hard limits on one set of readings."""
        dt_ms, self._measured_ms = (now_ms - self._measured_ms) % 2**32, now_ms
        if readings.inputs is not None:
            self._absent_inputs = ~readings.inputs & (Input.IGNITION | Input.CHAIN)
        if self.config is None:
            return
        temperatures = _sides_of(readings.temperatures, wire.MISSING_16)
        spans = (
            _sides_of(readings.cells, wire.MISSING_16),
            _sides_of(() if readings.pack is None else (readings.pack,), wire.MISSING_32),
            _sides_of(() if readings.current is None else (readings.current,), wire.MISSING_32),
            temperatures,
            temperatures,
        )
        for row, (lowest, highest) in enumerate(spans):
            limit = self.config.limits[row]
            self._sides[2 * row].update(lowest < limit.low, dt_ms, limit.delay_ms)
            self._sides[2 * row + 1].update(highest > limit.high, dt_ms, limit.delay_ms)
        gate = self.config.one_port or _NO_GATE
        flows = spans[2][0] < gate.low or spans[2][1] > gate.high
        forbidden = bool(self._blocked_by(_CHARGE_TEMPERATURE, self.config)) and flows
        self._forbidden_charge.update(forbidden, dt_ms, gate.delay_ms)
        if (active := self._active()) or self._absent_inputs:
            self._unreported |= active
            self._drop(self._blocked())

    def report_faults(self) -> int:
        """The fault bits for the next sample; a brief one is kept until it has been sent once."""
        faults = self._unreported | self._active() | FaultBit.DEADLINE * self._expired
        self._unreported = 0
        return faults | FaultBit.HOLDING * (self._hold_until_ms is not None and self.outputs != 0)

    def _active(self) -> int:
        return sum(1 << bit for bit, side in enumerate(self._sides) if side.active)

    def _blocked(self) -> int:
        if self.config is None or self._absent_inputs & Input.NO_OTHER_FAULT:
            return ~0
        absent, pack = self._absent_inputs, self.config.limits.pack
        blocked = (
            Output.BALANCING * bool(absent & Input.IGNITION)
            | pack.blocks_above * bool(absent & Input.NO_OVERCHARGE)
            | pack.blocks_below * bool(absent & Input.NO_OVER_DISCHARGE)
        )
        gate = self.config.one_port or _NO_GATE
        spared = (gate.blocks_below | gate.blocks_above) * (not self._forbidden_charge.active)
        for row in range(len(self.config.limits)):
            blocked |= self._blocked_by(row, self.config) & ~(spared * (row == _CHARGE_TEMPERATURE))
        return blocked

    def _blocked_by(self, row: int, config: wire.BoardConfig) -> int:
        limit, (below, above) = config.limits[row], self._sides[2 * row : 2 * row + 2]
        return limit.blocks_below * below.active | limit.blocks_above * above.active

    def _drop(self, mask: int) -> None:
        if not mask & self.outputs:
            return
        now = self.applied
        self._disarmed_relays |= now.relays & mask
        self.applied = replace(
            now,
            relays=now.relays & ~mask,
            balancing=0 if mask & Output.BALANCING else now.balancing,
            excitation_mhz=0 if mask & Output.EXCITATION else now.excitation_mhz,
            charge_limit_ma=0 if mask & Output.CHARGE_LIMIT else now.charge_limit_ma,
            discharge_limit_ma=0 if mask & Output.DISCHARGE_LIMIT else now.discharge_limit_ma,
        )


def _sides_of(values: Sequence[int], missing: int) -> tuple[float, float]:
    """Lowest and highest value. A missing reading is beyond both sides; no channel, neither."""
    inf = float("inf")
    if missing in values:
        return -inf, inf
    return min(values, default=inf), max(values, default=-inf)
