"""The model by itself, with no measured voltage: what a fit and its report need."""

from typing import NamedTuple

import numpy as np

from bms_daemon.cells.electrochemistry import Electrochemistry
from bms_daemon.estimators.anode.correction import mean_surface
from bms_daemon.estimators.anode.limit import allowed_a_m2
from bms_daemon.estimators.anode.model import Cell, advance, rest_at, set_temperature, terminal_v
from bms_daemon.estimators.anode.parameters import discretise
from bms_daemon.estimators.anode.records import BELIEF, ELECTRODE, SPINEL, Records
from bms_daemon.estimators.kernel import Floats, kernel
from bms_daemon.settings.anode import Anode

_SOC_STEP = 0.005
_LEAST_C = 0.02
# A step may take this long at 1C, and longer at a lower rate.
_STEP_AT_1C_S, _LONGEST_STEP_S = 30.0, 120.0


class Drive(NamedTuple):
    """Rows of a test that starts from rest. Each stands for the `dt_s` that ends at it."""

    dt_s: Floats
    mean_c: Floats
    end_c: Floats
    temperature_c: Floats


class Response(NamedTuple):
    voltage_v: Floats
    anode_v: Floats
    cathode_surface: Floats
    """The mean stoichiometry at the surface of the positive's particles."""


class Simulation:
    def __init__(self, model: Electrochemistry, margin_v: float = 0.0, max_c: float = 1.0) -> None:
        designs, materials = discretise(model, Anode(), 1.0, max_c)
        designs["margin_v"] = margin_v
        for doubt in "fall_error", "offset_sigma_v", "model_sigma_v", "hidden_sigma_v", "crowding":
            designs[doubt] = 0.0
        states = *np.zeros(2, ELECTRODE), *np.zeros(1, SPINEL), *np.zeros(1, BELIEF)
        self._cell = Cell(*designs, *materials, *states)

    def run(self, start_soc: float, drive: Drive) -> Response:
        out = np.empty((3, len(drive.dt_s)))
        _run(self._cell, float(start_soc), *drive, out)
        return Response(*out)

    def fastest_charge(self, start_soc: float, end_soc: float, temperature_c: float) -> Drive:
        """The charge that holds the anode at its margin, in equal steps of SOC."""
        rate_c = np.empty(round((end_soc - start_soc) / _SOC_STEP))
        _hold(self._cell, np.zeros(2, ELECTRODE), float(start_soc), float(temperature_c), rate_c)
        temperatures_c = np.full(len(rate_c), float(temperature_c))
        return Drive(3600 * _SOC_STEP / rate_c, rate_c, rate_c, temperatures_c)


@kernel
def _pass(cell: Cell, rate_c: float, dt_s: float) -> None:
    max_step_s = min(_STEP_AT_1C_S / max(abs(rate_c), _LEAST_C), _LONGEST_STEP_S)
    advance(cell, rate_c / cell.design.area_m2, dt_s, max_step_s)


@kernel
def _run(
    cell: Cell,
    start_soc: float,
    dt_s: Floats,
    mean_c: Floats,
    end_c: Floats,
    temperature_c: Floats,
    out: Floats,
) -> None:
    rest_at(cell, start_soc)
    for row in range(len(dt_s)):
        if row == 0 or temperature_c[row] != temperature_c[row - 1]:
            set_temperature(
                cell.design, cell.negative_material, cell.positive_material, temperature_c[row]
            )
        _pass(cell, mean_c[row], dt_s[row])
        out[0, row] = terminal_v(cell, end_c[row] / cell.design.area_m2, dt_s[row] > 0)
        out[1, row] = cell.negative.potential_v[0]
        out[2, row] = mean_surface(cell.positive_material, cell.positive)


@kernel
def _hold(
    cell: Cell, copies: Records, start_soc: float, temperature_c: float, rate_c: Floats
) -> None:
    rest_at(cell, start_soc)
    design = cell.design
    set_temperature(design, cell.negative_material, cell.positive_material, temperature_c)
    allowed = design.max_a_m2
    for row in range(len(rate_c)):
        design.last_limit_a_m2 = allowed
        dt_s = 3600 * _SOC_STEP / max(allowed * design.area_m2, _LEAST_C)
        allowed = allowed_a_m2(cell, copies, design.max_a_m2, dt_s)
        rate_c[row] = max(allowed * design.area_m2, _LEAST_C)
        _pass(cell, rate_c[row], 3600 * _SOC_STEP / rate_c[row])
