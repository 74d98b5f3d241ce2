"""Each method's figure for the capacity that is left, and the one figure from all of them."""

import math
from collections.abc import Sequence

from bms_daemon.estimates import Estimates
from bms_daemon.estimators.ageing.rest import Rest
from bms_daemon.estimators.ageing.slope import mismatch
from bms_daemon.health import Source
from bms_daemon.settings.ageing import RelaxationLine

STATED_SIGMA, OTHER_CELL_SHARE, SIGMA_PER_CYCLE = 0.02, 0.5, 1e-4
"""Assumed: the doubt in `initial_soh`, in a law from other cells, and that a full cycle adds."""


def counted(estimates: Estimates, rated_ah: float) -> Source | None:
    """Only when every cell is known: an unknown one may be the weakest."""
    cells_ah = estimates.cells_capacity_ah
    if not cells_ah or math.isnan(sum(cells_ah)):
        return None
    least_ah, sigma_ah = min(zip(cells_ah, estimates.cells_capacity_sigma_ah, strict=True))
    return Source("counted", least_ah / rated_ah, sigma_ah / rated_ah)


def from_rest(rest: Rest, lines: Sequence[RelaxationLine], cycles: float) -> Source | str:
    """By the steepest cell, `cycles` ago; or the condition that no line covers."""
    slope, start_v = max(zip(rest.slopes_v_per_decade, rest.start_v, strict=True))
    reasons = []
    for line in sorted(lines, key=lambda line: abs(line.temperature_c - rest.temperature_c)):
        reasons.append(mismatch(line, rest.temperature_c, rest.charge_rate_c, start_v, slope))
        if not reasons[-1]:
            sigma = math.hypot(line.error, SIGMA_PER_CYCLE * cycles)
            return Source("relaxation", 1 - line.intercept - line.gain * slope, sigma)
    return reasons[0]


def from_storage(initial_soh: float, loss: float, law_error: float, cycles: float) -> Source:
    sigma = math.hypot(STATED_SIGMA, law_error, OTHER_CELL_SHARE * loss, SIGMA_PER_CYCLE * cycles)
    return Source("storage", initial_soh - loss, sigma)


def combined(sources: Sequence[Source]) -> tuple[float, float]:
    """Weighted by 1/σ². Where the sources disagree, σ grows by the root of their reduced χ²."""
    weighted = [(max(source.sigma, 1e-4) ** -2, source.soh) for source in sources]
    total = sum(weight for weight, _ in weighted)
    mean = sum(weight * soh for weight, soh in weighted) / total
    chi2 = sum(weight * (soh - mean) ** 2 for weight, soh in weighted) / max(len(sources) - 1, 1)
    return mean, math.sqrt(max(chi2, 1.0) / total)
