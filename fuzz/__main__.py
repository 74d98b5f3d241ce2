"""Runs the targets, two at a time, and prints what each one found."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fuzz import files, streams

TARGETS = {  # seeds, and the longest input in bytes
    "toml": (files.toml_seeds, 8000),
    "tables": (files.tables_seeds, 2000),
    "bms": (streams.bms_seeds, 1500),
    "vedirect": (streams.vedirect_seeds, 600),
    "lines": (streams.lines_seeds, 1200),
    "bpx": (files.bpx_seeds, 8000),
    "spectra": (files.spectra_seeds, 1500),
    "wire": (streams.wire_seeds, 1000),
    "core": (streams.core_seeds, 1500),
}
HANG_S = 60


def _compiled_core(folder: Path) -> Path:
    core = files.ROOT / "firmware" / "src" / "core"
    flags = ["-g", "-O1", "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all"]
    sources = [files.ROOT / "fuzz" / "core.c", *core.glob("*.c")]
    subprocess.run(["clang", *flags, f"-I{core}", *sources, "-o", folder / "core"], check=True)
    return folder / "core"


def fuzz(target: str, seconds: int) -> bool:
    folder = files.ROOT / "build" / "fuzz" / target
    corpus, findings = folder / "corpus", folder / "findings"
    shutil.rmtree(findings, ignore_errors=True)
    findings.mkdir(parents=True)
    corpus.mkdir(exist_ok=True)
    seeds, longest = TARGETS[target]
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    worker = [sys.executable, "-m", "fuzz.worker", target, findings]
    command = [_compiled_core(folder)] if target == "core" else worker
    command += [f"-max_total_time={seconds}", f"-max_len={longest}", f"-timeout={HANG_S}"]
    command += [f"-artifact_prefix={findings}/", "-print_final_stats=1", corpus]
    with (folder / "log").open("w") as log:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=log, stderr=log).pid, 0)
    runs = re.findall(r"executed_units: (\d+)", (folder / "log").read_text(errors="replace"))
    found = sorted(path for path in findings.iterdir() if not path.suffix)
    effort = f"{sum(map(int, runs)):,} executions in {usage.ru_utime:.0f} s of CPU"
    lines = [f"{target}: {effort}, {len(found)} findings", *found]
    if status:
        lines.append(f"it ended early; see {folder / 'log'}")
    print(*lines, sep="\n  ", flush=True)
    return not (found or status)


def main() -> int:
    parser = argparse.ArgumentParser("python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"of {', '.join(TARGETS)}; all by default")
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    options = parser.parse_args()
    if unknown := set(options.targets) - TARGETS.keys():
        parser.error(f"there is no target {min(unknown)!r}")
    streams.silence_the_log()
    with ThreadPoolExecutor(2) as pool:
        clean = list(pool.map(lambda name: fuzz(name, options.seconds), options.targets or TARGETS))
    return 0 if all(clean) else 1


if __name__ == "__main__":
    sys.exit(main())
