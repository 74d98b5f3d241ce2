"""/metrics and the example alerts, judged by promtool."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from tests.support.loop import Loop, profile
from tests.support.outputs import Watched, fetch
from tests.support.processes import need

RULES = Path(__file__).parents[2] / "prometheus" / "alerts.yml"


def promtool(*arguments, text=None):
    done = subprocess.run(
        [need("promtool"), *arguments], input=text, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def watch(name="lfp", **options):
    return Watched(Loop(profile(name, web={"port": 0, "metrics": True}), **options))


def scrape(watched):
    text = fetch(watched.url + "metrics")[1]
    promtool("check", "metrics", text=text)
    lines = (line.rpartition(" ") for line in text.splitlines() if line.startswith("bms_"))
    return {series: float(value) for series, _, value in lines}


@pytest.mark.parametrize("name", ["lfp", "lead-acid", "lic", "lfp-strings"])
def test_metrics_are_well_formed_and_vanish_when_stale(name):
    with watch(name, load_a=3.0) as watched:
        assert scrape(watched)['bms_state{state="stale"}'] == 1
        assert scrape(watched.run(30))["bms_current_amperes"] == pytest.approx(-3, abs=0.5)
        stale = scrape(watched.run(10, silent=True))
    assert stale['bms_state{state="stale"}'] == 1
    assert not [series for series in stale if re.search("volts|amperes|ratio", series)]


@pytest.mark.parametrize(
    ("conditions", "firing"),
    [
        ({}, set()),
        ({"silent": True}, {"BatteryDataStale", "BatteryTripped"}),
        ({"battery_c": 70.0, "ambient_c": 70.0}, {"BatteryTripped"}),
        ({"cell_error_v": {"2": 0.06, "3": -0.06}}, {"BatteryCellsApart"}),
    ],
)
def test_the_example_alerts_fire_on_real_scrapes(tmp_path, conditions, firing):
    with watch() as watched:
        series = scrape(watched.run(10).run(20, **conditions))
    names = 'count by (alertname) (ALERTS{alertstate="firing"}) > bool 0'
    case = {
        "interval": "1m",
        "input_series": [{"series": s, "values": f"{v:f}+0x400"} for s, v in series.items()],
        "promql_expr_test": [
            {
                "expr": names,
                "eval_time": "390m",
                "exp_samples": [{"labels": f'{{alertname="{n}"}}', "value": 1} for n in firing],
            }
        ],
    }
    (path := tmp_path / "test.yml").write_text(
        json.dumps({"rule_files": [str(RULES)], "tests": [case]})
    )
    promtool("test", "rules", path)


def test_the_example_alerts_use_only_documented_metrics():
    promtool("check", "rules", RULES)
    manual = (RULES.parents[1] / "docs/integrations.md").read_text()
    with watch() as watched:
        served = " ".join(scrape(watched.run(10)))
    for name in re.findall(r"\bbms_\w+", RULES.read_text() + served):
        assert f"`{name}`" in manual
