"""Between the board's raw counts and relay numbers, and the pack's physical values and roles."""

import math

from bms_daemon.devices.own import wire
from bms_daemon.devices.own.board_config import board_config, describe_limits, relay_bit
from bms_daemon.devices.own.wire import MISSING_16, MISSING_32, FaultBit, Input, LockInFlag
from bms_daemon.messages import BoardFault, Command, LockIn, Relay, Sample
from bms_daemon.settings.board import BoardSpec, Relays


class RelayMap:
    """Look-up tables between roles and the board's relay bits."""

    def __init__(self, relays: Relays) -> None:
        bit_of = {role: relay_bit(number) for role, number in relays.numbers.items()}
        self.bits = [
            sum(bit for role, bit in bit_of.items() if role & roles)
            for roles in range(2 ** len(Relay))
        ]
        self.roles = [
            Relay(sum(role for role, bit in bit_of.items() if bit & bits)) for bits in range(16)
        ]


class Units:
    def __init__(self, spec: BoardSpec) -> None:
        sensors = self._sensors = spec.sensors
        self._relays = RelayMap(spec.relays)
        self.board_config = board_config(spec)
        self._cells = [(c.gain_v, c.offset_v) for c in sensors.cell.channels(spec.pack.cells)]
        self._groups = [(g.gain_v, g.offset_v) for g in sensors.group.channels(spec.pack.groups)]
        self._gain_a, self._zero_a = sensors.current.line()

    def sample(self, raw: wire.RawSample, time_s: float, previous: wire.RawSample | None) -> Sample:
        sensors, roles = self._sensors, self._relays.roles
        current = None if raw.current == MISSING_32 else raw.current
        feedback = raw.feedback or 0
        sample = Sample(
            time_s=time_s,
            current_a=None if current is None else current * self._gain_a + self._zero_a,
            charge_as=self._charge_as(raw, previous) if previous else None,
            cells_v=_voltages(raw.cells, self._cells),
            groups_v=_voltages(raw.groups, self._groups),
            driven=roles[raw.outputs & 0x0F],
            sensed=roles[feedback >> 4],
            closed=roles[feedback & 0x0F],
            balancing=raw.balancing or 0,
        )
        if raw.pack is not None:
            sample.pack_v = math.nan if raw.pack == MISSING_32 else sensors.pack.value_v(raw.pack)
        if raw.load is not None:
            sample.load_v = math.nan if raw.load == MISSING_32 else sensors.load.value_v(raw.load)
        if raw.backup is not None:
            missing = raw.backup == MISSING_32
            sample.backup_v = math.nan if missing else sensors.backup.value_v(raw.backup)
        if sensors.temperature.kind != "none":
            sample.temperatures_c = tuple(
                math.nan if count == MISSING_16 else sensors.temperature.value_c(count)
                for count in raw.temperatures
            )
        if (
            raw.lock_in
            and raw.lock_in.frequency_mhz
            and raw.lock_in.flags & 3 == LockInFlag.SETTLED
        ):
            sample.lock_in = self._lock_in(raw.lock_in)
        sample.board_fault_is_of_voltage = True
        if raw.faults & FaultBit.LIMITS:
            sample.board_faults, sample.board_fault_text, sample.board_fault_is_of_voltage = (
                describe_limits(raw.faults, self.board_config.limits, sensors)
            )
        if raw.inputs is not None:
            _read_inputs(raw.inputs, sample)
        if raw.faults & FaultBit.LATCHED:
            sample.board_faults |= BoardFault.LATCHED
            sample.board_fault_text = _LATCHED
        if raw.faults & FaultBit.OPEN_WIRE:
            sample.board_faults |= BoardFault.OPEN_WIRE
        return sample

    def command(self, command: Command, tag: int, deadline_ms: int) -> wire.RawCommand:
        latched = None
        if command.latched is not None:
            roles = command.latched | Relay.MAIN * bool(command.latched)
            latched = self._relays.bits[roles] | wire.RELEASE * command.release
        return wire.RawCommand(
            tag=tag,
            config_id=self.board_config.config_id,
            deadline_ms=deadline_ms,
            relays=self._relays.bits[command.relays],
            balancing=command.balancing,
            charge_voltage_mv=round(1000 * command.charge_voltage_v),
            charge_limit_ma=int(1000 * command.charge_limit_a),
            discharge_limit_ma=int(1000 * command.discharge_limit_a),
            excitation_mhz=round(1000 * command.excitation_hz),
            latched=latched,
        )

    def _charge_as(self, raw: wire.RawSample, previous: wire.RawSample) -> float | None:
        if raw.charge is None or previous.charge is None:
            return None
        if raw.current is None or MISSING_32 in (raw.current, previous.current):
            return None  # the counter stood still, which is not zero amps on every sensor
        elapsed_s = (raw.clock_ms - previous.clock_ms) % 2**32 / 1000
        # Unwrap around the count of zero amps, which is far from zero for an ACS712.
        idle = round(-self._zero_a / self._gain_a * elapsed_s)
        counted = idle + wire.signed_32(raw.charge - previous.charge - idle)
        return counted * self._gain_a + self._zero_a * elapsed_s

    def _lock_in(self, raw: wire.RawLockIn) -> LockIn:
        gain_v, zero = self._sensors.lock_in.line()
        amplitude_v, real_v, imaginary_v = (
            None if count == MISSING_16 else (count - origin) * gain_v
            for count, origin in ((raw.amplitude, 0), (raw.real, zero), (raw.imaginary, zero))
        )
        return LockIn(
            frequency_hz=raw.frequency_mhz / 1000,
            amplitude_v=amplitude_v,
            real_v=real_v,
            imaginary_v=imaginary_v,
        )


_LATCHED = "the board latched a weld or repeated overcurrent; `bmsd reset` releases it"
_CHAIN = (
    (Input.NO_OTHER_FAULT, BoardFault.CHARGE_LIMIT | BoardFault.DISCHARGE_LIMIT, "a fault"),
    (Input.NO_OVERCHARGE, BoardFault.CHARGE_LIMIT, "overcharge"),
    (Input.NO_OVER_DISCHARGE, BoardFault.DISCHARGE_LIMIT, "over-discharge"),
)


def _read_inputs(inputs: int, sample: Sample) -> None:
    sample.ignition = bool(inputs & Input.IGNITION)
    for permission, stops, cause in _CHAIN:
        if not inputs & permission:
            sample.board_faults |= stops
            sample.board_fault_is_of_voltage &= permission is not Input.NO_OTHER_FAULT
            text = f"the daisy chain reports {cause}, or is cut"
            sample.board_fault_text = sample.board_fault_text or text


def _voltages(counts: tuple[int, ...], lines: list[tuple[float, float]]) -> tuple[float, ...]:
    return tuple(
        [
            math.nan if count == MISSING_16 else count * gain_v + offset_v
            for count, (gain_v, offset_v) in zip(counts, lines, strict=False)
        ]
    )
