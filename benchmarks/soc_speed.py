"""CPU time of the SOC filter beside a filterpy EKF on the same circuit.

Run: python -m benchmarks.soc_speed
"""

import time
from dataclasses import replace

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from bms_daemon.cells.cell import TIME_CONSTANTS_S
from bms_daemon.cells.presets import preset
from bms_daemon.config.load import cell_of, one_cell_config
from bms_daemon.estimators.soc.circuit import curves_of, parts_at
from bms_daemon.estimators.soc.pack_soc import PackSoc

STEPS, START_SOC = 6000, 0.8
CONFIG = one_cell_config("a123-26650", {})
CELL = cell_of(CONFIG)
CURVES = curves_of(CELL)
KEPT = np.exp(-1 / np.array(TIME_CONSTANTS_S))


def circuit_v(state, current_c):
    """The state is SOC, three lagged currents and the hysteresis. The curves are our kernel's."""
    drives_c = np.array([current_c, *state[1:4]])
    surface = state[0] + drives_c @ CELL.dynamics.diffusion_h
    rest_v, half_gap_v, drop_v, *_ = parts_at(CURVES, surface, 25.0, drives_c)
    return rest_v + half_gap_v * state[4] + drop_v


def drive(steps):
    """Currents in C, and the circuit's answer to them at 1 Hz."""
    currents_c = np.random.default_rng(0).normal(0, 0.3, steps) - 0.3 * np.sin(
        np.arange(steps) / 3e3
    )
    state, voltages_v = np.array([START_SOC, 0, 0, 0, -1.0]), []
    for current_c in currents_c:
        state[:4] = state[0] + current_c / 3600, *(KEPT * state[1:4] + (1 - KEPT) * current_c)
        voltages_v.append(circuit_v(state, current_c))
    return currents_c, np.array(voltages_v)


def time_filterpy(currents_c, voltages_v):
    ekf = ExtendedKalmanFilter(dim_x=5, dim_z=1, dim_u=1)
    ekf.x, ekf.F = np.array([START_SOC, 0, 0, 0, -1.0]), np.diag([1, *KEPT, 1])
    ekf.B = np.array([1 / 3600, *(1 - KEPT), 2 / 3600 / CELL.dynamics.hysteresis_span])
    ekf.P, ekf.Q, ekf.R = 1e-3 * np.eye(5), 1e-9 * np.eye(5), 1e-4
    slopes = np.gradient(CURVES[:, 0], 1 / (len(CURVES) - 1))

    def jacobian(state):
        row = min(max(int(state[0] * (len(CURVES) - 1)), 0), len(CURVES) - 1)
        return np.array([[slopes[row], *CURVES[row, -3:], CURVES[row, 1]]])

    started = time.process_time()
    for current_c, voltage_v in zip(currents_c.tolist(), voltages_v.tolist(), strict=True):
        ekf.predict(current_c)
        ekf.x[4] = min(max(ekf.x[4], -1), 1)
        ekf.update(np.array([voltage_v]), jacobian, circuit_v, hx_args=current_c)
    return (time.process_time() - started) / len(currents_c)


def time_ours(cell, tuned, cells, currents_c, voltages_v):
    """Per cell and step. A self-tuned cell runs beside the configured one."""
    estimator, currents_a = PackSoc(cell, CONFIG.soc, cells), currents_c * CELL.capacity_ah
    estimator.tune(tuned)
    estimator.start(START_SOC, 0.02)
    per_cell = (np.outer(values, np.ones(cells)) for values in (currents_a, voltages_v))
    frames = list(zip(currents_a.tolist(), *per_cell, strict=True))
    started = time.process_time()
    for current_a, charge_as, cells_v in frames:
        estimator.step(1.0, charge_as, 0.0, current_a, cells_v, 25.0)
    return (time.process_time() - started) / len(frames) / cells


def main():
    signals = drive(STEPS)
    print("| Cell | Cells | µs per cell-step | filterpy | Times faster |\n" + "|---" * 5 + "|")
    stock = replace(preset("lfp"), capacity_ah=CELL.capacity_ah)
    ways = {"Fitted": (CELL, None), "Stock": (stock, None), "Self-tuned": (stock, CELL)}
    for name, way in ways.items():  # doubt keeps more filters in play
        for cells in (1, 4, 16, 960):
            # In turn, so that both meet the host in the same mood.
            runs = [(time_ours(*way, cells, *signals), time_filterpy(*signals)) for _ in range(7)]
            own_us, peer_us = 1e6 * np.min(runs, axis=0)
            print(f"| {name} | {cells} | {own_us:.2f} | {peer_us:.0f} | {peer_us / own_us:.0f} |")


if __name__ == "__main__":
    main()
