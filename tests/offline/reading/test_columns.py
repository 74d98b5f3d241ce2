import math

import pytest

from bms_daemon.errors import InputError
from tests.support.logs import lines, read


def values(sample):
    return sample.current_a, sample.pack_v, *sample.cells_v, *sample.temperatures_c


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("~Time[s],I[A],U[V],T1[°C]", "-2.5,3.25,-5"),
        ("Test_Time(s),Current(A),Voltage(V),Temperature (F)_1", "-2.5,3.25,23"),
        ("Time,I,V,T", "-2.5,3.25,-5"),
        ("t,Cur(mA),Vol(mV),Temp(°F)", "-2500,3250,23"),
        ("time/s,<I>/µA,Ewe/V,Temperature/K", "-2500000,3.25,268.15"),
        (
            "Time,Current_measured,Voltage_measured,Temperature_measured,Current_load",
            "-2.5,3.25,-5,9",
        ),
        ("time,BatteryCurrent,PackVoltage,batt_temp,MOS Temp,PV Voltage", "-2.5,3.25,-5,60,99"),
        ("TIME,PACKCURRENT,VBAT,CELL TEMPERATURE 1", "-2.5,3250,268.15"),
        ("Zeit in s,Strom in A,Spannung in V,Temperatur in °C", "-2.5,3.25,-5"),
        ("time,Current (0.1A),Voltage (10mV),Temp (0.1°C)", "-25,325,-50"),
        ("time,current,voltage,temp", "-2500 mA,3.25V,23 °F"),
        ("time,current,voltage,temp\ns,µA,mV,°F", "-2500000,3250,23"),
        ("time,Charge current,Discharge current,Battery voltage,Ambient temp", "0,2.5,3.25,-5"),
        ("time,Discharge current,voltage,temp1,temp2,temp3", "2.5,3.25,-5,,-273"),
        ("time,Current limit,Set voltage,Max cell voltage,amps,volts,temp", "9,9,9,-2.5,3.25,-5"),
        ("time,current,Shunt voltage,Bus voltage,temp,V1,V2", "-2.5,0.01,3.25,-5,0.1,0.2"),
    ],
    ids=range(16),
)
def test_names_and_units(tmp_path, header, row, encoding):
    (sample,), _ = read(tmp_path, lines(header, f"0,{row}").encode(encoding))
    assert values(sample) == pytest.approx((-2.5, 3.25, -5))


def test_chinese_names_in_their_code_page(tmp_path):
    text = lines("时间(s),电流(mA),电压(V),温度(℃)", "0,-2500,3.25,-5")
    for encoding in ("utf-8", "gb18030"):
        assert values(read(tmp_path, text.encode(encoding))[0][0]) == (-2.5, 3.25, -5)


@pytest.mark.parametrize(
    "name", ["Cell{}", "cell_voltage_{:02}", "Cell {} Voltage (mV)", "VCell{}", "CellVolt{}", "V{}"]
)
def test_cells_in_any_order_without_the_spare_inputs(tmp_path, name):
    header = ",".join(["time,current", *(name.format(n) for n in (2, 1, 3, 4))])
    (sample,), account = read(tmp_path, lines(header, "0,1,3200,3100,0,"))
    assert sample.cells_v == (3.1, 3.2)
    assert "not used" in account


def test_cells_that_count_from_zero(tmp_path):
    (sample,), account = read(tmp_path, "time,current,cell0,cell1\n0,1,3.1,3.2")
    assert (sample.cells_v, "count from 0" in account) == ((3.1, 3.2), True)


def test_a_slow_column_holds_and_a_failed_one_does_not(tmp_path):
    rows = [(n, 1, "" if n in (4, 5) else 3.3, 20 + n if n % 3 == 1 else "") for n in range(9)]
    samples, account = read(tmp_path, lines("time,current,voltage,temp", *rows))
    assert [s.temperatures_c[0] for s in samples] == [21, 21, 21, 21, 24, 24, 24, 27, 27]
    assert [n for n, s in enumerate(samples) if math.isnan(s.pack_v)] == [4, 5]
    assert "keep their last value: 'temp'" in account and "'voltage' is empty in 2 rows" in account


def test_any_column_is_named_by_hand_by_its_text_or_its_place(tmp_path):
    columns = "time=#1:min", "current=#3:mA", "voltage=#2", "temperature=#4:°F"
    for header in ("", "x,x,x,x"):
        samples, _ = read(tmp_path, lines(header, "1,3.25,-2500,23", "2,3.25,-2500,23"), *columns)
        assert [(s.time_s, *values(s)) for s in samples] == [(t, -2.5, 3.25, -5) for t in (60, 120)]
    text = lines("time,current,voltage,temp,my pack,SoC", "0,1,9,20,3.3,55")
    (sample,), account = read(tmp_path, text, "voltage=MY PACK", "temperature=none", "soc_ref=soc")
    assert values(sample) == (1, 3.3)
    assert "'SoC' taken as percent: 0.55" in account


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (
            "time,volts,flow\n0,3,1",
            (),
            "no current among 'time', 'volts', 'flow'.*--column current=",
        ),
        ("Test,current,voltage\n7,1,3", (), "no time among.*--column time="),
        ("time,Current (C-rate),voltage\n0,1,3", (), "no current"),
        (
            "time,current,voltage\ns,furlong,V\n0,1,3",
            (),
            "line 2: the unit 'furlong'.*current:UNIT",
        ),
        ("time,current,voltage\nweeks,A,V\n0,1,3", (), "line 2: the unit 'weeks'"),
        (
            "time,a bms current,b bms current,voltage\n0,1,1,3",
            (),
            "choose with --column 'current=a",
        ),
        ("time,current,voltage\n0,,3", (), "no current in any row.*--column current="),
        ("time,current,cell1,cell3\n0,1,3,3", (), "none for cell2.*--column cell2="),
        ("time,current,voltage\n0,1,3", ["current=flow"], "has no column 'flow', only 'time'"),
        ("time,current,voltage\n0,1,3", ["current=current:W"], "must be one of A, mA"),
        ("time,current,voltage\n0,1,3", ["amps=current"], "QUANTITY is one of time"),
    ],
    ids=range(11),
)
def test_a_refusal_shows_the_option(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, *columns)


@pytest.mark.parametrize(
    ("text", "time_s", "pack_v"),
    [
        ('time,current,voltage\n"1,100",0.5,3.312', 1100, 3.312),
        ("time;current;voltage\n1.100;0,5;3,312", 1100, 3.312),
        ("time;current;voltage\n1 100;1;3,312", 1100, 3.312),
        ('time,current,voltage\n"1,100.5","0,5","3,31"', 1100.5, 3.31),
        ("time\tcurrent\tvoltage\n1'100\t0,000\t3,312", 1100, 3.312),
    ],
)
def test_thousands_are_told_from_decimals(tmp_path, text, time_s, pack_v):
    (sample,), _ = read(tmp_path, text)
    assert (sample.time_s, sample.pack_v) == (time_s, pack_v)


def test_a_comma_that_could_be_either_needs_the_option(tmp_path):
    text = 'time,current,voltage\n"1,100",1,12'
    with pytest.raises(InputError, match=r"line 2: .*'1,100'.*--decimal"):
        read(tmp_path, text)
    assert [read(tmp_path, text, decimal=d)[0][0].time_s for d in ("point", "comma")] == [1100, 1.1]


@pytest.mark.parametrize("text", ["1_0", "inf", "1e999", "1.2.3", "3 V", "0x10", "1 2"])
def test_what_only_looks_like_a_number_is_refused_or_dropped(tmp_path, text):
    log = lines("time,current,voltage", "0,1.5,3.3", f"1,{text},3.3")
    with pytest.raises(InputError, match=r"line 3: 'current' is .*--skip-bad-rows"):
        read(tmp_path, log)
    samples, account = read(tmp_path, log, skip_bad_rows=True)
    assert len(samples) == 1 and "1 row with a value that is no number (line 3)" in account
