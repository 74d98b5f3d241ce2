"""The files that `bmsd fit cell` writes beside the cell file."""

import json
from collections.abc import Sequence
from pathlib import Path

from bms_daemon.cells.bpx_writer import bpx_document
from bms_daemon.errors import InputError
from bms_daemon.offline.electrodes.fit import ElectrodeFit
from bms_daemon.offline.electrodes.report import page
from bms_daemon.offline.output import replacing

_DESCRIPTION = (
    "Fitted to voltage alone by bms-daemon. Other parameters fit as well, with a much lower anode "
    "potential, so do not judge plating by this file."
)


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Before the fit, so that a slip of the hand costs neither a file nor minutes."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is also an input or another output; choose another name")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no such folder")
        taken.add(path.resolve())


def write_report(path: Path, notes: Sequence[str], fit: ElectrodeFit, cell_file: Path) -> None:
    with replacing(path) as file:
        file.write(page(f"Fit of {cell_file.name}", notes, fit))
    print(f"Wrote {path}")


def write_bpx(path: Path, fit: ElectrodeFit) -> None:
    if not fit.logs:
        raise InputError(f"{path} is not written, since the logs do not determine the electrodes")
    document = bpx_document(fit.models[0])
    if len(fit.models) > 1:
        document["Header"]["Description"] = _DESCRIPTION
    with replacing(path) as file:
        json.dump(document, file, indent=1)
    print(f"Wrote {path}")
