import gzip
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.errors import InputError
from bms_daemon.offline.logs import LogOptions, read_log
from tests.support.logs import written

CLEAN = "time_s,current_a,voltage_v,temperature_c\n0,0,3.3,21.5\n1.5,-2.5,3.25,21.5\n"


def samples(path, **options):
    return [row.sample for row in read_log(path, LogOptions(**options))]


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode("utf-8-sig")),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        ("Prüfung 7\n\n" + CLEAN.upper().replace(",", "\t")).encode("cp1252"),
        CLEAN + "2.5,-2",
        "Time,Current,Voltage,Temperature\nms,[mA],V,C\n0,0,3.3,21.5\n1500,-2500,3.25,21.5\n",
        "Voltage / V,Test Time / h,Current / mA,"
        "Ambient Temperature / degC,Surface Temperature / degC\n"
        "3.3,0,0,5,21.5\n3.25,00:00:01.5,-2500,5,21.5\n",
    ],
    ids=range(7),
)
def test_ordinary_variants_read_like_the_clean_file(tmp_path, variant):
    assert samples(written(tmp_path, variant)) == samples(written(tmp_path, CLEAN))


def test_options_map_names_units_and_sign(tmp_path):
    path = written(tmp_path, "Zeit,Strom,U,T\n0,0,3300,21.5\n1500,2500,3250,21.5\n")
    columns = ["time=Zeit:ms", "current=strom:mA", "voltage=U:mV", "temperature=T"]
    with pytest.raises(InputError, match="line 3: the voltage falls when the current rises"):
        samples(path, columns=columns)
    mapped = samples(path, columns=columns, positive="discharge")
    assert mapped == samples(written(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("name", "count", "last"),
    [
        ("arbin_new_header.csv", 13, (301.214, 2.650138, 3.599601)),
        ("biologic_btlab.txt", 1397, (139.524, -0.89982635, 3.4854481)),
        ("digatron_hg2_c20.csv", 2423, (250736.678, 0, 4.18799)),
        ("maccor_tab.052", 333, None),
        ("neware_c30.bdf.csv", 2000, (19970.002, 0.164981, 3.7947588)),
        ("neware_flat.csv", 1500, (78360, -0.00024867, 0.1762)),
    ],
)
def test_cycler_exports(data, name, count, last):
    found = samples(data / "exports/logs" / name)
    assert len(found) == count
    if last:
        assert (found[-1].time_s, found[-1].current_a, found[-1].pack_v) == pytest.approx(
            last, 1e-5
        )


def test_an_arduino_log_with_two_readings_to_a_row(data):
    found = samples(data / "exports/logs/arduino_bms_4s_discharge.txt")
    assert [(s.time_s, s.current_a) for s in found[6:8]] == [(43.118, -85.75), (44.25, 0)]
    assert found[6].cells_v == pytest.approx((3.275, 3.35, 3.347, 3.368))


def test_time_that_runs_backwards_names_its_line_or_is_skipped(data):
    path = data / "exports/logs/neware_time_bug.bdf.csv"
    with pytest.raises(InputError, match="line 724: time runs back from 7200 to 0"):
        samples(path)
    assert len(samples(path, skip_backward_time=True)) == 13086 - 19


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_h,current,voltage\n1e99,1,3", "line 2: time is beyond"),
        ("time,current,voltage\n-1e99,1,3\n1e99,1,3", "line 2: time is beyond"),
        (f"time,current,cell{'1' * 5000}\n0,1,3", "found no header"),
    ],
    ids=["overflow", "span", "endless number"],
)
def test_an_impossible_time_or_cell_number_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        samples(written(tmp_path, text))


@given(st.text('0123456789,.;:-e"[\n\t x', max_size=60))
def test_any_body_is_read_in_order_or_refused(tmp_path_factory, body):
    try:
        found = samples(written(tmp_path_factory.getbasetemp(), CLEAN.split("\n")[0] + "\n" + body))
    except InputError:
        return
    assert [s.time_s for s in found] == sorted(s.time_s for s in found)


def test_a_row_of_units_may_leave_out_the_currents(tmp_path):
    (sample,) = samples(written(tmp_path, "time,current,voltage\nmin,-,mV\n2,3,3300\n"))
    assert (sample.time_s, sample.current_a, sample.pack_v) == (120, 3, 3.3)


@pytest.mark.parametrize(
    "name",
    [
        "aboutenergy_u_i.csv",
        "arbin.xlsx",
        "basytec.txt",
        "biologic_absolute_time.txt",
        "maccor_days_clock.txt",
        "maccor_minutes_md.txt",
        "made_home_assistant.csv",
        "made_victron_vrm.csv",
        "neware_three_level.csv",
        "novonix.csv",
        "pec_test_column.csv",
    ],
)
def test_the_span_and_charge_of_more_exports(data, name):
    cases = json.loads((data / "exports/more/expected.json").read_text())
    (case,) = [case for case in cases if case["file"] == name]
    times_s, currents_a = np.array(
        [(s.time_s, s.current_a) for s in samples(data / "exports/more" / name)]
    ).T
    found = np.ptp(times_s), currents_a[1:] @ np.diff(times_s) / 3600
    assert found == pytest.approx((case["duration_s"], case["charge_ah"]), rel=1e-3)


WORDS = "time date current voltage cell1 cell2 temp state entity_id step_time mA °F"
VALUES = (
    "0 1 -2.5 3,312 1e99 18:05 0:00:01 01/02/03 2026-10-25T02:30:00 9999-12-31 46053.123456"
    " 1769903880 D x current voltage V"
)


@given(
    names=st.lists(st.sampled_from(WORDS.split()), max_size=3),
    rows=st.lists(
        st.lists(st.sampled_from(["", *VALUES.split()]), min_size=3, max_size=6), max_size=5
    ),
    skip=st.booleans(),
)
def test_any_table_is_read_in_order_or_refused(tmp_path_factory, names, rows, skip):
    text = "\n".join(map(";".join, [["time", "current", "voltage", *names], *rows]))
    try:
        found = samples(written(tmp_path_factory.getbasetemp(), text), skip_bad_rows=skip)
    except InputError:
        return
    assert found and [s.time_s for s in found] == sorted(s.time_s for s in found)
