"""The electrodes' fit on measured cells, judged on logs that it has not seen.

Run: python -m benchmarks.electrode_fit
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import dfn
from bms_daemon.cells.bpx import load_bpx
from bms_daemon.cells.files import load_cell
from bms_daemon.estimators.anode.simulation import Drive, Simulation
from tests.support.anode import read_log

BMSD = [sys.executable, "-c", "from bms_daemon.cli.main import main; main()"]
M50, VTC5A = dfn.DATA / "cells/lg_m50_measured", dfn.DATA / "cells/vtc5a_measured"
M50_TEMPERATURES = "P00", "P10", "P25", "P45"
VTC5A_FITTED = "slow_charge P10_charge_1C P10_charge_2C P20_charge_1C P20_charge_2C P35_charge_1C"
SOC = np.linspace(0, 1, 1001)


def fit(logs, chemistry, out, *options):
    """Runs `bmsd fit cell`, and gives its CPU time."""
    command = ["fit", "cell", *logs, "--chemistry", chemistry, "--out", out, *options]
    before_s = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    subprocess.run([*BMSD, *map(str, command)], check=True, capture_output=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before_s


def response(model, log):
    """From the SOC at which the model rests at the log's first voltage."""
    rate_c = log.current_a / model.capacity_ah
    drive = Drive(np.diff(log.time_s, prepend=0), rate_c, rate_c, log.temperature_c.copy())
    return Simulation(model).run(np.interp(log.voltage_v[0], model.ocv_v(SOC), SOC), drive)


def lg_m50(out, fitted, tested):
    cpu_s = fit([M50 / f"{name}_after_{fitted}.csv.gz" for name in M50_TEMPERATURES], "nmc", out)
    models = load_cell(out).electrodes[0], load_bpx(dfn.DATA / dfn.BPX_FILES["LG M50"])
    print(f"\nLG M50, fitted on {fitted} in {cpu_s:.0f} s. RMS error on {tested}, in mV:\n")
    print("| Log | Fitted | Published | Fitted, in charge | Published, in charge |")
    print("|---|---|---|---|---|")
    for name in M50_TEMPERATURES:
        log = read_log(M50 / f"{name}_after_{tested}.csv.gz")
        errors_v = [response(model, log).voltage_v - log.voltage_v for model in models]
        errors_v += [error_v[log.current_a > 0] for error_v in errors_v]
        print(f"| {name} |", *(f"{1e3 * np.sqrt(np.mean(e**2)):.0f} |" for e in errors_v))


def vtc5a(out):
    cpu_s = fit([VTC5A / f"{name}.csv.gz" for name in VTC5A_FITTED.split()], "nca", out)
    log = read_log(VTC5A / "N10_charge_1C.csv.gz")
    lowest_mv = [1e3 * response(model, log).anode_v.min() for model in load_cell(out).electrodes]
    print(f"\nVTC5A, fitted in {cpu_s:.0f} s. Lowest anode potential at −10 °C, by set, in mV:")
    print(*(f"{mv:+.0f}" for mv in lowest_mv))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        lg_m50(Path(folder) / "m50.toml", "0.1C", "0.5C")
        lg_m50(Path(folder) / "m50.toml", "0.5C", "0.1C")
        vtc5a(Path(folder) / "vtc5a.toml")
