"""Whether a BPX file explains the logs with its rates as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from bms_daemon.cells.electrochemistry import Electrochemistry, Trust
from bms_daemon.cells.expression import Table
from bms_daemon.estimators.anode.simulation import Simulation
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.electrodes.runs import CHARGING_C, Run

AGREES_V = 0.003
"""RMS, over all rows and over those in charge. The margin is three times this."""
_Y = np.linspace(0, 1, 501)


def checked(
    file: Electrochemistry, runs: Sequence[Run], capacity_ah: float
) -> tuple[Electrochemistry, Floats, float]:
    """The file on the logs' scale of SOC, each log's first SOC, and the error.

    A constant error of the voltage is taken out too, since no ageing looks like it.
    """
    weight = np.concatenate([run.weight for run in runs])
    measured_v = np.concatenate([run.voltage_v for run in runs])
    first_soc = np.array([run.soc[0] for run in runs])
    widest = np.argmax([np.ptp(run.soc) for run in runs])

    def model(values: Floats) -> Electrochemistry:
        (x0, x1), (y0, y1) = np.clip(file.stoichiometries(values[:2] + np.arange(2)), 0, 1).tolist()
        rescaled = replace(
            file,
            negative=replace(file.negative, min_stoichiometry=x0, max_stoichiometry=x1),
            positive=replace(file.positive, min_stoichiometry=y1, max_stoichiometry=y0),
        )
        return replace(rescaled, area_m2=3600 * capacity_ah / rescaled.capacity_as_m2)

    def starts(values: Floats) -> Floats:
        return np.asarray(first_soc + np.insert(values[3:], widest, 0))

    def errors_v(values: Floats) -> Floats:
        simulation = Simulation(model(values))
        each = (simulation.run(s, run.drive) for s, run in zip(starts(values), runs, strict=True))
        model_v = np.concatenate([response.voltage_v for response in each])
        return np.asarray(weight * np.nan_to_num(model_v + values[2] - measured_v, nan=1.0))

    # Offset from 1, so that the relative step is an absolute one, and well above the model's noise.
    found = least_squares(
        lambda values: errors_v(values - 1),
        np.ones(2 + len(runs)),
        bounds=(0.8, 1.2),
        diff_step=2e-4,
        loss="soft_l1",
        f_scale=AGREES_V,
        max_nfev=30,
    )
    values, result = found.x - 1, model(found.x - 1)
    charging = np.concatenate([run.drive.mean_c > CHARGING_C for run in runs])
    error_v = max(
        np.linalg.norm(found.fun[rows]) / np.linalg.norm(weight[rows])
        for rows in (charging, slice(None))
    )
    if abs(values[2]) > AGREES_V / 3:
        result = _raised(result, values[2])
    return replace(result, trust=Trust.CHECKED), starts(values), float(error_v)


def _raised(model: Electrochemistry, offset_v: float) -> Electrochemistry:
    ocp_v = model.positive.ocp_v(_Y) + offset_v
    good = np.abs(ocp_v) < 6
    table = Table(tuple(zip(_Y[good].tolist(), ocp_v[good].tolist(), strict=True)), True)
    return replace(model, positive=replace(model.positive, ocp_v=table))
