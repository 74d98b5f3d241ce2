"""The emulated board's sensors: the plant's truth as counts, with offset, noise and steps."""

import cmath
import math
import random
from bisect import bisect
from collections import deque

from bms_daemon.config.schema import Config
from bms_daemon.devices.own import wire
from bms_daemon.devices.own.units import RelayMap
from bms_daemon.emulator.plant import Plant
from bms_daemon.emulator.scenario import Start
from bms_daemon.messages import Command
from bms_daemon.settings.pack import CELLS_PER_GROUP

CELL_NOISE_V, CELL_OFFSET_V = 0.0003, 0.0007
TOTAL_NOISE_V, TOTAL_GAIN_ERROR, GROUP_GAIN_ERROR = 0.003, 0.001, 0.002
CURRENT_NOISE_C, CURRENT_OFFSET_C, CURRENT_GAIN_ERROR = 0.0003, 0.0003, 0.002
PROBE_NOISE_C, PROBE_OFFSET_C = 0.05, 0.3
DETACHED_PROBE_S = 30.0
SENSE_WIRE_OHM = 0.1
OPEN_WIRE_SWING_V = 1.15
LOCK_IN_NOISE, LOCK_IN_SETTLES_S = 0.0002, 1.5


def count_16(raw: float) -> int:
    return min(max(round(raw), 0), wire.MISSING_16 - 1)


def count_32(raw: float) -> int:
    return min(max(round(raw), wire.MISSING_32 + 1), 2**31 - 1)


def _interpolated(rows: list[list[float]], frequency_hz: float) -> complex:
    """Straight over log frequency, and held beyond the ends."""
    above = bisect(rows, frequency_hz, key=lambda row: row[0])
    (low_hz, *low), (high_hz, *high) = rows[max(above - 1, 0)], rows[min(above, len(rows) - 1)]
    share = math.log(frequency_hz / low_hz) / math.log(high_hz / low_hz) if high_hz > low_hz else 0
    return complex(*low) * (1 - share) + complex(*high) * share


class FrontEnd:
    def __init__(self, config: Config, start: Start, plant: Plant, first_cell: int) -> None:
        """`config` is this one board's. The board at the string's foot has its current sensor."""
        self._config, self._plant, self._leads = config, plant, first_cell == 0
        self._first, self._count = first_cell, config.pack.cells * config.pack.parallel
        usual = config.pack.traits.emulator.channels
        self._channels = set(usual if start.channels is None else start.channels)
        self._gauss = random.Random(start.seed + 1 + first_cell).gauss
        self._relays = RelayMap(config.relays)
        cells = config.sensors.cell.channels(config.pack.cells)
        self._cells = [(c.gain_v, self._gauss(0, CELL_OFFSET_V) - c.offset_v) for c in cells]
        self._groups = config.sensors.group.channels(config.pack.groups)
        self._group_gains = [self._gauss(1, GROUP_GAIN_ERROR) for _ in self._groups]
        self._probe_offsets_c = [self._gauss(0, PROBE_OFFSET_C) for _ in range(start.probes)]
        self._phase = random.Random(start.seed + 3).uniform
        self._past_a: deque[tuple[float, float]] = deque()
        self._probes_c = [plant.battery.temperature_c] * start.probes
        self._excitation, self._start = (0.0, 0.0), start

    def advance(self, outputs: Command, dt_s: float) -> wire.RawSample:
        plant, channels, sensors = self._plant, self._channels, self._config.sensors
        cells_v = list(plant.battery.cells_v[self._first : self._first + self._count])
        current = self._current() if self._leads else None
        sample = wire.RawSample(current=current, temperatures=self._temperatures(dt_s))
        if "cells" in channels:
            sample.cells, sample.balancing = (
                self._cell_counts(cells_v.copy(), outputs.balancing),
                outputs.balancing,
            )
        if "groups" in channels:
            sample.groups = self._group_counts(cells_v)
        if "pack" in channels:
            pack_v = (
                self._blurred(sum(cells_v) / self._config.pack.parallel)
                + plant.conditions.pack_error_v
            )
            sample.pack = count_32(sensors.pack.raw(pack_v))
        if "load" in channels and self._leads:
            sample.load = count_32(sensors.load.raw(self._blurred(plant.load_v)))
        if "feedback" in channels and self._leads:
            sample.feedback = self._relays.bits[-1] << 4 | self._relays.bits[plant.closed]
        if "lock_in" in channels:
            sample.lock_in = self._lock_in(outputs.excitation_hz)
        if "inputs" in channels:
            sample.inputs = wire.Input.CHAIN | wire.Input.IGNITION * plant.conditions.ignition
            sample.balancing = int(bool(outputs.balancing) and plant.conditions.ignition)
        if "backup" in channels and plant.backup:
            sample.backup = count_32(sensors.backup.raw(self._blurred(plant.backup.voltage_v)))
        return sample

    def _blurred(self, voltage_v: float) -> float:
        return self._gauss(voltage_v * (1 + TOTAL_GAIN_ERROR), TOTAL_NOISE_V)

    def _current(self) -> int:
        now, capacity_ah = self._plant.conditions, self._config.pack.capacity_ah
        if "current" in now.unreadable:
            return wire.MISSING_32
        error_a = now.current_error_a + capacity_ah * self._gauss(CURRENT_OFFSET_C, CURRENT_NOISE_C)
        sensor = self._config.sensors.current
        past, time_s = self._past_a, self._plant.time_s
        past.append((time_s, self._plant.current_a))
        while len(past) > 1 and past[1][0] <= time_s - now.current_lag_s + 1e-9:
            past.popleft()
        seen_a = past[0][1] * (1 + now.ripple * math.cos(self._phase(0, math.tau)))
        raw = sensor.raw(seen_a * now.current_gain * (1 + CURRENT_GAIN_ERROR) + error_a)
        return count_16(raw) if sensor.kind == "acs712" else count_32(raw)

    def _cell_counts(self, cells_v: list[float], balancing: int) -> tuple[int, ...]:
        now = self._plant.conditions
        if "cells" in now.unreadable:
            return (wire.MISSING_16,) * len(cells_v)
        for index in range(min(balancing.bit_length(), len(cells_v))):
            if balancing >> index & 1:  # the bleed current runs in both of the cell's sense wires
                drop_v = SENSE_WIRE_OHM * cells_v[index] / self._config.balancing.resistor_ohm
                cells_v[index] -= 2 * drop_v
                for neighbour in {index - 1, index + 1} - {-1, len(cells_v)}:
                    cells_v[neighbour] += drop_v
        errors_v = [(int(number), error_v) for number, error_v in now.cell_error_v.items()]
        if now.open_wire:
            errors_v += [
                (now.open_wire, OPEN_WIRE_SWING_V),
                (now.open_wire + 1, -OPEN_WIRE_SWING_V),
            ]
        for number, error_v in errors_v:
            if 0 < number - self._first <= self._count:
                cells_v[number - self._first - 1] += error_v
        return tuple(
            count_16(self._gauss(voltage_v + offset_v, CELL_NOISE_V) / gain_v)
            for voltage_v, (gain_v, offset_v) in zip(cells_v, self._cells, strict=True)
        )

    def _group_counts(self, cells_v: list[float]) -> tuple[int, ...]:
        errors_v, first = self._plant.conditions.group_error_v, self._first // CELLS_PER_GROUP
        counts = []
        for index, sensor in enumerate(self._groups):
            group_v = sum(cells_v[index * CELLS_PER_GROUP : (index + 1) * CELLS_PER_GROUP])
            group_v *= self._group_gains[index]
            error_v = errors_v.get(str(first + index + 1), 0)
            counts.append(count_16(sensor.raw(self._blurred(group_v) + error_v)))
        return tuple(counts)

    def _temperatures(self, dt_s: float) -> tuple[int, ...]:
        sensor, now = self._config.sensors.temperature, self._plant.conditions
        if sensor.kind == "none":
            return ()
        counts = []
        for index, offset_c in enumerate(self._probe_offsets_c):
            fault, felt_c = now.probe_faults.get(str(index + 1)), self._plant.battery.temperature_c
            if fault == "detached":
                above_air_c = self._probes_c[index] - now.ambient_c
                felt_c = now.ambient_c + above_air_c * math.exp(-dt_s / DETACHED_PROBE_S)
            self._probes_c[index] = felt_c
            error_c = offset_c + now.probe_error_c.get(str(index + 1), 0.0)
            value_c = self._gauss(min(max(felt_c + error_c, -200.0), 500.0), PROBE_NOISE_C)
            if fault in ("open", "short"):  # near a rail, but with noise and not on it
                value_c = self._gauss(-45 if fault == "open" else 170, 2)
            counts.append(count_16(sensor.raw(value_c)))
        return tuple(counts)

    def _seen_ohm(self, frequency_hz: float) -> complex:
        start = self._start
        if start.spectrum_ohm:
            z_ohm = _interpolated(sorted(start.spectrum_ohm), frequency_hz)
        else:
            z_ohm = self._plant.battery.impedance_ohm(frequency_hz)
        lag = frequency_hz / (start.lock_in_corner_hz or math.inf)
        return z_ohm * start.lock_in_gain / complex(1, lag)

    def _lock_in(self, frequency_hz: float) -> wire.RawLockIn:
        if frequency_hz != self._excitation[0]:
            self._excitation = frequency_hz, self._plant.time_s
        rig = self._config.sensors.lock_in
        gain_v, zero = rig.line()
        voltage_v = 0j
        if frequency_hz:
            voltage_v = rig.current_a * self._seen_ohm(frequency_hz)
        settled = self._plant.time_s - self._excitation[1] >= LOCK_IN_SETTLES_S
        rms_v, phase = cmath.polar(voltage_v * (1 if settled else 0.8))
        output_v = 2 * math.sqrt(2) / math.pi * rig.square_wave * rms_v
        exact = (
            rms_v * self._gauss(1, LOCK_IN_NOISE) / gain_v,
            zero + output_v * math.cos(phase) * self._gauss(1, LOCK_IN_NOISE) / gain_v,
            zero - output_v * math.sin(phase) * self._gauss(1, LOCK_IN_NOISE) / gain_v,
        )
        clipped = any(count_16(raw) != round(raw) for raw in exact)
        flags = wire.LockInFlag.SETTLED * settled | wire.LockInFlag.CLIPPED * clipped
        amplitude, real, imaginary = map(count_16, exact)
        return wire.RawLockIn(round(1000 * frequency_hz), amplitude, real, imaginary, flags)
