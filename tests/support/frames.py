"""A BMS's replies through its dialect, with no driver."""

from bms_daemon.devices import DEVICES


def decoded(kind, request, pieces, known=None, address=None):
    dialect = DEVICES[kind].dialect_at(address)
    scanner = dialect.scanner()
    frames = [frame for piece in pieces for frame in scanner.feed(piece)]
    return dialect.decode(request, frames, known or {})


def assert_reports(report, state):
    for key in ("cells_mv", "current_a", "temperatures_c"):
        assert report[key] == getattr(state, key)
    assert report["voltage_v"] == state.pack_v
    assert report["charge_fet"] + 2 * report["discharge_fet"] == state.fets
    assert len(report["alarms"]) == len(state.trips)
