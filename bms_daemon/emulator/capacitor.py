"""An emulated module of lithium-ion capacitors, and the lead-acid backup beside it."""

import math
import random
from collections.abc import Sequence

from bms_daemon.config.load import make_config
from bms_daemon.config.schema import Config
from bms_daemon.emulator.battery import CircuitBattery
from bms_daemon.emulator.flow import Source, Ways, flow_a
from bms_daemon.emulator.scenario import Start, Step
from bms_daemon.messages import Command, Relay

EMPTY_V, FULL_V = 2.2, 3.8
OHM_FARADS = 2.4
SELF_DISCHARGE_S = 300 * 86400.0
BACKUP_AH = 20.0


class CapacitorBattery:
    """Ideal capacitors with a series resistance, in one branch or two joined at their ends."""

    def __init__(self, config: Config, start: Start) -> None:
        pack, scatter = config.pack, random.Random(start.seed)
        self._length = pack.cells
        nominal_f = 3600 * pack.capacity_ah / (FULL_V - EMPTY_V) / pack.parallel
        numbers = [str(number) for number in range(1, pack.cells * pack.parallel + 1)]
        string_ohm = OHM_FARADS / nominal_f * start.string_resistance_factor.get("1", 1)
        self.farads = [
            nominal_f * start.capacity_factor.get(n, 1) * scatter.gauss(1.05, 0.01) for n in numbers
        ]
        self.ohms = [
            string_ohm * start.resistance_factor.get(n, 1) * scatter.gauss(1, 0.05) for n in numbers
        ]
        self.rest_v = [
            EMPTY_V + (FULL_V - EMPTY_V) * (start.soc + start.soc_offset.get(n, 0)) for n in numbers
        ]
        self._leaks_per_s = [scatter.uniform(0.5, 1.5) / SELF_DISCHARGE_S for _ in numbers]
        self._branch_ohms = self._by_branch(self.ohms)
        self._branch_per_f = self._by_branch([1 / c for c in self.farads])
        self.resistance_ohm = 1 / sum(1 / ohm for ohm in self._step_ohms(config.board.period_s))
        self.cells_v = list(self.rest_v)
        self.temperature_c = 25.0

    @property
    def soc(self) -> float:
        return (sum(self.rest_v) / len(self.rest_v) - EMPTY_V) / (FULL_V - EMPTY_V)

    def step(
        self, current_a: float, bleed_a: Sequence[float], ambient_c: float, dt_s: float
    ) -> None:
        branches = list(zip(self._by_branch(self.rest_v), self._step_ohms(dt_s), strict=True))
        siemens = sum(1 / ohm for _, ohm in branches)
        terminal_v = (current_a + sum(v / ohm for v, ohm in branches)) / siemens
        branches_a = [(terminal_v - v) / ohm for v, ohm in branches]
        for n, bled_a in enumerate(bleed_a):
            cell_a, rest_v = branches_a[n // self._length] - bled_a, self.rest_v[n]
            rest_v += (cell_a / self.farads[n] - rest_v * self._leaks_per_s[n]) * dt_s
            self.rest_v[n], self.cells_v[n] = rest_v, rest_v + cell_a * self.ohms[n]
        self.temperature_c += (ambient_c - self.temperature_c) * -math.expm1(-dt_s / 600)

    def impedance_ohm(self, frequency_hz: float) -> complex:
        s = 2j * math.pi * frequency_hz
        branches = zip(self._branch_ohms, self._branch_per_f, strict=True)
        return 1 / sum(1 / (ohm + per_f / s) for ohm, per_f in branches)

    def _step_ohms(self, dt_s: float) -> list[float]:
        """Each branch's rise in voltage over a step, for each amp."""
        branches = zip(self._branch_ohms, self._branch_per_f, strict=True)
        return [ohm + dt_s * per_f for ohm, per_f in branches]

    def _by_branch(self, values: list[float]) -> list[float]:
        return [sum(values[i : i + self._length]) for i in range(0, len(values), self._length)]


class Backup:
    def __init__(self, config: Config) -> None:
        pack = {"chemistry": config.pack.traits.backup, "cells": 1, "capacity_ah": BACKUP_AH}
        cell = make_config({"pack": pack, "board": {"port": "none"}})
        self.cell, self._cells = CircuitBattery(cell, Start(soc=0.8)), config.backup.cells
        self.current_a = 0.0
        self.worst_join_v = 0.0
        """The largest difference across which the two stores have been joined."""

    @property
    def voltage_v(self) -> float:
        return self._cells * self.cell.cells_v[0]

    def step(self, now: Step, limits: Command, closed: Relay, other: Source, dt_s: float) -> float:
        """Gives the current that it adds to the capacitor's while the two are joined."""
        own = Source(self.voltage_v, self.current_a, self._cells * self.cell.resistance_ohm)
        pairs = Relay.BACKUP | Relay.DISCHARGE, Relay.BACKUP_CHARGE | Relay.CHARGE
        shared_a = 0.0
        if any(pair in closed for pair in pairs):
            self.worst_join_v = max(self.worst_join_v, abs(own.voltage_v - other.voltage_v))
            shared_a = (own.voltage_v - other.voltage_v) / (
                own.resistance_ohm + other.resistance_ohm
            )
            self.current_a = -shared_a
        else:
            charging, giving = Relay.BACKUP_CHARGE in closed, Relay.BACKUP in closed
            self.current_a = flow_a(now, limits, own, Ways(charging, giving))
        self.cell.step(self.current_a, [0.0], now.ambient_c, dt_s)
        return shared_a
