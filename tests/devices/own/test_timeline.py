from dataclasses import asdict

import pytest

from bms_daemon.devices.own.timeline import Timeline
from bms_daemon.devices.own.wire import RawSample
from bms_daemon.link.counters import LinkCounters

WRAP = 2**32
CASES = {  # (sequence, clock_ms, config_id)..., times placed, what is counted
    "steady": ([(0, 1000, 0), (1, 2000, 7), (2, 3000, 7)], [0, 1, 2], {}),
    "loss": ([(0, 1000, 7), (4, 5000, 7)], [0, 4], {"lost_frames": 3}),
    "repeat": ([(0, 1000, 7), (0, 1000, 7), (1, 2000, 7)], [0, 1], {"repeated_frames": 1}),
    "late": ([(5, 6000, 7), (6, 7000, 7), (5, 6000, 7)], [0, 1], {"repeated_frames": 1}),
    "late from before the config": (
        [(0, 1000, 0), (1, 2000, 7), (0, 1000, 0)],
        [0, 1],
        {"repeated_frames": 1},
    ),
    "stopped clock": ([(0, 1000, 7), (1, 1000, 7)], [0], {"repeated_frames": 1}),
    "sequence wrap": ([(65535, 1000, 7), (0, 2000, 7)], [0, 1], {}),
    "clock wrap": ([(0, WRAP - 400, 7), (1, 600, 7)], [0, 1], {"clock_wraps": 1}),
    "reset": ([(90, 91000, 7), (0, 1000, 0)], [0, 1], {"board_resets": 1}),
    "reset just before a wrap": ([(9, WRAP - 400, 7), (0, 1000, 0)], [0, 1], {"board_resets": 1}),
    "reset long ago": ([(9, 10000, 7), (99, 100000, 0)], [0, 100], {"board_resets": 1}),
    "reset into the very same first sample": (
        [(0, 1000, 0), (1, 2000, 7), (2, 3000, 7), (3, 4000, 7), (0, 1000, 0)],
        [0, 1, 2, 3, 4],
        {"board_resets": 1},
    ),
    "reset unconfigured": ([(9, 10000, 0), (0, 1000, 0)], [0, 1], {"board_resets": 1}),
}


@pytest.mark.parametrize(("stream", "times_s", "counted"), CASES.values(), ids=CASES)
def test_loss_repeats_wraps_and_resets_are_told_apart(stream, times_s, counted):
    counters = LinkCounters()
    timeline = Timeline(counters)
    placed = [timeline.place(RawSample(sequence=n, clock_ms=t, config_id=c)) for n, t, c in stream]
    assert [p.time_s for p in placed if p] == times_s
    assert {k: n for k, n in asdict(counters).items() if n} == {"frames": len(times_s)} | counted
