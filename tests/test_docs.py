"""The manual against the code."""

import re
from pathlib import Path

import pytest

from bms_daemon.common.tables import keys_of
from bms_daemon.config import Config
from bms_daemon.emulator.scenario import Scenario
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


def test_every_fault_is_described():
    assert set(RULES) <= documented_keys("control.md")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
