import math
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from bms_daemon.devices import driver_for
from bms_daemon.emulator.line import open_line
from bms_daemon.link.counters import LinkCounters
from tests.support.loop import profile
from tests.support.other_boards import TimedLoop
from tests.support.processes import background

CONFIG = profile("lines")
CLEAN = b"1000,-12.5,3274,3281,3279,3270,21.5\n"


def new_driver(config=CONFIG):
    counters = LinkCounters()
    return driver_for(config, counters), counters


def line(time_ms):
    return b"%d" % time_ms + CLEAN[4:]


@pytest.mark.parametrize(
    "variant",
    [
        b"1000,-12.5,3274,3281,3279,3270,21.5\r\n",
        b"1000,-12.5,3274,3281,3279,3270,21.5,\r",
        b"1000, -12.5, 3274, 3281, 3279, 3270, 21.5\n",
        b"1000,\t-12.5,\t3274,\t3281,\t3279,\t3270,\t21.5\n",
        b"1000\t-12.5\t3274\t3281\t3279\t3270\t21.5\t\n",
        b"  1000  -12.5 3274 3281 3279 3270 +2.15e1\n",
        b"1000;-12,5;3274;3281;3279;3270;21,5\n",
        b"1000 -12,5 3274 3281 3279 3270 21,5\n",
        b'"1000","-12.5","3274","3281","3279","3270","21.5"\n',
        b"1000 | -12.5 | 3274 | 3281 | 3279 | 3270 | 21.5\n",
        b"t:1000,I:-12.5,c1:3274,c2:3281,c3:3279,c4:3270,T:21.5\n",
        b"t = 1000 I: -12.5A c1=3274mV c2=3281mV c3=3279mV c4=3270mV T=21.5\xc2\xb0C\n",
        b"t: 1000 ms I: -12.5 A c1: 3274 mV c2: 3281 mV c3: 3279 mV c4: 3270 mV T: 21.5 \xb0C\n",
        b"\xef\xbb\xbf1000,-12.5,3274,3281,3279,3270,21.5\n",
        b"Logger ready\n\nms,amps,cell 1,cell 2,cell 3,cell 4,deg\n" + CLEAN,
    ],
)
def test_the_usual_ways_of_printing_read_alike(variant):
    driver, counters = new_driver()
    (sample,) = driver.feed(variant, 0.0)
    assert (sample.current_a, sample.temperatures_c) == (-12.5, (21.5,))
    assert sample.cells_v == pytest.approx((3.274, 3.281, 3.279, 3.270))
    assert counters.bad_frames == 0


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (CLEAN[9:], "it has 6 fields; lines.fields × lines.readings is 7"),
        (CLEAN[:-1] + CLEAN, "it has 13 fields"),
        (CLEAN.replace(b"3281", b"3#81"), "field 4 is not a number"),
        (CLEAN.replace(b"3281", b""), "field 4 is not a number"),
        (b"\xf8\x80\x80x\xfe\n", "check board.baud"),
        (b"1," * 5000 + b"\n", "longer than 1024 bytes"),
    ],
)
def test_a_bad_line_is_named_and_spoils_no_other(bad, cause):
    driver, counters = new_driver()
    with capture_logs() as lines:
        assert len(driver.feed(bad, 0.0) + driver.feed(CLEAN, 1.0)) == counters.bad_frames == 1
    assert cause in lines[0]["cause"]


@pytest.mark.parametrize("failed", [b"nan", b"inf", b"-inf", b"ovf", b"1e999"])
def test_a_failed_reading_is_unknown(failed):
    data = CLEAN.replace(b"-12.5", failed).replace(b"3281", failed)
    (sample,) = new_driver()[0].feed(data, 0.0)
    assert sample.current_a is None
    assert math.isnan(sample.cells_v[1])


def test_a_reading_that_overflows_when_scaled_is_unknown():
    driver, _ = new_driver(profile("lines", lines={"current_a": {"scale": 1000.0}}))
    assert driver.feed(CLEAN.replace(b"-12.5", b"1e308"), 0.0)[0].current_a is None


def test_the_host_times_a_reset_a_wrap_and_a_wrong_digit():
    driver, counters = new_driver()
    printed_ms = [2**32 - 1500, 2**32 - 500, 500, 1500, 92500, 3500, 4500, 20, 1020]
    samples = [driver.feed(line(ms), 1.1 * n)[0] for n, ms in enumerate(printed_ms)]
    assert [s.time_s for s in samples] == [0, 1, 2.1, 3.1, 4.2, 5.3, 6.3, 7.4, 8.4]
    assert counters.board_resets == 3


@pytest.mark.parametrize("step_ms", [0, 1])
def test_a_clock_that_stands_or_crawls_cannot_stretch_a_delay_for_long(step_ms):
    driver, _ = new_driver()
    samples = [driver.feed(line(step_ms * second), second)[0] for second in range(60)]
    assert samples[-1].time_s > 50
    assert "lines.time_s.scale" in driver.warning


def test_a_backlog_after_a_hold_up_keeps_the_sketchs_own_times():
    driver, _ = new_driver()
    driver.feed(line(0), 0.0)
    samples = driver.feed(b"".join(line(1000 * second) for second in range(1, 31)), 30.0)
    assert [sample.time_s for sample in samples] == list(range(1, 31))
    assert driver.warning == ""


def test_a_sketch_that_prints_only_words_is_pointed_out_once():
    with capture_logs() as lines:
        assert new_driver()[0].feed(b"the cell is at three volts\n" * 50, 0.0) == []
    assert len(lines) == 1


def test_a_reset_with_its_junk_trips_nothing():
    loop = TimedLoop(CONFIG, load_a=20.0)
    loop.run(10)
    assert {status.discharge_limit_a.value for status in loop.set(reset=True).run(10)} == {100}
    assert loop.counters.board_resets == 1
    assert loop.status.time_s == pytest.approx(19)


def test_it_never_writes_to_a_sketch():
    driver, _ = new_driver()
    for act in (driver.connected, driver.prompt, lambda: driver.send(None)):
        act()
        assert driver.take_output() == b""


@given(
    rows=st.lists(st.lists(st.integers(-9999, 9999), min_size=7, max_size=7), max_size=5),
    separator=st.sampled_from([",", ", ", ";", "\t", " "]),
    size=st.integers(1, 50),
)
def test_any_numbers_come_back_in_pieces_of_any_size(rows, separator, size):
    stream = "".join(separator.join(map(str, row)) + "\r\n" for row in rows).encode()
    driver, _ = new_driver()
    samples = [s for at in range(0, len(stream), size) for s in driver.feed(stream[at:][:size], 0)]
    assert [[s.current_a, *(round(1000 * v) for v in s.cells_v)] for s in samples] == [
        row[1:6] for row in rows
    ]


fields = st.sampled_from([b"1", b"-2e308", b"9e307", b"nan", b"a:", b"."]) | st.binary(max_size=3)


@given(st.lists(st.lists(fields, min_size=6, max_size=8).map(b",".join)))
def test_whatever_comes_time_runs_forward_and_the_next_line_is_read(junk):
    driver, _ = new_driver()
    samples = [s for n, data in enumerate(junk) for s in driver.feed(data + b"\n", n)]
    (last,) = driver.feed(CLEAN, len(junk))
    times_s = [sample.time_s for sample in [*samples, last]]
    assert times_s == sorted(times_s)
    assert math.isfinite(last.time_s)


def test_a_real_arduinos_log_down_a_pty(data, tmp_path):
    log = (data / "exports/logs/arduino_bms_4s_discharge.txt").read_bytes()
    (config := tmp_path / "pack.toml").write_text(f"""
        pack = {{ chemistry = "lfp", cells = 4, capacity_ah = 90 }}
        board = {{ kind = "lines", port = "{tmp_path}/board", period_s = 11 }}
        log = {{ status_interval_s = 0.001 }}
        [lines]
        readings = 2
        time_s = {{ column = 2, scale = 0.001 }}
        current_a = {{ column = 3 }}
        cells_v = {{ columns = [4, 5, 6, 7], scale = 0.001 }}
    """)
    rows = [[float(field) for field in row.split(b",")] for row in log.splitlines()[1:]]
    readings = [half for row in rows for half in (row[:7], row[7:])]
    with (
        open_line(tmp_path / "board", 115_200) as board,
        background(tmp_path / "log", "run", "--config", config, "--initial-soc", 1) as daemon,
    ):
        daemon.wait_for("port opened")
        os.set_blocking(board, True)
        assert os.write(board, log) == len(log)
        daemon.wait_for("trip", name="voltage_sensor", text="cell 1 reads 0 V")
        daemon.stop()
    assert daemon.lines("stopped", frames=len(readings), bad_frames=0)
    live = [reading for reading in readings if reading[3]]
    statuses = daemon.lines("status")
    assert [(s["time_s"], s["current_a"], s["pack_v"]) for s in statuses] == [
        pytest.approx(((r[1] - readings[0][1]) / 1000, r[2], sum(r[3:]) / 1000)) for r in live
    ]
    assert statuses[-1]["soc"] < 0.15
    assert daemon.lines("trip", name="cell_undervoltage")[0]["text"].startswith("cell 4")
