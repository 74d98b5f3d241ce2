"""A measured log in place of the plant. Outputs cannot act on it."""

import math
from collections.abc import Iterator

from bms_daemon.config.schema import Config
from bms_daemon.devices.own import wire
from bms_daemon.emulator.front_end import count_16, count_32
from bms_daemon.messages import Command, Sample


class Playback:
    """Resamples to the board's period. A row describes the interval that ends at its time."""

    def __init__(self, config: Config, rows: Iterator[Sample]) -> None:
        self._sensors, self._rows = config.sensors, rows
        self._cells = config.sensors.cell.channels(config.pack.cells)
        self._row = next(rows)
        self._time_s = self._row.time_s

    def advance(self, outputs: Command, dt_s: float) -> wire.RawSample | None:
        """None once the log has ended."""
        end_s, charge_as = self._time_s + dt_s, 0.0
        while True:
            reached_s = min(self._row.time_s, end_s)
            charge_as += _amps(self._row) * (reached_s - self._time_s)
            self._time_s = reached_s
            if self._row.time_s >= end_s - 1e-9:
                break
            if (row := next(self._rows, None)) is None:
                return None
            self._row = row
        return self._counts(self._row, charge_as / dt_s if dt_s else _amps(self._row))

    def _counts(self, row: Sample, current_a: float) -> wire.RawSample:
        sensors = self._sensors
        sample = wire.RawSample(
            current=wire.MISSING_32,
            cells=tuple(
                wire.MISSING_16 if math.isnan(voltage_v) else count_16(cell.raw(voltage_v))
                for cell, voltage_v in zip(self._cells, row.cells_v, strict=False)
            ),
            temperatures=tuple(
                wire.MISSING_16
                if math.isnan(value_c)
                else count_16(sensors.temperature.raw(value_c))
                for value_c in row.temperatures_c
            ),
        )
        if row.current_a is not None:
            sample.current = count_32(sensors.current.raw(current_a))
        if row.pack_v is not None:
            missing = math.isnan(row.pack_v)
            sample.pack = wire.MISSING_32 if missing else count_32(sensors.pack.raw(row.pack_v))
        return sample


def _amps(row: Sample) -> float:
    return row.current_a or 0.0
