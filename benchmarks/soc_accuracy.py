"""Counting, the band method and the model-based filter on measured drive cycles.

Run: python -m benchmarks.soc_accuracy
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bms_daemon.config.load import cell_of, one_cell_config
from bms_daemon.estimators.soc.bands import BandSoc
from bms_daemon.estimators.soc.model import ModelSoc

DATA = Path(os.environ.get("BMSD_DATA", Path(__file__).parents[2] / "shared/data")) / "soc"
SETS = {  # chemistry: folder, the logs to fit, and the groups of logs to judge on
    "lfp": (
        "lfp_a123",
        "ocv_P* ocv_N05* dyn_P25_50 dyn_P05_10 dyn_P45_10 dyn_N15_20",
        {"LFP, 15 to 35 °C": "dyn_P25_20 dyn_P15_10 dyn_P35_05 udds_P25", "LFP, −5 °C": "dyn_N05*"},
    ),
    "nca": (
        "nca_panasonic",
        "ocv_* mix1_P25 mix1_P00",
        {
            "NCA, 10 to 25 °C": "us06_P25 la92_P25 mix1_P10",
            "NCA, −10 to 25 °C": "hwfet_P25 mix2_P25 mix1_rising* mix1_N10",
        },
    ),
}
CASES = {  # each: the first true SOC, the error and sigma of the start given, the offset in C
    "True start": [(1.0, 0.0, 0.02, 0.0)],
    "Offset of ±C/100": [(1.0, 0.0, 0.02, 0.01), (1.0, 0.0, 0.02, -0.01)],
    "Start 20 points high": [(0.7, 0.2, 0.2, 0.0)],
    "Start unknown": [(0.8, None, None, 0.0)],
}


def logs(folder, patterns):
    return [p for name in patterns.split() for p in sorted(DATA.glob(f"{folder}/{name}.csv.gz"))]


def estimate(method, config, log, start):
    """SOC and sigma at each row. `method` is None for plain counting."""
    cell, (time_s, current_a, voltage_v, temperature_c) = cell_of(config), log
    steps_s = np.diff(time_s, prepend=time_s[0])
    if method is None:
        counted = np.cumsum(current_a * steps_s) / 3600 / cell.capacity_ah
        return (start[0] if start else 0.5) + counted, np.zeros(len(time_s))
    estimator, found = method(cell, config.soc, 1), np.empty((len(time_s), 2))
    if start:
        estimator.start(*start)
    rows = zip(steps_s, current_a, voltage_v, temperature_c, strict=True)
    for row, (dt_s, now_a, now_v, now_c) in enumerate(rows):
        estimator.step(dt_s, np.array([now_a * dt_s]), 0.0, now_a, np.array([now_v]), now_c)
        found[row] = estimator.soc[0], estimator.sigma[0]
    return found.T


def judge(method, config, path, first, wrong, sigma, offset_c):
    """RMS error in points, and the share of rows within three sigma."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    *log, truth = table[np.argmax(table[:, 4] <= first) :].T
    log[1] = log[1] + offset_c * config.pack.capacity_ah
    start = None if wrong is None else (truth[0] + wrong, sigma)
    soc, spread = estimate(method, config, log, start)
    judged = slice(0 if wrong == 0 else len(truth) // 2, None)
    error = (soc - truth)[judged]
    return 100 * np.sqrt(np.mean(error**2)), np.mean(np.abs(error) <= 3 * spread[judged])


def fitted(chemistry, paths, folder):
    """A config for each method, on a cell fitted to these logs."""
    cell, bmsd = Path(folder, "cell.toml"), Path(sys.executable).with_name("bmsd")
    command = [bmsd, "fit", "cell", *paths, "--chemistry", chemistry, "--out", cell]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    model, bands = (one_cell_config(str(cell), {"soc": {"method": m}}) for m in ("model", "bands"))
    return {None: model, BandSoc: bands, ModelSoc: model}


def main():
    print("| Logs | Case | Counting | Bands | Model | Model within 3σ |\n" + "|---" * 6 + "|")
    for chemistry, (folder, training, groups) in SETS.items():
        with tempfile.TemporaryDirectory() as work:
            configs = fitted(chemistry, logs(folder, training), work)
            for group, patterns in groups.items():
                for name, cases in CASES.items():
                    runs = [(path, *case) for path in logs(folder, patterns) for case in cases]
                    found = [np.array([judge(*m, *run) for run in runs]) for m in configs.items()]
                    worst = " | ".join(f"{results[:, 0].max():.1f}" for results in found)
                    print(
                        f"| {group} | {name} | {worst} | {found[-1][:, 1].min():.0%} |", flush=True
                    )


if __name__ == "__main__":
    main()
