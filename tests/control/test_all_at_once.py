import pytest

from bms_daemon.config import make_config
from bms_daemon.control.all_at_once import AllAtOnceBalancer
from bms_daemon.estimates import Estimates
from bms_daemon.messages import Sample
from bms_daemon.protection.plausibility import Screen
from tests.support.loop import part


def bleeds(cells, **voltages):
    table = {"chemistry": "lic", "cells": cells, "capacitance_f": 1000}
    config = make_config({"pack": table, "board": {"port": "none"}})
    sample = Sample(time_s=0.0, current_a=0.0, temperatures_c=(25.0,), **voltages)
    balancer, (readings, _) = part(AllAtOnceBalancer, config), part(Screen, config).apply(sample, 1)
    balancer.step(readings, False, True, Estimates())
    return bool(balancer.cells)


@pytest.mark.parametrize(("last_v", "expected"), [(7.0, True), (6.3, False)])
def test_a_last_group_of_two_cells_is_judged_as_two(last_v, expected):
    assert bleeds(10, groups_v=(14.0, 14.0, last_v)) == expected


@pytest.mark.parametrize(("first_v", "expected"), [(3.2, True), (2.9, False)])
def test_measured_cells_are_believed_over_their_groups(first_v, expected):
    cells_v = (first_v,) + (3.4,) * 7
    assert bleeds(8, cells_v=cells_v, groups_v=(first_v + 10.2, 13.6)) == expected
