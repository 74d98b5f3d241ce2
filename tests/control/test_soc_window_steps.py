"""The SOC's ceiling and floor, one sample at a time."""

import pytest

from bms_daemon.control.soc_window import DAY_S, Gauge, SocWindow
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Cause
from bms_daemon.protection.readings import Readings
from tests.support.loop import part, profile

CONFIG = profile(charge={"max_soc": 0.9, "full_every_days": 7}, discharge={"min_soc": 0.3})
CEILING, FLOOR = ["soc_ceiling"], ["soc_floor"]


def step(window, soc, sigma=0.01, days=0.0, stage=Cause.BULK, bank=None):
    own = Estimates(shown_soc=soc, soc_sigma=sigma)
    return [event.text for event in window.step(Readings(0, days * DAY_S), stage, own, bank)]


def stopped(window, *soc, **options):
    step(window, *soc, **options)
    return [cause for limit_a, cause in (window.charge_cap, window.discharge_cap) if not limit_a]


def test_each_edge_has_a_band_of_2_percentage_points():
    window = part(SocWindow, CONFIG)
    assert [stopped(window, soc) for soc in (0.89, 0.9, 0.89, 0.87)] == [[], CEILING, CEILING, []]
    assert [stopped(window, soc) for soc in (0.31, 0.3, 0.31, 0.33)] == [[], FLOOR, FLOOR, []]


def test_a_guess_does_not_cut_the_load():
    window = part(SocWindow, CONFIG)
    assert [stopped(window, soc, 0.15) for soc in (0.21, 0.19, None)] == [[], FLOOR, []]
    assert stopped(window, 0.29, None) == FLOOR


def test_the_stock_config_has_no_window_and_so_no_full_charge_falls_due():
    window = part(SocWindow)
    assert stopped(window, 1.0) == stopped(window, 0.0) == step(window, 0.5, days=99) == []


def test_the_banks_gauge_counts_and_not_the_strings_own():
    window = part(SocWindow, CONFIG)
    assert stopped(window, 0.5, bank=Gauge(0.95, 0.01, False)) == CEILING
    assert stopped(window, 0.95, bank=Gauge(0.95, 0.01, True)) == []


def test_a_full_charge_is_announced_once_and_lifts_the_ceiling_until_float_begins():
    window = part(SocWindow, CONFIG)
    assert stopped(window, 0.95, days=6.9) == CEILING
    assert [step(window, 0.95, days=0.2) for _ in range(2)] == [["is due after 7 days"], []]
    assert stopped(window, 0.95, stage=Cause.ABSORPTION) == []
    assert stopped(window, 0.95, stage=Cause.FLOAT) == CEILING
    assert stopped(window, 0.95, stage=Cause.FLOAT, days=7) == []


def test_0_days_means_never():
    window = part(SocWindow, profile(charge={"max_soc": 0.9, "full_every_days": 0}))
    assert stopped(window, 0.95, days=999) == CEILING


@pytest.mark.parametrize(("down_days", "due"), [(2, False), (3, True)])
def test_the_days_count_on_across_a_restart(down_days, due):
    old, window = part(SocWindow, CONFIG), part(SocWindow, CONFIG)
    step(old, 0.5, days=4)
    window.restore(old.state(), down_days * DAY_S)
    assert window.needs_full_charge == due
