"""CPU time of one cell-step of the observer, beside PyBaMM's DFN on a like mesh.

Run: python -m benchmarks.anode_speed
"""

import time
from collections import defaultdict
from itertools import product

import numpy as np

from benchmarks import dfn
from bms_daemon.cells.bpx import load_bpx
from bms_daemon.estimators.anode import AnodeGuard, AnodeObserver
from bms_daemon.estimators.anode.records import SHELLS, SLICES
from bms_daemon.settings.anode import Anode
from tests.support.anode import Twin

LIKE_MESH = {"x_n": SLICES, "x_s": 2, "x_p": SLICES, "r_n": SHELLS, "r_p": SHELLS}
START_SOC, TEMPERATURE_C, STEPS, ROUNDS = 0.3, 25.0, 600, 7
SPREAD_SOC = 0.005  # cells that are all the same would need only one look-ahead


def time_pybamm(values, currents_a):
    """Seconds per step, and the voltages. Building the model is not counted."""
    cell = dfn.SteppedCell(values, LIKE_MESH)
    voltages_v = []
    started = time.process_time()
    for current_a in currents_a:
        cell.step(current_a, 1.0)
        voltages_v.append(cell.voltage_v)
    return (time.process_time() - started) / len(currents_a), voltages_v


def time_observer(model, cells, max_charge_a, currents_a, voltages_v):
    """Seconds per cell and step, through `AnodeObserver.step`: model, correction and limit."""
    noise = np.random.default_rng(0)
    observer = AnodeObserver(model, Anode(), cells, model.capacity_ah, max_charge_a)
    soc = START_SOC + np.cumsum(currents_a) / 3600 / model.capacity_ah
    socs = soc[:, None] + noise.normal(0, SPREAD_SOC, cells)
    apart_v = model.ocv_v(socs) - model.ocv_v(soc)[:, None]
    readings_v = np.array(voltages_v)[:, None] + noise.normal(apart_v, 5e-4)
    sigma = np.full(cells, 0.01)
    frames = list(zip(currents_a.tolist(), readings_v, socs, strict=True))
    observer.step(0.0, 0.0, 0.0, readings_v[0], TEMPERATURE_C, socs[0], sigma)
    started = time.process_time()
    for current_a, cells_v, soc in frames:
        observer.step(1.0, current_a, current_a, cells_v, TEMPERATURE_C, soc, sigma)
    return (time.process_time() - started) / len(frames) / cells


def time_guard(models, currents_a):
    """Seconds per frame of 16 cells, as the pack calls it."""
    capacity_ah, cell = models[0].capacity_ah, Twin(models[0], START_SOC)
    guard = AnodeGuard(models, Anode(), 16, capacity_ah, 2 * capacity_ah)
    apart, sigma = np.random.default_rng(0).normal(0, SPREAD_SOC, 16), np.full(16, 0.01)
    frames = [
        (current_a, cell.step(current_a / capacity_ah).voltage_v + apart, cell.soc + apart)
        for current_a in currents_a.tolist()
    ]
    started = time.process_time()
    for current_a, cells_v, soc in frames:
        guard.step(1.0, current_a, current_a, cells_v, TEMPERATURE_C, soc, sigma)
    return (time.process_time() - started) / len(frames)


def main():
    path = dfn.DATA / dfn.BPX_FILES["LG M50"]
    model = load_bpx(path)
    values = dfn.prepared(dfn.from_bpx(path), model, START_SOC, TEMPERATURE_C)
    currents_a = model.capacity_ah * np.random.default_rng(0).normal(0.7, 0.005, STEPS)
    # A shared host's speed drifts, so each round is compared with its own run of PyBaMM.
    peers_s, own_s = [], defaultdict(list)
    for _ in range(ROUNDS):
        peer_s, voltages_v = time_pybamm(values, currents_a)
        peers_s.append(peer_s)
        for cells, (limit, max_c) in product((16, 1, 240), (("has room", 0.75), ("binds", 2.0))):
            max_a = max_c * model.capacity_ah
            runs = range(10 if cells < 100 else 1)
            each_s = [time_observer(model, cells, max_a, currents_a, voltages_v) for _ in runs]
            own_s[cells, limit].append(np.mean(each_s))
    print(f"PyBaMM {dfn.pybamm.__version__}: {1e6 * np.median(peers_s):.0f} µs a step\n")
    print("| Cells | Limit | µs per cell-step | Times faster | In the worst round |")
    print("|---|---|---|---|---|")
    for (cells, limit), each_s in sorted(own_s.items()):
        ratios = np.divide(peers_s, each_s)
        print(
            f"| {cells} | {limit} | {1e6 * np.median(each_s):.2f} "
            f"| {np.median(ratios):.0f} | {ratios.min():.0f} |"
        )
    print("\n| Sets, for 16 cells | State | µs per frame |\n|---|---|---|")
    for sets in (1, 5):
        for state, sign in (("charging", 1), ("discharging", -0.5)):
            frame_s = min(time_guard([model] * sets, sign * currents_a) for _ in range(ROUNDS))
            print(f"| {sets} | {state} | {1e6 * frame_s:.0f} |")


if __name__ == "__main__":
    main()
