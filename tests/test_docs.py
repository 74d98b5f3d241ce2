"""The manual against the code."""

import re
from pathlib import Path

import pytest

from bms_daemon.cells import bpx, expression
from bms_daemon.common import tables, textfile
from bms_daemon.common.tables import keys_of
from bms_daemon.config import Config
from bms_daemon.emulator.scenario import Scenario
from bms_daemon.offline import calendar_fit, cell_tests, measurements, spectra
from bms_daemon.offline.reading import entities, source, table, workbook
from bms_daemon.protection.rules import RULES

ROOT = Path(__file__).parent.parent


def documented_keys(page):
    """Keys from the first column of tables, under the last heading that names a TOML table."""
    keys, tables = set(), [""]
    for line in (ROOT / "docs" / page).read_text().splitlines():
        if line.startswith("#"):
            tables = [f"{name}." for name in re.findall(r"`\[+([\w.]+)\]+`", line)] or [""]
        elif line.startswith("| `"):
            names = re.findall(r"`(\w+)`", line.split("|")[1])
            keys |= {table + name for table in tables for name in names}
    return keys


def leaves(model):
    keys = keys_of(model)
    return {key for key in keys if not any(other.startswith(key + ".") for other in keys)}


def test_the_config_reference_lists_exactly_the_schemas_keys():
    expected = {re.sub(r"^faults\.\w+\.", "faults.NAME.", key) for key in leaves(Config)}
    assert documented_keys("configuration.md") == expected


def test_the_scenario_reference_lists_exactly_the_schemas_keys():
    assert documented_keys("emulator.md") == leaves(Scenario)


@pytest.mark.parametrize(
    ("page", "words", "limits"),
    [
        (
            "logs",
            "first {} lines, and {} characters",
            (table.MAX_TITLE_ROWS, source.MAX_LINE_CHARACTERS),
        ),
        ("logs", "| {} MiB, {} MiB unpacked", (workbook.MOST_MIB, workbook.MOST_UNPACKED_MIB)),
        ("logs", "and {} MiB of memory", (workbook.MOST_MEMORY_MIB,)),
        ("logs", "is {} entities", (entities.MOST_ENTITIES,)),
        ("logs", "is {} spectra of {} points", (spectra.MOST_SPECTRA, spectra.MOST_POINTS)),
        ("logs", "is {} values", (measurements.MOST_VALUES,)),
        ("tuning", "have {} rows", (cell_tests.MAX_ROWS,)),
        ("health", "to {} checks of {} cells", (calendar_fit.MOST_ROWS, calendar_fit.MOST_CELLS)),
        ("fast-charging", "up to {} MiB", (bpx.MAX_BYTES // 2**20,)),
        (
            "fast-charging",
            "to {} characters and {} chained",
            (expression.MAX_CHARACTERS, expression.MAX_DEPTH),
        ),
        (
            "configuration",
            "most {} KiB, nested at most {}",
            (tables.MAX_FILE_BYTES // 1024, textfile.MOST_LEVELS),
        ),
    ],
)
def test_the_limits_on_files_are_those_in_the_code(page, words, limits):
    text = " ".join((ROOT / "docs" / f"{page}.md").read_text().split())
    assert words.format(*limits) in re.sub(r"(?<=\d),(?=\d{3})", "", text)


def test_every_fault_is_described():
    assert set(RULES) <= documented_keys("control.md")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
