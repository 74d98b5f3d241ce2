"""A cell from a parameter file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_daemon.cells.bpx import MAX_BYTES, load_bpx
from bms_daemon.cells.cell import Cell
from bms_daemon.cells.cell_file import parse_cell_file
from bms_daemon.cells.chemistry import CHEMISTRIES
from bms_daemon.cells.presets import branches, preset
from bms_daemon.common.textfile import read_text
from bms_daemon.errors import InputError

FITTED = {path.stem: path for path in sorted(Path(__file__).with_name("fitted").glob("*.toml"))}


def load_cell(path: Path) -> Cell:
    """Read a fitted cell file or a BPX file. A shipped cell needs only its name."""
    if not path.exists():
        path = FITTED.get(path.name.lower(), path)
    text = read_text(path, MAX_BYTES)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return _from_bpx(path)
    return cell_from_text(text, path)


def cell_from_text(text: str, source: object) -> Cell:
    file = parse_cell_file(text, source)
    return file.over(preset(file.chemistry))


def _from_bpx(path: Path) -> Cell:
    """What it does not hold comes from the preset of like voltage."""
    model = load_bpx(path)
    soc = np.linspace(0, 1, 201)
    ocv_v = np.maximum.accumulate(model.ocv_v(soc)) + 1e-6 * soc  # strictly rising, to invert
    middle_v = ocv_v[len(soc) // 2]
    for traits in CHEMISTRIES.values():
        if traits.bpx and traits.bpx.middle_v[0] <= middle_v < traits.bpx.middle_v[1]:
            break
    else:
        raise InputError(f"{path}: no supported chemistry has {middle_v:.2f} V at half charge")
    charge_v, discharge_v = branches(tuple(ocv_v.tolist()), traits.bpx.branch_gap_v)
    return replace(
        preset(traits.name),
        capacity_ah=model.capacity_ah,
        soc=tuple(soc.tolist()),
        charge_ocv_v=charge_v,
        discharge_ocv_v=discharge_v,
        electrodes=(model,),
        measured=True,
    )
