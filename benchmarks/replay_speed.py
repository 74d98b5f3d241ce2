"""CPU time and memory of `bmsd replay` on a day of 16 cells, beside an earlier release's.

Run: python -m benchmarks.replay_speed [--release COMMIT] [--runs N] [--days N]

The release comes from git, into build/, and runs on the same Python and libraries.
"""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from bms_daemon.cells.presets import preset

ROOT = Path(__file__).resolve().parent.parent
RELEASE, CELLS, CAPACITY_AH, DAY_S = "629b45a", 16, 280, 86_400
PACK = ["--cell", "lfp", f"--set=pack.cells={CELLS}", f"--set=pack.capacity_ah={CAPACITY_AH}"]
BMSD = "from bms_daemon.cli.main import main; main()"
# Each step gives the first status again, which leaves the reading and the writing.
WITHOUT_STEP = f"""
from bms_daemon.pack import Pack
real, first = Pack.step, []
def step(pack, sample):
    first.append(real(pack, sample)) if not first else None
    return first[0]
Pack.step = step
{BMSD}
"""
# Through a small parent, since a child's peak memory starts from its parent's.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


def release_tree(commit):
    """It is kept, with its compiled kernels, for the next run."""
    folder = ROOT / "build" / f"release-{commit}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder)
    return folder


def write_log(path, rows, jitter_a=0.0):
    """A house at 1 Hz: a load at night, the sun by day, and cells that differ a little."""
    noise, cell = np.random.default_rng(0), preset("lfp")
    time_s = np.arange(min(rows, DAY_S))
    current_a = -20 * np.cos(time_s * 2 * np.pi / DAY_S) + 8 * np.sign(np.sin(time_s / 200))
    current_a += jitter_a * np.random.default_rng(1).normal(size=len(time_s))
    soc = 0.55 + np.cumsum(current_a) / 3600 / CAPACITY_AH
    rest_v = np.interp(soc, cell.soc, np.add(cell.charge_ocv_v, cell.discharge_ocv_v) / 2)
    cells_v = (rest_v + 0.0005 * current_a)[:, None] + noise.normal(0, 0.001, CELLS)
    cells_v += noise.normal(0, 0.0005, cells_v.shape)
    measured_a = current_a + noise.normal(0, 0.05, len(time_s))
    table = np.c_[measured_a, cells_v.sum(axis=1), cells_v, 20 + 0.05 * current_a]
    day = [",".join(["%.3f"] * len(row)) % tuple(row) for row in table.tolist()]
    names = ["time_s,current_a,voltage_v", *(f"cell{n + 1}_v" for n in range(CELLS))]
    with path.open("w") as file:
        file.write(",".join([*names, "temperature_c\n"]))
        file.writelines(f"{n},{day[n % DAY_S]}\n" for n in range(rows))
    return path


def cost(tree, program, log, *options):
    """CPU seconds and peak MB, start-up included. Python finds the package in `tree` first."""
    command = [sys.executable, "-c", program, "replay", log, *PACK, *options]
    done = subprocess.check_output([sys.executable, "-c", METER, *command], cwd=tree)
    return tuple(map(float, done.split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=RELEASE)
    parser.add_argument("--runs", type=int, default=3, help="the quickest counts")
    parser.add_argument("--days", type=int, default=10, help="of the log for memory; 0 for none")
    args = parser.parse_args()
    trees = release_tree(args.release), ROOT
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        day, minute = write_log(folder / "day.csv", DAY_S), write_log(folder / "minute.csv", 60)
        restless = write_log(folder / "restless.csv", DAY_S, jitter_a=10.0)
        outs, report = [folder / "old.csv", folder / "new.csv"], ["--report", folder / "r.html"]
        for tree in trees:
            cost(tree, BMSD, minute)  # compiles
        print(f"| CPU seconds | {args.release} | Now | Times faster |\n|---|---|---|---|")
        for title, program, log, options in (
            ("Start-up alone", BMSD, minute, []),
            ("A day without the step, with `--out`", WITHOUT_STEP, day, []),
            ("The same with `--report` too", WITHOUT_STEP, day, report),
            ("A day, with `--out`", BMSD, day, []),
            ("A day whose current never rests", BMSD, restless, []),
        ):
            runs = [
                [
                    cost(tree, program, log, "--out", out, *options)[0]
                    for tree, out in zip(trees, outs, strict=True)
                ]
                for _ in range(args.runs)
            ]
            old_s, new_s = np.min(runs, axis=0)
            print(f"| {title} | {old_s:.1f} | {new_s:.1f} | {old_s / new_s:.2f} |", flush=True)
        if args.days:
            logs = day, write_log(folder / "long.csv", args.days * DAY_S)
            mb = [cost(ROOT, WITHOUT_STEP, log, "--out", outs[1], *report)[1] for log in logs]
            print(f"Peak memory without the step, with both outputs: {mb[0]:.0f} MB", end=" ")
            print(f"for a day, and {mb[1]:.0f} MB for {args.days} days.")


if __name__ == "__main__":
    main()
