"""bmsd fit calendar, fit relaxation and forecast."""

import math
from datetime import date

import numpy as np
import pytest

from bms_daemon.config import load_config
from bms_daemon.config.profiles import profile_path
from bms_daemon.errors import InputError
from bms_daemon.offline import relaxation_fit
from bms_daemon.offline.calendar_fit import Series, fit_storage_law, losses, read_series, summary
from bms_daemon.offline.forecast import Forecast, History, read_history, steady_history
from bms_daemon.settings.ageing import StorageLaw, load_storage_law, shipped_storage_law
from tests.support.processes import bmsd

A, B_K = 6.0, 3600.0
ROOT_LAW = StorageLaw(
    soc=[0.5], a=[A], b_k=[B_K], exponent=[0.5], temperature_c=[10.0, 45.0], days=300.0
)
HEADER = "days,temperature_c,soc,relative_capacity\n"


def k(celsius):
    return np.exp(A - B_K / (273.15 + np.asarray(celsius)))


def written(tmp_path, text):
    (path := tmp_path / "in.csv").write_text(text)
    return path


def test_the_square_root_law_is_the_published_integral():
    celsius = np.random.default_rng(0).uniform(10, 45, 200)
    history = History(3.0 * np.arange(1, 201), celsius, np.full(200, 0.5))
    assert Forecast(ROOT_LAW, history).losses == pytest.approx(
        np.cumsum(3 * k(celsius) ** 2) ** 0.5
    )


def test_one_cell_stepped_through_temperatures_gives_the_arrhenius_line(tmp_path):
    celsius = [25, 45, 35, 15, 40]
    loss = np.sqrt(np.cumsum(45 * k(celsius) ** 2))
    rows = [f"{45 * n + 45},{celsius[n]},0.5,{1 - loss[n]}" for n in range(5)]
    cells = read_series(written(tmp_path, HEADER + "\n".join(["0,25,0.5,1", *rows])))
    assert [cell.stepped for cell in cells] == [True]
    for square_root in (True, False):
        law = fit_storage_law(cells, square_root)
        later = Forecast(law, steady_history(30, 0.5, 4)).losses[-1]
        assert later == pytest.approx(k(30) * math.sqrt(4 * 365.25), rel=0.03)
    assert "Not determined: the effect of SOC; none is assumed" in summary(law, cells)


def test_eleven_months_of_measurements_forecast_the_next_eighteen(data):
    cells = read_series(data / "ageing/calendar_lfp.csv")
    law = fit_storage_law([Series(*(column[c.days <= 335] for column in c)) for c in cells])
    misses = np.array([(losses(law, c) - c.loss)[c.days > 335] for c in cells])
    assert np.sqrt(np.mean(misses**2)) <= 0.008
    assert abs(misses[[c.temperature_c[0] <= 40 for c in cells]]).max() <= 0.02


def test_the_shipped_law_is_what_the_command_fits_and_a_config_takes_it(data, tmp_path):
    bmsd("fit", "calendar", data / "ageing/calendar_lfp.csv", "--out", out := tmp_path / "a.toml")
    (config := tmp_path / "pack.toml").write_text(profile_path("nmc").read_text() + out.read_text())
    fitted = load_config(config).ageing.storage
    assert fitted == load_storage_law(config)
    for cell in read_series(data / "ageing/calendar_lfp.csv"):
        assert losses(fitted, cell) == pytest.approx(losses(shipped_storage_law("lfp"), cell), 0.01)


def test_a_table_sorted_by_day_is_a_cell_for_each_condition(tmp_path):
    rows = [f"{d},{c},1,{1 - k(c) * d**0.5}" for d in (0, 30, 60) for c in (25, 40)]
    cells = read_series(written(tmp_path, HEADER + "\n".join(rows)))
    assert [cell.temperature_c.tolist() for cell in cells] == [[25] * 3, [40] * 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "0,25,50,1", "line 2: soc is 50.*--column soc=soc:percent"),
        (HEADER + "0,298,0.5,1", "temperature_c is 298"),
        (HEADER + "0,25,0.5,", "relative_capacity is missing"),
        (HEADER + "0,25,0.5,1\n30,25,0.5,1", "two checks"),
        (HEADER + "60,25,1,.9\n30,40,1,.9\n50,25,1,.9", "Add a `cell` column"),
        ("days,temperature_c,soc\n0,25,1", "needs one of the columns"),
        ("days,temperature_c,soc,capacity_ah\n9,25,1,3", "no capacity at day 0"),
    ],
)
def test_bad_checks_are_refused_with_their_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_series(written(tmp_path, text))


def test_a_history_whose_days_go_back_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: the days go back"):
        read_history(written(tmp_path, HEADER + "5,25,1\n4,25,1"))


@pytest.mark.parametrize("years", [0.5, 50])
def test_the_date_of_80_percent_within_or_after_the_history(years):
    forecast = Forecast(ROOT_LAW, steady_history(35, 0.5, years))
    assert forecast.end_days() == pytest.approx((0.2 / k(35)) ** 2, rel=1e-4)


def test_going_on_with_a_mix_of_conditions_is_like_repeating_the_history():
    def weeks(count):
        celsius, soc = np.resize([15.0, 45.0], count), np.resize([0.2, 0.6, 1.0], count)
        return Forecast(
            shipped_storage_law("lfp"), History(7.0 * np.arange(1, count + 1), celsius, soc)
        )

    assert weeks(6).end_days() == pytest.approx(weeks(3000).end_days(), rel=0.01)


def test_time_outside_the_tested_range_is_flagged():
    history = History(np.array([10.0, 14.0]), np.array([25.0, 55.0]), np.array([0.5, 0.5]))
    lines = list(Forecast(ROOT_LAW, history).lines(date(2030, 1, 1)))
    assert lines[2:] == ["Warning: 4 days lie outside the storage law's tested 10 to 45 °C"]


def test_a_user_compares_storing_full_and_at_60_percent(tmp_path):
    history = written(tmp_path, "days,temperature_c,soc\n0,30,0.3\n365,30,0.3")
    words = "forecast", history, "--ageing", "lfp", "--start", "2030-01-01"
    lines = bmsd(*words, "--soc", 1, "--soc", 0.6).stdout.splitlines()
    full, gentle = (date.fromisoformat(line[-10:]) for line in lines if "80 % is" in line)
    assert date(2033, 1, 1) < full < gentle
    bmsd(*words, "--out", tmp_path / "out.csv")
    rows = (tmp_path / "out.csv").read_text().split()
    assert rows[:2] == ["days,temperature_c,soc,capacity_loss", "0,30,0.3,0"]
    assert "also an input" in bmsd(*words, "--out", history, status=2).stderr


def trials(path):
    return list(relaxation_fit.trials(relaxation_fit.read_rests(path, 120, 1560)[0]))


def test_the_slope_finds_the_capacity_of_an_ncm_cell_that_was_left_out(data):
    found = trials(data / "ageing/relaxation_ncm.csv.gz")
    assert all(trial.line for trial in found)
    assert relaxation_fit.rms(np.concatenate([trial.misses for trial in found])) <= 0.016


def test_no_line_is_given_where_the_slope_fails_on_nca(data):
    found = trials(data / "ageing/relaxation_nca.csv.gz")
    assert [trial.title[:11] for trial in found if not trial.line] == ["25 °C, 0.5C", "25 °C, 1C, "]


def test_too_few_cells_give_no_file(tmp_path):
    header = (
        "cell,temperature_c,charge_rate_c,capacity_ah,voltage_120s_v,voltage_400s_v,voltage_1200s_v"
    )
    rests = written(tmp_path, header + "\na,25,0.5,3,4.18,4.17,4.16")
    done = bmsd("fit", "relaxation", rests, "--out", tmp_path / "out.toml", status=2)
    assert "it takes 3 cells" in done.stderr
    assert not (tmp_path / "out.toml").exists()
