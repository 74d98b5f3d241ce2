"""The manual against the code."""

import re
from pathlib import Path

import pytest

from bms_daemon.cells import bpx, expression
from bms_daemon.common import tables, textfile
from bms_daemon.common.tables import keys_of
from bms_daemon.config import Config
from bms_daemon.emulator.scenario import Scenario
from bms_daemon.messages import Cause
from bms_daemon.offline import calendar_fit, cell_tests, measurements, spectra
from bms_daemon.offline.reading import entities, source, table, workbook
from bms_daemon.protection.rules import RULES

ROOT = Path(__file__).parent.parent


def documented_keys(page):
    """Keys that start a row or a list item, under the last heading that names a TOML table."""
    keys, tables = set(), [""]
    for line in (ROOT / "docs" / page).read_text().splitlines():
        if line.startswith("#"):
            tables = [f"{name}." for name in re.findall(r"`\[+([\w.]+)\]+`", line)] or [""]
        elif start := re.match(r"\| (`[^|]*)|- (`[^:]*):", line):
            names = re.findall(r"`(\w+)`", start[1] or start[2])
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


def test_every_fault_has_one_row_with_a_cause_and_a_remedy():
    named, header = [], []
    for line in (ROOT / "docs/troubleshooting.md").read_text().splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if line.startswith("| Fault |"):
            header = cells
        elif line.startswith("| `"):
            row = dict(zip(header, cells, strict=True))
            assert row["Cause"], line
            assert row["Remedy"], line
            named += re.findall(r"`(\w+)`", row["Fault"])
    assert sorted(named) == sorted(RULES)


def test_every_cause_of_a_limit_is_explained():
    stages = {Cause.BULK, Cause.ABSORPTION, Cause.FLOAT}
    assert set(Cause) - stages <= documented_keys("control.md")


def anchors(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text()))
    assert listed == {page.name for page in ROOT.glob("docs/*.md")}
