import csv

import pytest

from tests.support.processes import bmsd

SENSOR_FAULTS = ["open_wire", "sensor", "thermistor", "no_temperature", "mismatch", "relay"]


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_weak_cell_of_a_measured_pack_is_singled_out(data, tmp_path):
    pack = ["--cell", "lfp", "--set", "pack.cells=4", "--set", "pack.capacity_ah=90"]
    log = data / "soc/lfp_4s_pack/discharge.csv"
    summary = bmsd("replay", log, *pack, "--out", tmp_path / "out.csv").stdout
    assert "cell 4 stands out" in summary
    assert "cell_spread_low warned 1×" in summary
    assert not any(f"cell {number} " in summary for number in (1, 2, 3))
    last = rows_of(tmp_path / "out.csv")[-1]
    assert (last["lowest_cell"], last["discharge_limited_by"]) == ("4", "cell_undervoltage")


def test_ten_days_of_a_lead_acid_battery_raise_no_sensor_fault(data, tmp_path):
    (config := tmp_path / "lead.toml").write_text(bmsd("init", "--profile", "lead-acid").stdout)
    summary = bmsd("replay", data / "lead_acid/cycling_12v17ah.csv", "--config", config).stdout
    assert "12726 rows" in summary
    assert "pack_undervoltage warned" in summary
    assert not [name for name in SENSOR_FAULTS if name in summary]


def test_one_row_out_for_each_row_in_and_estimation_outlives_a_trip(tmp_path):
    rows = [f"{60 * n},-1,{'' if n == 0 else 3.24 - 0.003 * n},70" for n in range(31)]
    (log := tmp_path / "log.csv").write_text(
        "\n".join(["time_s,current_a,voltage_v,temperature_c", *rows])
    )
    options = ["--cell", "lfp", "--set", "pack.capacity_ah=2", "--out", tmp_path / "out.csv"]
    bmsd("replay", log, *options)
    out = rows_of(tmp_path / "out.csv")
    assert len(out) == 31
    assert out[0]["soc"] == out[0]["anode_v"] == ""
    assert "discharge_overtemperature" in out[-1]["faults"]
    assert float(out[1]["soc"]) - float(out[-1]["soc"]) > 0.05
    assert float(out[-1]["charge_limit_a"]) == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "header"),
        ("time_s,current_a,voltage_v\n", "no rows"),
        ("time_s,current_a,voltage_v\n5,0,3.3\n4,0,3.3\n", "line 3"),
        ("time_s,current_a,voltage_v\n0,0,3.3\n1,zero,3.3\n", "'zero'"),
        ("time_s,current_a,cell1_v,cell2_v\n0,0,3.3,3.3\n", "pack.cells is 1"),
    ],
)
def test_a_bad_log_is_named_and_the_old_output_is_kept(tmp_path, text, message):
    (log := tmp_path / "log.csv").write_text(text)
    (out := tmp_path / "out.csv").write_text("old")
    assert message in bmsd("replay", log, "--cell", "lfp", "--out", out, status=2).stderr
    assert out.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_the_log_is_never_overwritten_by_its_own_replay(tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,3.3\n")
    assert "also an input" in bmsd("replay", log, "--cell", "lfp", "--out", log, status=2).stderr
