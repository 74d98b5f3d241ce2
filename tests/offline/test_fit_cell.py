"""The user's loop: fit, replay, compare."""

import gzip
import re

import pytest

from bms_daemon.cells.files import load_cell
from bms_daemon.errors import InputError
from tests.support.processes import bmsd


@pytest.fixture(scope="module")
def fitted(data, tmp_path_factory):
    folder, logs = tmp_path_factory.mktemp("fit"), []
    for name in ("ocv_P25_charge", "ocv_P25_discharge", "dyn_P25_20"):
        with gzip.open(data / f"soc/lfp_a123/{name}.csv.gz", "rt") as file:
            logs.append(folder / f"{name}.csv")
            logs[-1].write_text("\n".join(line.rpartition(",")[0] for line in file))
    path = folder / "cell.toml"
    return path, bmsd("fit", "cell", *logs, "--chemistry", "lfp", "--out", path).stdout


def test_without_a_reference_the_fit_serves_another_log_and_says_what_it_lacks(
    data, fitted, tmp_path
):
    path, printed = fitted
    assert load_cell(path).capacity_ah == pytest.approx(2.59, rel=0.02)
    assert "Not determined: the effect of temperature" in printed
    (log := tmp_path / "<b>.csv.gz").symlink_to(data / "soc/lfp_a123/udds_P25.csv.gz")
    options = [
        "--cell",
        path,
        "--set",
        "soc.method=model",
        "--initial-soc",
        1,
        "--report",
        tmp_path / "r.html",
    ]
    summary = bmsd("replay", log, *options).stdout
    assert float(re.search(r"([\d.]+) points RMS", summary)[1]) < 2.5
    page = (tmp_path / "r.html").read_text()
    assert "<h1>Replay of &lt;b&gt;.csv.gz</h1>" in page
    assert "SOC less the reference" in page
    assert "<script src=" not in page


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("version = 2", "version = 3", "version"), ("soc = [0.0,", "soc = [", "one value for each")],
)
def test_a_damaged_cell_file_is_refused(fitted, tmp_path, old, new, message):
    (path := tmp_path / "cell.toml").write_text(fitted[0].read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_cell(path)
