"""Pins for pip: `newest` rewrites constraints.txt, and `lowest` prints each lower bound."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT, EXTRAS = SETTINGS["project"], SETTINGS["project"]["optional-dependencies"]


def newest() -> None:
    wanted = [f"{ROOT}[{','.join(EXTRAS)}]", *SETTINGS["build-system"]["requires"]]
    resolve = ["install", "--quiet", "--dry-run", "--ignore-installed", "--report", "-"]
    unpinned = {name: text for name, text in os.environ.items() if "_CONSTRAINT" not in name}
    report = subprocess.check_output([sys.executable, "-m", "pip", *resolve, *wanted], env=unpinned)
    found = (package["metadata"] for package in json.loads(report)["install"])
    pins = [f"{p['name']}=={p['version']}".lower() for p in found if p["name"] != PROJECT["name"]]
    heading = "# What make and CI install. `make constraints` writes this file."
    (ROOT / "constraints.txt").write_text("\n".join([heading, *sorted(pins), ""]))


def lowest() -> None:
    requirements = PROJECT["dependencies"] + [line for extra in EXTRAS.values() for line in extra]
    for requirement in requirements:
        if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")


if __name__ == "__main__":
    {"newest": newest, "lowest": lowest}[sys.argv[1]]()
