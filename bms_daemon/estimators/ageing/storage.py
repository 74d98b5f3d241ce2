"""Capacity lost to time alone, after the Railway Technical Research Institute's running integral.

At one condition L = K t^z, with K = exp(a − b/T). Under changing conditions L^(1/z) grows by
K^(1/z) dt, which for z = 1/2 is the published L² = ∫ K² dt.
"""

import math
from collections.abc import Iterator

import numpy as np

from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.settings.ageing import StorageLaw

ZERO_C_K, REFERENCE_K = 273.15, 298.15
EXPONENTS = (0.2, 1.2)
MARGIN_C, MARGIN_SOC = 2.0, 0.05
"""How far beyond the tested conditions still counts as within them."""


def rates(law: StorageLaw, temperature_c: Floats, soc: Floats) -> tuple[Floats, Floats]:
    """K, in loss per day^z, and z."""
    a, b_k, exponent = (np.interp(soc, law.soc, v) for v in (law.a, law.b_k, law.exponent))
    kelvin = temperature_c + ZERO_C_K
    exponent += law.exponent_k * (1 / kelvin - 1 / REFERENCE_K)
    return np.exp(a - b_k / kelvin), exponent.clip(*EXPONENTS)


@kernel
def integrate(loss: float, k: Floats, z: Floats, days: Floats) -> Floats:
    """The loss after each of these spans of days, up to 1."""
    losses = np.empty(len(days))
    for i in range(len(days)):
        aged = math.pow(loss, 1 / z[i]) + math.pow(k[i], 1 / z[i]) * days[i]
        loss = losses[i] = min(math.pow(aged, z[i]), 1.0) if days[i] > 0 else loss
    return losses


def days_between(loss: float, later_loss: float, k: Floats, z: Floats, shares: Floats) -> float:
    """With time shared finely among conditions, so that dL/dt = Σ share z K^(1/z) L^(1 − 1/z)."""
    edges = np.linspace(loss, later_loss, 401)
    weights, powers = shares * z * k ** (1 / z), 1 - 1 / z
    speeds = np.array([weights @ middle**powers for middle in (edges[1:] + edges[:-1]) / 2])
    return float(np.sum(np.diff(edges) / speeds.clip(1e-300)))


def untested(law: StorageLaw, temperature_c: Floats, soc: Floats) -> tuple[Floats, Floats]:
    """1 where the temperature, and where the SOC, lies outside what the law was fitted on."""
    coldest_c, hottest_c = min(law.temperature_c) - MARGIN_C, max(law.temperature_c) + MARGIN_C
    return (
        ((temperature_c < coldest_c) | (temperature_c > hottest_c)).astype(float),
        ((soc < law.soc[0] - MARGIN_SOC) | (soc > law.soc[-1] + MARGIN_SOC)).astype(float),
    )


def untested_notes(law: StorageLaw, by_heat_days: float, by_soc_days: float) -> Iterator[str]:
    for days, span in (
        (by_heat_days, f"{min(law.temperature_c):g} to {max(law.temperature_c):g} °C"),
        (by_soc_days, f"{100 * law.soc[0]:g} to {100 * law.soc[-1]:g} % SOC"),
    ):
        if days > 0:
            yield f"{days:.4g} days lie outside the storage law's tested {span}"
