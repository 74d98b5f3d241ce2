"""Each row of the manual's checklist is a valid reload, and trips what it says."""

import re
from pathlib import Path

import pytest

from bms_daemon.common.tables import parse_settings
from tests.support.loop import Loop, profile

PAGE = (Path(__file__).parents[2] / "docs/commissioning.md").read_text()
ROWS = re.findall(r"^\| \w+ \| (`.+ = .+) \| `(\w+)`(.+)", PAGE, re.MULTILINE)


@pytest.mark.parametrize(("soc", "ambient_c"), [(0.5, 15), (0.9, 30)])
def test_each_row_stops_the_current(soc, ambient_c):
    assert len(ROWS) == 5
    for keys, fault, outcome in ROWS:
        changes = parse_settings([key.replace(" ", "") for key in re.findall("`(.+?)`", keys)])
        flow = {"charger_a" if "charging stops" in outcome else "load_a": 20, "obey_limits": False}
        loop = Loop(profile(), {"soc": soc}, ambient_c=ambient_c)
        loop.run(10)
        loop.set(**flow).run(5)
        assert abs(loop.plant.current_a) > 10
        loop.reload(profile(**changes))
        loop.run(40)
        assert fault in loop.tripped
        assert abs(loop.plant.current_a) < 0.5, fault
