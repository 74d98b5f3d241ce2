import io
import os
import zipfile
from pathlib import Path

import pytest

from bms_daemon.errors import InputError
from bms_daemon.offline.logs import LogOptions, read_log
from bms_daemon.offline.reading import workbook
from tests.support.logs import lines, read, xlsx

NAMES = ["Test_Time(s)", "Current(A)", "Voltage(V)"]


def table(samples):
    return [(s.time_s, s.current_a, s.pack_v, *s.cells_v, *s.temperatures_c) for s in samples]


def states(entity, *changes):
    return [f"sensor.{entity},{state},2026-01-10T18:{clock}Z" for clock, state in changes]


HOME = [
    *states("jk_bms_current", ("00:00.000", 0), ("10:00.010", -20), ("30:00.000", "unavailable")),
    *states("jk_bms_cell_voltage_1", ("00:00.001", 3.3), ("10:00.020", 3.2), ("40:00.000", 3.1)),
    *states("jk_bms_cell_voltage_2", ("00:00.002", 3.4), ("10:00.030", 3.3)),
    *states("jk_bms_min_cell_voltage", ("00:00.000", 3.3)),
    *states("jk_bms_power_tube_temperature", ("00:00.000", 60)),
    *states("jk_bms_temperature_sensor_1", ("20:00.000", 12)),
    *states("kitchen_temperature", ("00:00.000", "warm")),
    *states("solar_voltage", ("00:00.000", 90)),
]


@pytest.mark.parametrize(
    "rows", [HOME, HOME[::-1], sorted(HOME, key=lambda row: row[-25:])], ids=range(3)
)
def test_home_assistant_states_hold_until_they_change(tmp_path, rows):
    samples, account = read(tmp_path, lines("entity_id,state,last_changed", *rows))
    assert table(samples) == [
        (0, 0, None, 3.3, 3.4, 12),
        (600.01, 0, None, 3.3, 3.4, 12),
        (1200, -20, None, 3.2, 3.3, 12),
        (2400, -20, None, 3.2, 3.3, 12),
        (2400, -20, None, 3.1, 3.3, 12),
    ]
    assert "1 row with no value" in account


def test_entities_are_named_by_hand_like_columns(tmp_path):
    text = lines("entity_id,state,last_changed", *states("x", ("00:00", 500)), *HOME[-1:])
    with pytest.raises(InputError, match=r"no current and no voltage among 'sensor.x'"):
        read(tmp_path, text)
    samples, _ = read(tmp_path, text, "current=sensor.x:mA", "voltage=sensor.solar_voltage")
    assert table(samples) == [(0, 0.5, 90)]


def test_vrm_takes_the_battery_monitor_through_gaps_and_the_end_of_summer_time(tmp_path):
    text = lines(
        "timestamp,Solar Charger [279],,System overview [0],,Battery Monitor [512],,,",
        "Europe/Berlin (+01:00),Voltage,Current,Voltage,Current,"
        "Starter battery voltage,Voltage,Current,Battery temperature",
        ",V,A,V,A,V,V,A,°F",
        "2025-10-26 02:15:00,9,9,9,9,9,13.1,-2,",
        "2025-10-26 02:00:00,9,9,9,9,9,,-1,",
        "2025-10-26 02:45:00,9,9,9,9,9,13.2,-1,50",
        "2025-10-26 02:30:00,9,9,9,9,9,13.2,-1,",
        "2025-10-26 02:15:00,9,9,9,9,9,13.2,-1,",
        "2025-10-26 02:00:00,9,9,9,9,9,13.2,-1,",
    )
    assert table(read(tmp_path, text)[0])[3:] == [
        (2700, -1, 13.2, 10),
        (3600, -1, 13.2, 10),
        (4500, -2, 13.1, 10),
    ]


def test_newares_nested_rows_give_the_sign_and_no_samples(tmp_path):
    text = lines(
        "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh),Efficiency,Time,Other",
        ",Step ID,Step Type,Step Time,Start Vol(V),End Vol(V)",
        ",,\tRecord ID,\tTime(h:min:s.ms),\tVoltage(V),\tCurrent(mA),\tRealtime",
        "1,5,5,100,1,1",
        ",1,CC_Chg,0:00:10.000,3.3,3.4",
        ",,\t1,\t0:00:00.000,\t3.3,\t500,\t2026-01-10 10:00:00",
        ",,\t2,\t0:00:10.000,\t3.4,\t500,\t2026-01-10 10:00:10",
        ",2,CC_DChg,0:00:10.000,3.3,3.2",
        ",,\t3,\t0:00:00.000,\t3.2,\t500,\t2026-01-10 10:00:11",
    )
    samples, account = read(tmp_path, text)
    assert table(samples) == [(0, 0.5, 3.3), (10, 0.5, 3.4), (11, -0.5, 3.2)]
    assert "3 rows that sum up a cycle or step (from line 4)" in account


@pytest.mark.parametrize(
    "text",
    [
        "Log of time current and voltage\ntime  current (A)  voltage\n 0  1  3.3\n 5  1  3.4\n",
        "time, current, voltage of pack 1\nn,time,current,voltage\n1,0,1,3.3\n2,5,1,3.4\n",
        "Time, s;Current, A;Voltage, V\n0;1;3,3\n5;1;3,4\n",
        "time,current,voltage\n0,1,3.3\n# pause\nWiFi lost 3 times\n\ufefftime,current,voltage\n"
        ",,\n5,1,3.4\nAverage,1,3.35\n",
        ',,,\n,time,current,voltage,note\n,0,1,3.3\n,5,1,3.4,"two\nlines"\n',
        "time,current,voltage\r0,1,3.3\r\0\0005,1,3.4\r6,1",
    ],
    ids=range(6),
)
def test_titles_separators_and_stray_rows(tmp_path, text):
    assert table(read(tmp_path, text)[0]) == [(0, 1, 3.3), (5, 1, 3.4)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,current,voltage\n0,1\n1,1,3", "line 2: 2 fields under 3 names; --skip-bad-rows"),
        ("time,current,voltage\n0,1,5,3,3\n", "line 2: 5 fields under 3 names"),
        ('time,current,voltage,note\n0,1,3,"a\n1,1,3,b\n2,1,3,c\n', "line 2: a quotation mark"),
        (b"PAR1\x15\x04", "a Parquet file"),
        (b"PK\x03\x04 and no more", "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0 and no more", "cannot read it as a spreadsheet"),
        (b"x" * 70_000, "a line is over 65536 characters"),
        (b"", "found no header"),
    ],
    ids=range(8),
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_pipe_is_read(tmp_path):
    source, sink = os.pipe()
    os.write(sink, lines(NAMES, (0, 1, 3.3)).encode())
    os.close(sink)
    assert len(list(read_log(Path(f"/dev/fd/{source}"), LogOptions()))) == 1
    os.close(source)


def test_a_spreadsheets_data_is_found_and_followed_over_its_sheets(tmp_path):
    book = xlsx(
        Info=[["Test 7"]],
        Empty=[],
        Statistics=[["Cycle", *NAMES], [1, 9, 1, 3.3]],
        Data=[["Channel 1"], NAMES, *([n, 1, 3.3] for n in range(5))],
        More=[NAMES, [5, 1, 3.4]],
    )
    samples, account = read(tmp_path, book)
    assert [s.time_s for s in samples] == list(range(6))
    assert "'Data', 'More'" in account and "sheet 'Statistics' was not read; --sheet" in account
    assert table(read(tmp_path, book, sheet="statistics")[0]) == [(9, 1, 3.3)]
    with pytest.raises(InputError, match=r"sheet 'B', row 2: time runs back.*--sheet"):
        read(tmp_path, xlsx(A=[NAMES, [5, 1, 3.3]], B=[NAMES, [0, 1, 3.3]]))


def test_a_spreadsheets_dates_and_long_clocks(tmp_path):
    for start in (46053, 1):
        rows = [[(start + minute / 1440,), 1, 3.3] for minute in (-1, 0, 1)]
        samples, _ = read(tmp_path, xlsx(Log=[["Time", "Current", "Voltage"], *rows]))
        assert [s.time_s - samples[0].time_s for s in samples] == [0, 60, 120]


def test_the_limits_of_a_spreadsheet(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="over 1024 MiB of memory"):
        read(tmp_path, xlsx(Corners={"A1": 1, "XFD1048576": 2}))
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", bytes(2**20 + 1))
    monkeypatch.setattr(workbook, "MOST_UNPACKED_MIB", 1)
    with pytest.raises(
        InputError, match="unpacks to over the limit of 1 MiB; save the data as CSV"
    ):
        read(tmp_path, packed.getvalue())
    monkeypatch.setattr(workbook, "MOST_MIB", 1)
    with pytest.raises(InputError, match="over the limit of 1 MiB for a spreadsheet"):
        read(tmp_path, packed.getvalue() + bytes(2**20))


@pytest.mark.parametrize("mark", ".,")
def test_small_blocks_give_the_same_rows_and_lines(tmp_path, monkeypatch, mark):
    """Even blocks take a quicker way than those with a stray row."""
    rows = [f"{n};{n % 7}{mark}5;3{mark}{n};x" for n in range(300)]
    rows[100:100], rows[171], rows[250] = (
        ["", "paused", "time;current;voltage;x"],
        "168;1;3",
        '247;"1";3;',
    )
    text = lines("time;current;voltage;x", *rows) + "300;1"
    whole = read(tmp_path, text, positive="charge")
    monkeypatch.setattr("bms_daemon.offline.reading.table.BLOCK_FIELDS", 0)
    assert read(tmp_path, text, positive="charge") == whole
    assert "1 row cut short (line 305)" in whole[1] and len(whole[0]) == 300
    for n in (50, 221, 280):
        with pytest.raises(InputError, match=f"line {n + 2 + 3 * (n > 100)}: 'voltage' is 'y'"):
            read(tmp_path, text.replace(f";3{mark}{n};", ";y;"))
