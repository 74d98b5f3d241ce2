"""Boards of other kinds, with the same sensors and plant behind them as our own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace

from bms_daemon.common.parts import build
from bms_daemon.config.schema import Config
from bms_daemon.devices.bms.dialect import BOTH
from bms_daemon.devices.lines import ANSWER, CALL
from bms_daemon.devices.own import wire
from bms_daemon.devices.own.units import Units
from bms_daemon.emulator.board import Board, Hardware
from bms_daemon.emulator.speakers import SPEAKERS, State, Trip
from bms_daemon.messages import Command, Relay, Sample
from bms_daemon.settings.board import BoardSpec, Relays
from bms_daemon.settings.lines import Lines

RELEASE_S = 30.0
BALANCE_DELTA_V = 0.015


def as_wired(config: Config) -> Config:
    """A BMS's FETs are in the circuit whether or not the daemon may switch them."""
    if not config.device.has_fets:
        return config
    fets = Relays(wiring=config.relays.wiring, charge=1, discharge=2, precharge=0)
    return config.model_copy(update={"relays": fets})


class OtherBoard(ABC):
    """It has what the rig and the runner use of a `Board`."""

    def __init__(self, config: Config, hardware: Hardware) -> None:
        self._config, self._hardware, self._units = (
            config,
            hardware,
            Units(build(BoardSpec, config)),
        )
        self.period_s, self.elapsed_s = config.board.period_s, 0.0
        self.commands = self.identifies = 0
        # Nothing tells the charger and the load, so they keep to their own settings.
        self.outputs = Command(
            relays=BOTH,
            charge_voltage_v=config.pack.cells * config.charge.absorption_v,
            charge_limit_a=config.charge.max_current_a,
            discharge_limit_a=config.discharge.max_current_a,
        )
        self._sample = self._measure(0.0) or Sample(time_s=0.0, current_a=None)

    def advance(self) -> bytes | None:
        """What it sends unasked, or None when the hardware has no more."""
        if (sample := self._measure(self.period_s)) is None:
            return None
        self._sample = sample
        self.elapsed_s += self.period_s
        return self._on_sample()

    @abstractmethod
    def receive(self, data: bytes) -> bytes: ...

    @abstractmethod
    def reset(self, cause: wire.ResetCause) -> bytes: ...

    @abstractmethod
    def _on_sample(self) -> bytes: ...

    def _measure(self, dt_s: float) -> Sample | None:
        # A BMS stops bleeding while it measures.
        raw = self._hardware.advance(replace(self.outputs, balancing=0), dt_s)
        if raw is None:
            return None
        sample = self._units.sample(raw, self.elapsed_s + dt_s, None)
        cells = self._config.pack.cells
        if not sample.cells_v and sample.pack_v is not None:  # a lead-acid block, or a log
            sample.cells_v = (sample.pack_v / cells,) * cells
        return sample

    @property
    def _reported_a(self) -> float:
        """As in the emulator of our own board, the config describes the sensor truly."""
        current, current_a = self._config.sensors.current, self._sample.current_a
        if current_a is None:
            return math.nan
        return (current_a - current.offset_a) * (-1 if current.reverse else 1)

    @property
    def _pack_v(self) -> float:
        return sum(self._sample.cells_v) if self._sample.pack_v is None else self._sample.pack_v


class Bms(OtherBoard):
    """Answers when asked, balances, and protects at the config's default hard limits.

    In lockstep it holds back a second round of the same sample, and counts that as the answer.
    """

    def __init__(self, config: Config, hardware: Hardware, quirks: Collection[str] = ()) -> None:
        super().__init__(config, hardware)
        self._speaker = SPEAKERS[config.board.kind](quirks, config.board.address)
        self._tripped_s: dict[Trip, float] = {}
        self._beyond: set[Trip] = set()
        self.limits_a: tuple[float | None, float | None] = None, None
        """The charge and discharge limits that it states, if not its trips."""
        self._held: bytes | None = None
        self._served = config.board.lockstep
        self.locked = Relay.NONE
        """The FETs that the host has switched off."""
        self.writes = 0
        self.ignores_writes = False
        self._too_hot, self._was_hot = Relay.NONE, 0
        """For heat it turns its FETs off, and gives no reason."""

    def reset(self, cause: wire.ResetCause) -> bytes:
        self._tripped_s.clear()
        return b""

    def receive(self, data: bytes) -> bytes:
        self.identifies = 1
        return b"".join(map(self._answer, self._speaker.scanner.feed(data)))

    def let_go(self) -> None:
        self._held = None

    def _answer(self, request: bytes) -> bytes:
        reads = self._speaker.reads
        if self._config.board.lockstep and request == reads[0] and self._served:
            self._held, self.commands = request, self.commands + 1
            return b""
        self._served |= request == reads[-1]
        sample, fets, hard = self._sample, self.outputs.relays, self._config.hard_limits
        state = State(
            cells_mv=[round(1000 * _or_zero(cell_v)) for cell_v in sample.cells_v],
            pack_v=_or_zero(self._pack_v),
            current_a=_or_zero(self._reported_a),
            true_a=sample.current_a or 0.0,
            temperatures_c=[-40.0 if math.isnan(c) else c for c in sample.temperatures_c],
            fets=fets,
            locked=self.locked,
            trips=set(self._tripped_s),
            current_failed=sample.current_a is None,
            capacity_ah=self._config.pack.capacity_ah,
            cell_max_v=hard.cell_max_v,
            cell_min_v=hard.cell_min_v,
            charge_max_a=self.limits_a[0] or hard.charge_current_a,
            discharge_max_a=self.limits_a[1] or hard.discharge_current_a,
        )
        reply, locked = self._speaker.answer(request, state)
        if locked is not None and not self.ignores_writes:
            self.locked, self.writes = locked, self.writes + 1
            self._switch()
        return reply

    def _on_sample(self) -> bytes:
        self._protect()
        self._balance()
        held, self._held, self._served = self._held, None, False
        return self._answer(held) if held else b""

    def _protect(self) -> None:
        hard, sample, now_s = self._config.hard_limits, self._sample, self.elapsed_s
        current_a = sample.current_a or 0.0
        beyond = {
            Trip.HIGH: any(cell_v > hard.cell_max_v for cell_v in sample.cells_v),
            Trip.LOW: any(cell_v < hard.cell_min_v for cell_v in sample.cells_v),
            Trip.COLD: any(probe_c < hard.charge_min_c for probe_c in sample.temperatures_c),
            Trip.CHARGE_CURRENT: current_a > hard.charge_current_a,
            Trip.DISCHARGE_CURRENT: -current_a > hard.discharge_current_a,
        }
        lasting = {trip: s for trip, s in self._tripped_s.items() if now_s - s < RELEASE_S}
        before, self._beyond = self._beyond, {trip for trip, holds in beyond.items() if holds}
        twice = before & self._beyond
        self._tripped_s = lasting | dict.fromkeys(twice, now_s)
        hottest_c = max(sample.temperatures_c, default=math.nan)
        hot = Relay.CHARGE * (hottest_c > hard.charge_max_c) | BOTH * (hottest_c > hard.max_c)
        self._too_hot, self._was_hot = Relay(hot & self._was_hot), hot
        self._switch()

    def _switch(self) -> None:
        off = self.locked | self._too_hot
        for trip in self._tripped_s:
            off |= Relay.DISCHARGE if trip in (Trip.LOW, Trip.DISCHARGE_CURRENT) else Relay.CHARGE
        self.outputs = replace(self.outputs, relays=BOTH & ~off)

    def _balance(self) -> None:
        cells_v = self._sample.cells_v
        from_v = max(self._config.balancing.from_v, min(cells_v, default=0) + BALANCE_DELTA_V)
        bled = sum(1 << n for n, cell_v in enumerate(cells_v) if cell_v > from_v)
        self.outputs = replace(self.outputs, balancing=bled)


class Sketch(OtherBoard):
    """Prints the columns that the config names, and 0 in the others."""

    def __init__(self, config: Config, layout: Lines, hardware: Hardware) -> None:
        super().__init__(config, hardware)
        self._layout, self._booted_s = layout, 0.0

    def reset(self, cause: wire.ResetCause) -> bytes:
        self._booted_s = self.elapsed_s
        return b"\xf0\xfe\r\nstarting\r\n"

    def receive(self, data: bytes) -> bytes:
        self.identifies += data.count(CALL)
        self.commands += data.count(ANSWER)
        return b""

    def _on_sample(self) -> bytes:
        layout, sample = self._layout, self._sample
        values = {
            "time_s": [self.elapsed_s - self._booted_s],
            "current_a": [self._reported_a],
            "pack_v": [self._pack_v],
            "cells_v": sample.cells_v,
            "temperatures_c": sample.temperatures_c * 32,  # the probes in turn, for any count
        }
        fields = ["0"] * layout.width
        for name, place in layout.quantities.items():
            for column, value in zip(place.columns, values[name], strict=False):
                fields[column - 1] = f"{(value - place.offset) / place.scale:.3f}"
        return ",".join(fields * layout.readings).encode() + b"\r\n"


def board_for(
    config: Config, hardware: Hardware, clock_ms: int = 0, quirks: Collection[str] = ()
) -> Board | OtherBoard:
    if config.lines:
        return Sketch(config, config.lines, hardware)
    if config.device.has_fets:
        return Bms(config, hardware, quirks)
    return Board(config, hardware, clock_ms)


def _or_zero(value: float) -> float:
    """These protocols cannot say that a reading failed."""
    return 0.0 if math.isnan(value) else value
