"""How far the true potential may lie below the model's, which sets the limit's margin."""

import math

from bms_daemon.estimators.anode.correction import SLOWDOWN_SIGMA, slowdown_effect_v
from bms_daemon.estimators.anode.lookup import open_circuit
from bms_daemon.estimators.anode.model import Cell
from bms_daemon.estimators.anode.records import SHELLS, SLOWDOWN, SOC_GAP, SURFACE, Record
from bms_daemon.estimators.anode.uncertainty import MOST_CROWDING
from bms_daemon.estimators.kernel import kernel

_AGED = math.exp(SLOWDOWN_SIGMA)
_USUAL_V = 1.0  # per unit of SOC
_FULLEST = 0.995


@kernel
def _crowding(cell: Cell, negative: Record) -> tuple[float, float]:
    """How much fuller the surface may be, and how many times slower it would then react.

    Slower diffusion and lost graphite both crowd the surface, and the voltage hardly shows that
    until the potential collapses. A negative that has aged in one way may have in these too.
    """
    x = negative.lithium[SURFACE, 0]
    lead = x
    for i in range(SHELLS):
        lead -= cell.negative_material.shell_volume[i] * negative.lithium[i, 0]
    doubt = cell.design.crowding + cell.design.crowding_per_slowdown * cell.belief.error[SLOWDOWN]
    ahead = min(doubt, MOST_CROWDING) * max(lead, 0.0)
    crowded = min(x + ahead, _FULLEST)
    if not 0.5 < x < crowded:
        return ahead, 1.0
    return ahead, math.sqrt(x * (1 - x) / (crowded * (1 - crowded)))


@kernel
def sigma_v(cell: Cell, negative: Record) -> float:
    """The standard deviation of the potential of `negative`: the cell's own, or a forecast."""
    design, material, belief = cell.design, cell.negative_material, cell.belief
    x = negative.lithium[SURFACE, 0]
    room = max(1.0 - belief.soc, 0.0)
    # The SOC estimate reads the same rest curve, and so shares its error.
    misread_soc = design.offset_sigma_v / max(belief.effect_v[SOC_GAP], _USUAL_V)
    soc_sigma = max(math.sqrt(belief.covariance[SOC_GAP, SOC_GAP]), misread_soc)
    ahead, slower = _crowding(cell, negative)
    fuller = math.sqrt((min(2 * soc_sigma, room) * material.swing) ** 2 + ahead**2)
    from_soc_v = (
        open_circuit(design, material, x)[0]
        - open_circuit(design, material, min(x + fuller, max(x, 1.0)))[0]
    ) / 2
    if slower > 1:
        from_soc_v += math.log(slower) * slowdown_effect_v(design, negative, math.sqrt(slower)) / 2
    # The effect grows with the slowdown, so take its slope halfway to two standard deviations.
    slowdown_sigma = math.sqrt(belief.covariance[SLOWDOWN, SLOWDOWN])
    from_slowdown_v = slowdown_sigma * slowdown_effect_v(design, negative, math.exp(slowdown_sigma))
    # An error that comes and goes with the current cannot be told from ageing, and so hides it.
    hidden_v = min(
        design.hidden_sigma_v, SLOWDOWN_SIGMA * slowdown_effect_v(design, negative, _AGED)
    )
    return math.sqrt(design.model_sigma_v**2 + from_soc_v**2 + max(from_slowdown_v, hidden_v) ** 2)
