"""A string of unknown voltage matches no other."""

from bms_daemon.messages import Relay, Sample
from bms_daemon.supervisor import Supervisor
from tests.support.loop import profile


def two_strings(**board):
    pack = {"cells": 4, "strings": [["a"], ["b"]]}
    board |= {"port": ["/dev/a", "/dev/b"]}
    return Supervisor(profile(pack=pack, board=board, anode={"enabled": False}))


def sample(time_s, cell_v=3.3, driven=Relay.NONE):
    cells_v = (cell_v,) * 4
    return Sample(
        time_s=time_s, current_a=0.0, cells_v=cells_v, temperatures_c=(25.0,), driven=driven
    )


def test_nothing_joins_a_connected_string_whose_voltage_was_never_read():
    supervisor = two_strings()
    supervisor.step(0, sample(0, float("nan"), Relay.DISCHARGE))
    assert not supervisor.step(1, sample(0))[0].relays
    supervisor.step(0, sample(1, 3.3, Relay.DISCHARGE))
    assert supervisor.step(1, sample(1))[0].relays


def test_nothing_joins_while_a_board_that_was_never_heard_may_be_holding_its_string():
    supervisor = two_strings(on_silence="hold", hold_s=20)
    for second in range(5, 30):
        supervisor.stale(0, second)
        assert bool(supervisor.step(1, sample(second))[0].relays) == (second > 25)
