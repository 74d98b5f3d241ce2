"""Measures the rig's gain and phase on a known resistor."""

import cmath
import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence

from bms_daemon.common.parts import build
from bms_daemon.common.textfile import toml_lines
from bms_daemon.config.schema import Config
from bms_daemon.devices import driver_for
from bms_daemon.errors import InputError
from bms_daemon.estimators.impedance.published import impedance_from_lock_in
from bms_daemon.estimators.impedance.sweep import answers, patience_s
from bms_daemon.link.counters import LinkCounters
from bms_daemon.link.port import Port
from bms_daemon.messages import Command, LockIn, Sample
from bms_daemon.settings.board import BoardSpec
from bms_daemon.settings.impedance import Correction

READINGS = 5
BOOT_S = 10.0
MOST_GAIN, MOST_SCATTER = 2.0, 0.02
"""Beyond these, something is wrong that a correction would only hide."""


class Bench:
    """A board with every output off but the excitation."""

    def __init__(self, config: Config) -> None:
        self._path, self._silence_s = config.board.ports[0], BOOT_S + config.board.timeout_s
        self._period_s = config.board.period_s
        self._port = Port(self._path, config.board.baud)
        self._driver = driver_for(build(BoardSpec, config), LinkCounters())
        self._port.open()
        self._driver.connected()

    def close(self) -> None:
        """If this command is lost, the board's deadline acts."""
        self._driver.send(Command())
        self._port.write(self._driver.take_output())
        self._port.close()

    def read(self, frequency_hz: float) -> list[LockIn]:
        readings, first_s, cause = [], math.inf, ""
        for sample in self._samples(Command(excitation_hz=frequency_hz)):
            reading, first_s = sample.lock_in, min(first_s, sample.time_s)
            if reading and answers(reading, frequency_hz):
                readings.append(reading)
                if len(readings) == READINGS:
                    break
            elif reading and reading.amplitude_v:
                cause = f"the board's nearest frequency is {reading.frequency_hz:g} Hz"
            elif sample.board_faults:
                cause = f"{sample.board_fault_text}; leave the battery on the voltage input"
            if sample.time_s - first_s > patience_s(frequency_hz) + READINGS * self._period_s:
                cause = cause or "the board has no lock-in, or its input is clipped or dead"
                raise InputError(f"no reading at {frequency_hz:g} Hz: {cause}")
        return readings

    def _samples(self, command: Command) -> Iterator[Sample]:
        port, driver, heard_s = self._port, self._driver, time.monotonic()
        while time.monotonic() - heard_s < self._silence_s:
            port.write(driver.take_output())
            if not (data := port.read(1.0)):
                driver.prompt()
            if samples := driver.feed(data, time.monotonic()):
                driver.send(command)
                yield from samples
                heard_s = time.monotonic()
        raise InputError(f"no board that fits the config answers on {self._path}")


def calibrate(config: Config, resistor_ohm: float, tell: Callable[[str], None]) -> list[Correction]:
    corrections = []
    with contextlib.closing(Bench(config)) as bench:
        for frequency_hz in config.impedance.frequencies_hz:
            tell(f"Measuring at {frequency_hz:g} Hz")
            corrections.append(_correction(config, bench.read(frequency_hz), resistor_ohm))
    return corrections


def _correction(config: Config, readings: list[LockIn], resistor_ohm: float) -> Correction:
    rig, frequency_hz = config.sensors.lock_in, readings[0].frequency_hz
    amplitudes_ohm = [r.amplitude_v / rig.current_a for r in readings if r.amplitude_v]
    phased_ohm = [
        impedance_from_lock_in(r.real_v, r.imaginary_v, rig.current_a, rig.square_wave)
        for r in readings
        if r.real_v is not None and r.imaginary_v is not None
    ]
    amplitude, lock_in = (
        _factor(values_ohm, resistor_ohm, frequency_hz) if values_ohm else None
        for values_ohm in (amplitudes_ohm, phased_ohm)
    )
    return Correction(
        frequency_hz=frequency_hz,
        amplitude_gain=round(abs(amplitude or 1.0), 4),
        lock_in_gain=round(abs(lock_in), 4) if lock_in else None,
        phase_deg=round(math.degrees(cmath.phase(lock_in or 1)), 2),
    )


def _factor(values_ohm: Sequence[complex], resistor_ohm: float, frequency_hz: float) -> complex:
    mean_ohm = sum(values_ohm) / len(values_ohm)
    if not resistor_ohm / MOST_GAIN <= abs(mean_ohm) <= resistor_ohm * MOST_GAIN:
        raise InputError(
            f"at {frequency_hz:g} Hz the {resistor_ohm:g} Ω resistor reads {abs(mean_ohm):.3g} Ω;"
            " check its value, its leads and [sensors.lock_in]"
        )
    scatter = math.sqrt(statistics.fmean(abs(z / mean_ohm - 1) ** 2 for z in values_ohm))
    if scatter > MOST_SCATTER:
        raise InputError(f"at {frequency_hz:g} Hz the readings scatter by {scatter:.0%}")
    return resistor_ohm / mean_ohm


def config_text(corrections: list[Correction], resistor_ohm: float) -> str:
    lines = ["", f"# Measured on {resistor_ohm:g} ohm. These replace any earlier calibration."]
    for correction in corrections:
        unused = set() if correction.lock_in_gain else {"lock_in_gain", "phase_deg"}
        lines += [
            "[[impedance.calibration]]",
            *toml_lines(correction.model_dump(exclude=unused)),
            "",
        ]
    return "\n".join(lines)
