"""SOC on measured logs: by coulomb counting, by bands, and by the filter on three kinds of cell.

Run: python -m benchmarks.soc_accuracy
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.cells.presets import preset
from bms_daemon.config.load import one_cell_config
from bms_daemon.estimators.soc.bands import BandSoc
from bms_daemon.estimators.soc.model import ModelSoc
from bms_daemon.offline.cell_fit import fit_cell
from bms_daemon.offline.cell_rows import CellTest

DATA = Path(os.environ.get("BMSD_DATA", Path(__file__).parents[2] / "shared/data"))


class Make(NamedTuple):
    name: str
    folder: str
    chemistry: str
    rated_ah: float
    judged: str
    use: str = ""
    """Logs to tune on, without their reference."""
    lab: str = ""
    """Logs to fit with it."""
    true_ah: float = 0.0
    """For logs that start full and have no reference, which is then counted with this capacity."""


_A123 = "ocv_P* ocv_N05* dyn_P25_50 dyn_P05_10 dyn_P45_10 dyn_N15_20"
_A123_USE, _MIXES = "dyn_P25_50 dyn_P05_10 cccv_1C_P25", "mix1_P25 mix1_P00"
MAKES = (
    Make(
        "A123 LFP, 15 to 35 °C",
        "soc/lfp_a123",
        "lfp",
        2.5,
        "dyn_P25_20 dyn_P15_10 dyn_P35_05 udds_P25",
        _A123_USE,
        _A123,
    ),
    Make("A123 LFP, −5 °C", "soc/lfp_a123", "lfp", 2.5, "dyn_N05_15", _A123_USE, _A123),
    Make(
        "Panasonic NCA, 10 to 25 °C",
        "soc/nca_panasonic",
        "nca",
        2.9,
        "us06_P25 la92_P25 mix1_P10",
        _MIXES,
        f"ocv_* {_MIXES}",
    ),
    Make(
        "Panasonic NCA, −10 to 25 °C",
        "soc/nca_panasonic",
        "nca",
        2.9,
        "hwfet_P25 mix2_P25 mix1_rising* mix1_N10",
        _MIXES,
        f"ocv_* {_MIXES}",
    ),
    Make(
        "1.2 Ah LFP, never full, 10 °C",
        "makes/lfp_berkeley",
        "lfp",
        1.2,
        "plateau_P10",
        "plateau_P25",
        "table_* plateau_P25",
    ),
    Make(
        "3.5 Ah LFP that reads 55 mV high",
        "makes/lfp_tue",
        "lfp",
        3.5,
        "mix3 drive",
        "mix1 mix2",
        "table_* mix1 mix2",
    ),
    Make(
        "LG HG2 NMC, 0 to 25 °C",
        "makes/nmc_hg2",
        "nmc",
        3.0,
        "la92_P25 us06_P10 la92_P00",
        _MIXES,
        f"ocv_* {_MIXES}",
    ),
    Make(
        "Nissan Leaf, as `nmc`",
        "makes/nmc_leaf",
        "nmc",
        33.1,
        "hppc_P25 hppc_P10",
        "hppc_P40",
        "hppc_P40",
    ),
    Make("100 Ah lead-acid", "makes/lead_acid_100ah", "lead-acid", 100, "cycle"),
    Make(
        "About:Energy LFP",
        "cells/measured",
        "lfp",
        2.0,
        "lfp_25degc_drivecycle",
        "lfp_25degc_?c",
        true_ah=2.0,
    ),
    Make(
        "About:Energy NMC",
        "cells/measured",
        "nmc",
        12.5,
        "nmc_25degc_drivecycle",
        "nmc_25degc_?c",
        true_ah=13.0,
    ),
    Make(
        "LG M50 NMC",
        "cells/lg_m50_measured",
        "nmc",
        5.0,
        "P25_after_*",
        "P45_after_0.5C P10_after_0.5C",
        true_ah=4.95,
    ),
)
CASES = (  # each: the error and sigma of the start that is given, and the sensor's offset in C
    [(0.0, 0.02, 0.0), (0.0, 0.02, 0.01), (0.0, 0.02, -0.01)],
    [(0.2, 0.2, 0.0), (None, None, 0.0)],
)


def logs(make, patterns):
    for path in (p for name in patterns.split() for p in DATA.glob(f"{make.folder}/{name}.csv.gz")):
        time_s, current_a, voltage_v, celsius, *soc = np.loadtxt(path, delimiter=",", skiprows=1).T
        cell_v = preset(make.chemistry).traits.block_cell_v
        log = CellTest(
            name=path.name,
            time_s=time_s.copy(),
            current_a=current_a.copy(),
            voltage_v=voltage_v / (round(np.median(voltage_v) / cell_v) if cell_v else 1),
            temperature_c=celsius.copy(),
            soc=soc[0] if soc else time_s,
        )
        yield log if soc else replace(log, soc=1 + log.charge_ah / make.true_ah)


def estimate(method, cell, log, start):
    """SOC and sigma at each row. `method` is None for coulomb counting."""
    if method is None:
        return (start[0] if start else 0.5) + log.charge_ah / cell.capacity_ah, 0 * log.soc
    tables = {"pack": {"capacity_ah": cell.capacity_ah}}
    tables["soc"] = {"method": "bands" if method is BandSoc else "model"}
    estimator, found = method(cell, one_cell_config(cell.chemistry, tables).soc, 1), []
    if start:
        estimator.start(*start)
    steps_s = np.diff(log.time_s, prepend=log.time_s[0])
    rows = np.column_stack([steps_s, log.current_a, log.temperature_c]).tolist()
    cells = (steps_s * log.current_a)[:, None], log.voltage_v[:, None]
    for (dt_s, now_a, celsius), charge_as, cells_v in zip(rows, *cells, strict=True):
        estimator.step(dt_s, charge_as, 0.0, now_a, cells_v, celsius)
        found.append((estimator.soc.item(0), estimator.sigma.item(0)))
    return np.array(found).T


def judge(method, cell, log, wrong, sigma, offset_c):
    """RMS error in percentage points, and the share of the time within three sigma."""
    if wrong != 0:  # from where it first falls to 70 %, and only the second half is judged
        top = np.argmax(log.soc >= 0.79)
        log = log.part(np.arange(top + np.argmax(log.soc[top:] <= 0.7), len(log.soc)))
    log = replace(log, current_a=log.current_a + offset_c * cell.capacity_ah)
    start = None if wrong is None else (np.clip(log.soc[0] + wrong, 0, 1), sigma)
    soc, spread = estimate(method, cell, log, start)
    weights = np.diff(log.time_s, prepend=log.time_s[0])
    weights *= log.time_s >= (0 if wrong == 0 else log.time_s[[0, -1]].mean())
    error = np.abs(soc - log.soc)
    covered = np.average(error <= 3 * spread, weights=weights)
    return 100 * np.sqrt(np.average(error**2, weights=weights)), covered


def column(method, cell, judged):
    if cell is None:
        return ""
    found = [
        np.array([judge(method, cell, g, *c) for g in judged for c in cases]) for cases in CASES
    ]
    covered = min(results[:, 1].min() for results in found)
    doubt = f" ({covered:.0%})" if method is ModelSoc and covered < 0.9 else ""
    return " / ".join(f"{results[:, 0].max():.1f}" for results in found) + doubt


def main():
    print("| Cell | Counting | Bands | Stock | Tuned | Lab |\n" + "|---" * 6 + "|")
    fitted = {}
    for make in MAKES:
        stock = replace(preset(make.chemistry), capacity_ah=make.rated_ah)
        if (key := (make.folder, make.use)) not in fitted:
            use = [replace(log, soc=np.nan * log.soc) for log in logs(make, make.use)]
            fitted[key] = [
                fit_cell(tests, stock, make.rated_ah, lambda _: None).cell if tests else None
                for tests in (use, list(logs(make, make.lab)))
            ]
        judged = list(logs(make, make.judged))
        ways = [(None, stock), (BandSoc, stock), *((ModelSoc, c) for c in (stock, *fitted[key]))]
        print(f"| {make.name} | {' | '.join(column(*way, judged) for way in ways)} |", flush=True)


if __name__ == "__main__":
    main()
