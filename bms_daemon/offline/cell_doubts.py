"""What a fit's logs did not determine: as numbers for the SOC filter, and in words for the user."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bms_daemon.cells.cell import SHIFT_KNOTS, Cell, Uncertainty
from bms_daemon.estimators.soc.bands import describe_bands
from bms_daemon.estimators.soc.prior import uncertainty_of
from bms_daemon.estimators.soc.tuning import TUNING
from bms_daemon.offline.cell_model_fit import (
    THERMAL_SPAN_C,
    shows_both_branches,
    temperature_span_c,
)
from bms_daemon.offline.cell_rows import CellTest
from bms_daemon.offline.cell_scale import Scale

USE_SHIFT, USE_LEVEL_V, USE_HYSTERESIS, USE_RESISTANCE = 0.006, 0.003, 0.15, 0.25
"""What is left where ordinary use has been: it does not part the curve cleanly from the drop."""
ONE_WAY_DROP, ONE_WAY_H = 0.25, 0.04
"""Logs that run one way pass some of their drop to the curve: this share, and SOC for each C."""
OTHER_DAYS, UNSEEN_ERROR = 1.5, 3.0
"""The model's error on other days, and where no log has been, over that on the logs."""
WELL_KNOWN, LIVELY_C = 0.04, 0.02


def with_uncertainty(cell: Cell, tests: Sequence[CellTest], scale: Scale | None) -> Cell:
    """Without a scale, a reference or a slow test has given the SOC."""
    least, most = _seen(tests)
    both = shows_both_branches(tests)
    if scale is None:
        stated = uncertainty_of(cell)
        beyond = np.maximum(least - np.array(SHIFT_KNOTS), np.array(SHIFT_KNOTS) - most)
        unseen = np.hypot(stated.shift, np.clip(beyond / 4, 0, TUNING.make_shift))
        hysteresis = stated.hysteresis if both else TUNING.make_hysteresis
        stated = replace(stated, shift=tuple(unseen.tolist()), hysteresis=hysteresis)
        return replace(cell, uncertainty=replace(stated, seen=(least, most)))
    hours = sum(np.ptp(test.time_s) for test in tests) / 3600
    net_c = float(abs(sum(test.soc[-1] - test.soc[0] for test in tests)) / hours)
    shift = math.hypot(USE_SHIFT, ONE_WAY_H * net_c)
    uncertainty = Uncertainty(
        capacity=TUNING.lab_capacity,
        resistance=USE_RESISTANCE,
        hysteresis=USE_HYSTERESIS if both else TUNING.make_hysteresis,
        level_v=min(math.hypot(USE_LEVEL_V, ONE_WAY_DROP * net_c * cell.resistance_ohm_ah), 0.1),
        shift=tuple(np.hypot(shift, scale.shift_error).clip(max=0.3).tolist()),
        seen=(least, most),
        ends=(min(scale.empty_error, 0.5), min(scale.full_error, 0.5)),
    )
    dynamics = cell.dynamics
    factors = (
        factor if least - 0.05 < soc < most + 0.05 else max(factor, UNSEEN_ERROR)
        for soc, factor in zip(dynamics.soc, dynamics.error_factor, strict=True)
    )
    errors_v = tuple(OTHER_DAYS * error_v for error_v in dynamics.error_v)
    dynamics = replace(dynamics, error_v=errors_v, error_factor=tuple(factors))
    return replace(cell, uncertainty=uncertainty, dynamics=dynamics)


def capacity_error(cell: Cell) -> float:
    """As a share, for the cell that was fitted."""
    return math.hypot(*uncertainty_of(cell).ends)


def report(cell: Cell, tests: Sequence[CellTest], errors_v: Sequence[float]) -> list[str]:
    error, worst_v = capacity_error(cell), dict.fromkeys((test.name for test in tests), 0.0)
    for test, error_v in zip(tests, errors_v, strict=True):
        worst_v[test.name] = max(worst_v[test.name], error_v)
    return [
        f"Capacity: {cell.capacity_ah:.4g} Ah" + (f" ± {100 * error:.1f} %" if error else ""),
        "The logs cover {:.0%} to {:.0%} SOC".format(*_seen(tests)),
        f"Correction bands: {describe_bands(cell)}",
        *(f"Fit error on {name}: {1000 * error_v:.1f} mV" for name, error_v in worst_v.items()),
        *(f"Not determined: {gap}" for gap in gaps(cell, tests)),
    ]


def gaps(cell: Cell, tests: Sequence[CellTest]) -> Iterator[str]:
    """Each with the use that would determine it."""
    (least, most), (empty_error, full_error) = _seen(tests), uncertainty_of(cell).ends
    low_v = np.interp(0.04, cell.soc, cell.discharge_ocv_v)
    if least > 0.1 or empty_error > WELL_KNOWN:
        what = "the capacity, and " * (empty_error > WELL_KNOWN)
        low_v = min(low_v, np.interp(least, cell.soc, cell.discharge_ocv_v) - 0.05)
        yield f"{what}the curve below {least:.0%}. Discharge once to {low_v:.2f} V a cell."
    if most < 0.95 or (most < 0.99 and full_error > WELL_KNOWN / 2):
        yield f"the curve above {most:.0%}. Charge once until the current tails off."
    if not shows_both_branches(tests):
        yield "the hysteresis. Log both a charge and a discharge of 30 % or more."
    dynamic = [test for test in tests if not test.is_slow(cell.capacity_ah)]
    if not any(np.ptp(test.current_a) > LIVELY_C * cell.capacity_ah for test in dynamic):
        yield "the resistances. Log a load that changes."
    if temperature_span_c(tests) < THERMAL_SPAN_C:
        yield f"the effect of temperature. Add a log that is {THERMAL_SPAN_C} °C colder or warmer."


def _seen(tests: Sequence[CellTest]) -> tuple[float, float]:
    soc = np.concatenate([test.soc[test.is_used] for test in tests]).clip(0, 1)
    return float(soc.min()), float(soc.max())
