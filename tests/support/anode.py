"""Runs the anode observer over a log of one cell."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.electrochemistry import Trust
from bms_daemon.cells.expression import Table
from bms_daemon.cells.generic import generic_electrochemistry
from bms_daemon.estimators.anode import AnodeGuard, AnodeObserver
from bms_daemon.settings.anode import Anode


class Log(NamedTuple):
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    anode_v: np.ndarray | None = None


class Observed(NamedTuple):
    potential_v: np.ndarray
    sigma_v: np.ndarray
    limit_a: np.ndarray
    model_v: np.ndarray
    slowdown: np.ndarray


def read_log(path):
    columns = np.loadtxt(path, delimiter=",", skiprows=1).T
    return Log(*columns) if len(columns) > 3 else Log(*columns, np.full(columns.shape[1], 25.0))


def observe(model, log, start_soc, soc_sigma=0.002, **settings):
    """The voltage gets 0.5 mV of noise, and the SOC estimate is a plain count."""
    capacity_ah = model.capacity_ah
    observer = AnodeObserver(model, Anode(**settings), 1, capacity_ah, 2 * capacity_ah)
    dt_s = np.diff(log.time_s, prepend=log.time_s[0])
    mean_a = (log.current_a + np.roll(log.current_a, 1)) / 2
    socs = start_soc + np.cumsum(mean_a * dt_s)[:, None] / 3600 / capacity_ah
    noisy_v = np.random.default_rng(0).normal(log.voltage_v, 5e-4)[:, None]
    sigma, rows = np.array([soc_sigma]), []
    for frame in zip(dt_s, mean_a, log.current_a, noisy_v, log.temperature_c, socs, strict=True):
        (potential_v,), (sigma_v,), limit_a = observer.step(*frame, sigma)
        rows.append((potential_v, sigma_v, limit_a, observer.model_v[0], observer.slowdown[0]))
    return Observed(*np.transpose(rows))


class Twin:
    """An observer of one cell that sees no voltage unless given one, so it can play the cell."""

    def __init__(self, model, soc, temperature_c=25.0, soc_sigma=0.01, max_c=2.0, **settings):
        self.capacity_ah = model.capacity_ah
        self.soc, self.soc_sigma, self.temperature_c = soc, soc_sigma, temperature_c
        self.observer = AnodeObserver(
            model, Anode(**settings), 1, self.capacity_ah, max_c * self.capacity_ah
        )
        self.step(0.0, 0.0)

    def step(self, rate_c, dt_s=1.0, voltage_v=np.nan):
        self.soc += rate_c * dt_s / 3600
        current_a = rate_c * self.capacity_ah
        soc, sigma = np.array([self.soc]), np.array([self.soc_sigma])
        (self.potential_v,), (self.sigma_v,), limit_a = self.observer.step(
            dt_s, current_a, current_a, np.array([voltage_v]), self.temperature_c, soc, sigma
        )
        self.limit_c, self.voltage_v = limit_a / self.capacity_ah, self.observer.model_v[0]
        return self

    def run(self, rate_c, duration_s, dt_s=1.0):
        for _ in range(round(duration_s / dt_s)):
            self.step(rate_c, dt_s)
        return self

    @property
    def electrodes(self):
        return self.observer._electrodes[0]

    @property
    def spinel(self):
        return self.observer._spinels[0]

    @property
    def lithium_as_m2(self):
        """In the negative's particles and in the positive's."""
        materials = self.observer._materials
        shares = materials["shell_volume"], materials["sites_as_m2"]
        return np.einsum("eik,ei,ek->e", self.electrodes["lithium"], *shares)

    @property
    def salt_m(self):
        return np.sum(self.electrodes["salt"] * self.observer._materials["pores_m"])


class Guarded:
    """A guard of one cell of 1 Ah, whose SOC estimate is a plain count."""

    def __init__(self, models, soc, temperature_c=25.0):
        self.guard = AnodeGuard(models, Anode(), 1, 1.0, 2.0)
        self.soc, self.temperature_c = soc, temperature_c
        self.step(0.0, 0.0)

    def step(self, rate_c, dt_s, voltage_v=np.nan):
        self.soc += rate_c * dt_s / 3600
        cell = np.array([voltage_v]), self.temperature_c, np.array([self.soc]), np.array([0.01])
        self.verdict = self.guard.step(dt_s, rate_c, rate_c, *cell)
        return self.verdict


def fitted(chemistry):
    """A generic cell, trusted as if its figures had been checked against the cell's own logs."""
    return replace(generic_electrochemistry(chemistry), trust=Trust.CHECKED)


def slowed(model, factor):
    rate = model.negative.reaction_mol_m2_s / factor
    return replace(model, negative=replace(model.negative, reaction_mol_m2_s=rate))


def crowded(model, factor):
    """Lithium diffuses this many times slower in the anode's particles."""
    diffusivity = _tabulated(lambda x: model.negative.diffusivity_m2_s(x) / factor)
    return replace(model, negative=replace(model.negative, diffusivity_m2_s=diffusivity))


def on_charge_branch(model):
    ocp_v = _tabulated(lambda x: model.negative.ocp_v(x) - 0.013)
    return replace(model, negative=replace(model.negative, ocp_v=ocp_v))


def _tabulated(curve):
    x = np.linspace(0.001, 0.999, 500)
    return Table(tuple(zip(x.tolist(), curve(x).tolist(), strict=True)))
