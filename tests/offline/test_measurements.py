import pytest

from bms_daemon.errors import InputError
from bms_daemon.offline.measurements import TableOptions, read_measurements
from tests.support.logs import written

NAMES = "days", "temperature_c", "soc", "capacity_ah"


def read(folder, text, *columns, **options):
    table = read_measurements(
        written(folder, text), NAMES, options=TableOptions(columns, **options)
    )
    return [table[name][-1] for name in NAMES]


@pytest.mark.parametrize(
    "text",
    [
        'days,temperature_c,soc,capacity_ah\n"1,400",25,0.5,2.75',
        "days;temperature_c;soc;capacity_ah\n1.400;25;0,5;2,750",
        "Time (weeks),Temp (°F),SOC (%),Capacity (mAh)\n200,77,50,2750",
        "Days,Temperature,SOC,Capacity\nd,K,%,Ah\n1400,298.15,50,2.75\nend of test",
        "weeks,temperature,soc,capacity\n200,25 °C,50%,2.75 Ah",
    ],
    ids=range(5),
)
def test_thousands_and_units(tmp_path, text):
    assert read(tmp_path, text) == pytest.approx([1400, 25, 0.5, 2.75])


def test_what_is_unclear_needs_an_option(tmp_path):
    text, told = 'time,temperature,soc,capacity\n"1,400",25,1,3', []
    with pytest.raises(InputError, match=r"no days among.*--column days=HEADER"):
        read(tmp_path, text)
    with pytest.raises(InputError, match=r"line 2: time is '1,400'.*--decimal"):
        read(tmp_path, text, "days=time")
    assert read(tmp_path, text, "days=time", decimal="point", tell=told.append)[0] == 1400
    assert "a comma sets thousands apart" in told[0] and "'time' taken as days" in told[0]


def test_a_padded_decimal_among_whole_numbers_is_doubted(tmp_path):
    text, told = "days;temperature;soc;capacity\n600;25;0,5;2,8\n1,100;25;0,5;2,7\nTotal;;;5,5", []
    with pytest.raises(InputError, match=r"line 3: days is '1,100'.*--decimal"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal="point") == [1100, 25, 0.5, 2.7]
    read(tmp_path, text.replace(",", "."), tell=told.append)
    assert "1.100 is taken as a decimal" in told[0] and "1 row of totals" in told[0]
