import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.errors import InputError
from bms_daemon.offline.logs import LogOptions, read_log

CLEAN = "time_s,current_a,voltage_v,temperature_c\n0,0,3.3,21.5\n1.5,-2.5,3.25,21.5\n"


def samples(path, **options):
    return [row.sample for row in read_log(path, LogOptions(**options))]


def written(folder, content):
    (path := folder / "log").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return path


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
        ("time_h,current,voltage\n1e308,1,3", "line 2: time is beyond"),
        ("time,current,voltage\n-1e308,1,3\n1e308,1,3", "line 2: time is beyond"),
        ("time,current,cell0,cell1\n0,1,3,3", "its cells count from 0"),
        (f"time,current,cell{'1' * 5000}\n0,1,3", "found no header"),
    ],
    ids=["overflow", "span", "cell 0", "endless number"],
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


def test_a_row_of_units_may_leave_out_the_currents_but_not_name_an_unknown_one(tmp_path):
    def rows(units):
        (path := tmp_path / "log.csv").write_text(
            f"time,current,voltage\n{units}\n2,3,3300\n", "utf-8"
        )
        return [(s.time_s, s.current_a, s.pack_v) for s, _ in read_log(path, LogOptions())]

    assert rows("min,-,mV") == [(120, 3, 3.3)]
    with pytest.raises(InputError, match="line 2"):
        rows("s,µA,mV")
