import math

import pytest

from bms_daemon.control.own_limits import cap, capped_voltage
from bms_daemon.messages import Limit, OwnLimits


def test_a_stated_current_caps_ours_even_at_0_a():
    assert [cap(a) for a in (None, 0.0, 30.0)] == [(a, "bms_limit") for a in (math.inf, 0, 30)]


@pytest.mark.parametrize(
    ("stated_v", "limit"),
    [
        (None, Limit(56, "bulk")),
        (57.0, Limit(56, "bulk")),
        (53.2, Limit(53.2, "bms_limit")),
        (0.0, Limit(48.8, "bms_limit")),
    ],
)
def test_a_stated_voltage_only_lowers_the_cvl_and_never_to_0(stated_v, limit):
    assert capped_voltage(Limit(56, "bulk"), OwnLimits(charge_voltage_v=stated_v), 48.8) == limit
