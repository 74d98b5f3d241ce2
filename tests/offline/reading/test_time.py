from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from bms_daemon.errors import InputError
from tests.support.logs import lines, read

START = datetime(2026, 1, 31, 23, 58)
MOMENTS = [START + timedelta(minutes=n) for n in range(4)]
MINUTES = [0, 60, 120, 180]


def times(folder, name, texts, *columns, **options):
    rows = [f"{text};1;3.3" for text in texts]
    samples, account = read(folder, lines(f"{name};current;voltage", *rows), *columns, **options)
    return [sample.time_s - samples[0].time_s for sample in samples], account


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        ("time", "%Y-%m-%d %H:%M:%S"),
        ("_time", "%Y-%m-%dT%H:%M:%S.%fZ"),
        ("created_at", "%Y-%m-%d %H:%M:%S UTC"),
        ("Timestamp (UTC)", "%Y-%m-%dT%H:%M:%S+00:00"),
        ("Date/Time", "%d/%m/%Y %H:%M"),
        ("DateTime", "%m/%d/%Y %I:%M:%S %p"),
        ("Zeitstempel", "%d.%m.%Y, %H:%M:%S,000"),
        ("Date", "%d-%b-%y %H:%M:%S"),
        ("when", "%a %b %d %H:%M:%S %Y"),
        ("", "%B %d, %Y at %I:%M %p"),
        ("time", "%Y%m%dT%H%M%S"),
        ("time", "%Y%m%d%H%M%S"),
        ("time", "%Y-%m-%d_%H-%M-%S"),
        ("time", "%Y/%m/%d %H:%M:%S:000"),
        ("time", "%a, %d %b %Y %H:%M:%S GMT+0000 (Greenwich Mean Time)"),
        ("Date;Time", "%d/%m/%Y;%H:%M:%S"),
        ("Time;Date", "%I:%M %p;%m/%d/%Y"),
        ("Datum;Uhrzeit", "%d.%m.%Y 00:00:00;%H:%M"),
        ("date;time", "%Y%m%d;%H:%M:%S"),
        ("Year;Month;Day;Hour;Minute;Second", "%Y;%m;%d;%H;%M;%S"),
    ],
)
def test_dates_across_midnight_and_the_end_of_a_month(tmp_path, name, spelling):
    found, account = times(tmp_path, name, [f"{moment:{spelling}}" for moment in MOMENTS])
    assert found == MINUTES
    assert "2026-01-31 23:58:00" in account


@pytest.mark.parametrize(
    ("name", "texts"),
    [
        ("time", [1769903880 + s for s in MINUTES]),
        ("timestamp", [1000 * (1769903880 + s) for s in MINUTES]),
        ("time", [10**9 * (1769903880 + s) for s in MINUTES]),
        ("time", [f"{46053 + (86280 + s) / 86400:.10f}" for s in MINUTES]),
        (
            "date;time",
            [f"{46053 + s // 86400};{s % 86400 / 86400}" for s in range(86280, 86461, 60)],
        ),
        ("time", [f"{m:%H:%M:%S}" for m in MOMENTS]),
        ("time", [f"{m:%I:%M:%S %p}" for m in MOMENTS]),
        ("time", [f"{m:%H:%M}" for m in MOMENTS]),
        ("Time (mm:ss)", ["00:00", "01:00", "02:00", "03:00"]),
        ("Test Time", ["0d 23:58:0", "0d 23:59:0", "1d 00:00:0", "1d 00:01:0.0"]),
        ("elapsed", ["0 days 23:58:00", "23:59:00", "1.00:00:00", "1:00:01:00"]),
        ("uptime", ["23H58M0S", "23h 59m", "1 day", "1D0H1M"]),
        ("Time (days)", [s / 86400 for s in MINUTES]),
        ("Time [h]", [f"{s / 3600}".replace(".", ",") for s in MINUTES]),
        ("minutes", range(4)),
        ("millis", [1000 * s for s in MINUTES]),
        ("Test;Total Time", [f"25209;{s}" for s in MINUTES]),
        ("Step Time", [0, 60, 120, 60]),
        ("time", [f"{m}" for m in reversed(MOMENTS)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_counts_clocks_and_durations(tmp_path, name, texts):
    assert times(tmp_path, name, texts)[0] == pytest.approx(MINUTES)


def test_the_date_gives_a_missing_unit_and_replaces_a_time_that_starts_again(tmp_path):
    found, account = times(
        tmp_path, "TestTime;DPt Time", [f"{n};{m}" for n, m in enumerate(MOMENTS)]
    )
    assert (found, "in min, as 'DPt Time' shows" in account) == (MINUTES, True)
    restarting = [f"0:0{n % 2}:00;{moment}" for n, moment in enumerate(MOMENTS)]
    assert times(tmp_path, "Time(h:min:s.ms);Realtime", restarting)[0] == MINUTES


def test_day_and_month(tmp_path):
    found, account = times(tmp_path, "time", ["01/02/2026 23:59", "01/03/2026 00:00"])
    assert found == [0, 60]
    assert "month first" in account and "--date-order dmy or mdy" in account
    found, account = times(tmp_path, "time", ["01/02/2026 10:00", "01/02/2026 10:01"])
    assert "cannot be told apart" in account
    daily = ["01/02/2026 10:00", "01/03/2026 10:00"]
    with pytest.raises(InputError, match=r"cannot be told apart.*--date-order dmy or mdy"):
        times(tmp_path, "time", daily)
    assert times(tmp_path, "time", daily, date_order="dmy")[0] == [0, 28 * 86400]
    assert times(tmp_path, "time", daily, date_order="mdy")[0] == [0, 86400]
    assert times(tmp_path, "time", ["26/01/10 23:59", "26/01/11 00:00"])[0] == [0, 60]
    with pytest.raises(InputError, match=r"line [23]: time is no date in the order"):
        times(tmp_path, "time", ["13/01/2026 10:00", "01/14/2026 10:00"])


@pytest.mark.parametrize("step_s", [2, 300, 3600])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", datetime(2025, 10, 25, 23)),
        ("Europe/Berlin", datetime(2026, 3, 28, 23)),
        ("America/New_York", datetime(2025, 11, 2, 4)),
    ],
)
def test_summer_time(tmp_path, zone, start, step_s):
    spans_s = list(range(0, 4 * 3600 + 1, step_s))
    moments = [start.replace(tzinfo=UTC) + timedelta(seconds=s) for s in spans_s]
    moments = [moment.astimezone(ZoneInfo(zone)) for moment in moments]
    local = [f"{moment:%F %T}" for moment in moments]
    found, account = times(tmp_path, "time", local)
    assert found == spans_s
    assert "summer time is taken to" in account and f"to {local[-1]}" in account
    assert times(tmp_path, "time", local[::-1], time_zone=zone.lower())[0] == spans_s
    if step_s > 2:
        for spelling in ("%FT%T%z", "%F %T %Z"):
            assert times(tmp_path, "time", [f"{m:{spelling}}" for m in moments])[0] == spans_s


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["2026-01-10 02:55:00", "2026-01-10 02:00:00"], "line 3: time runs back by 3300 s"),
        ([0, 10, 20, 0, 10, 30], "would drop 2 rows of 6.*--column step_time=time"),
        (["00:00", "00:05"], "--column time=time:h or --column time=time:min"),
        (["2026-01-10 10:00:00", "2026-01-10 25:61:00"], "line 3: time is '2026-01-10 25:61:00'"),
        (["2026-01-10 10:00:00", "2026-01-10 10:01:00Z"], "some have none"),
        (["2026-01-10", "2026-01-10"], "no time.*--column time="),
        ([0, ""], "line 3: time is empty"),
    ],
)
def test_a_time_that_is_unclear_is_refused_with_the_way_out(tmp_path, texts, message):
    with pytest.raises(InputError, match=message):
        times(tmp_path, "time", texts)


def test_the_ways_out(tmp_path):
    assert times(tmp_path, "time", [0, 10, 20, 0, 10], "step_time=time")[0] == [0, 10, 20, 20, 30]
    assert times(tmp_path, "time", ["00:00", "00:05"], "time=time:min")[0] == [0, 5]
    assert times(tmp_path, "time", [46053.25, 46053.5], "time=time:days")[0] == [0, 21600]
    found, account = times(tmp_path, "time", [0, 10, 5, "", 20], skip_backward_time=True)
    assert found == [0, 10, 20]
    assert "1 row with no time (line 5); 1 row whose time runs back (line 4)" in account
    spring = ["2026-03-29 01:50:00", "2026-03-29 01:55:00", "2026-03-29 03:00:00"]
    assert times(tmp_path, "time", spring, time_zone="UTC")[0] == [0, 300, 4200]
    with pytest.raises(InputError, match="no such zone"):
        times(tmp_path, "time", spring, time_zone="../Mars")
