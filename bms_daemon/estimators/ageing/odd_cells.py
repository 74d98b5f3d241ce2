"""Finds cells that depart from the median cell."""

import math
from collections.abc import Collection, Iterator, Sequence
from statistics import median

from bms_daemon.estimates import Estimates
from bms_daemon.estimators.ageing.rest import Rest
from bms_daemon.health import OddCell
from bms_daemon.settings.ageing import Ageing

FEWEST_CELLS, SURE_SIGMAS = 3, 3.0
RELEASE = 0.8
"""A cell that is odd stays so down to this share of the level, so that no warning flickers."""
LEAST_SLOPE_V, LIKE_START_V = 0.002, 0.01


def _median(values: Sequence[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return median(known) if len(known) >= FEWEST_CELLS else math.nan


def by_use(
    estimates: Estimates, settings: Ageing, before: Collection[OddCell]
) -> Iterator[OddCell]:
    eased = {(odd.cell, odd.quantity): RELEASE for odd in before}
    usual_ah = _median(estimates.cells_capacity_ah)
    capacities = zip(estimates.cells_capacity_ah, estimates.cells_capacity_sigma_ah, strict=True)
    for cell, (capacity_ah, sigma_ah) in enumerate(capacities, start=1):
        short = 1 - capacity_ah / usual_ah
        level = max(settings.odd_capacity, SURE_SIGMAS * sigma_ah / usual_ah)
        if short > level * eased.get((cell, "capacity"), 1):
            text = f"cell {cell} has {100 * short:.0f} % less capacity than the median"
            yield OddCell(cell, "capacity", text)
    usual = _median(estimates.cells_resistance_factor)
    for cell, factor in enumerate(estimates.cells_resistance_factor, start=1):
        if usual > 0 and factor / usual - 1 > settings.odd_resistance * eased.get(
            (cell, "resistance"), 1
        ):
            text = f"cell {cell} has {factor / usual:.1f} times the median resistance"
            yield OddCell(cell, "resistance", text)


def by_rest(rests: Sequence[Rest], settings: Ageing) -> list[OddCell]:
    """Odd in each of the last two rests: one alone may be a late effect of balancing."""
    if len(rests) < 2:
        return []
    before, now = (_steep(rest, settings.odd_slope) for rest in rests[-2:])
    return [
        OddCell(cell, "self_discharge", f"cell {cell} falls {ratio:.1f} times as fast at rest")
        for cell, ratio in now.items()
        if cell in before
    ]


def _steep(rest: Rest, share: float) -> dict[int, float]:
    """A cell that was charged higher than the others falls faster, and is excused."""
    usual, usual_v = _median(rest.slopes_v_per_decade), _median(rest.start_v)
    cells = enumerate(zip(rest.slopes_v_per_decade, rest.start_v, strict=True), start=1)
    return {
        cell: slope / usual
        for cell, (slope, start_v) in cells
        if slope - usual > max(share * usual, LEAST_SLOPE_V) and start_v <= usual_v + LIKE_START_V
    }
