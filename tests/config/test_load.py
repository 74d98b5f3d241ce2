import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.cells.chemistry import CHEMISTRIES
from bms_daemon.common.tables import keys_of, lookup, merged, parse_settings
from bms_daemon.config import Config, load_config, make_config
from bms_daemon.devices.own import codec
from bms_daemon.devices.own.board_config import board_config
from bms_daemon.errors import InputError

ROOT = Path(__file__).parents[2]
SHORT = '[pack]\nchemistry = "lfp"\ncells = 4\ncapacity_ah = 100\n[board]\nport = "/dev/x"\n'


def config_with(*settings):
    return make_config(merged(tomllib.loads(SHORT), parse_settings(list(settings))))


def refusal(*settings):
    with pytest.raises(InputError) as error:
        config_with(*settings)
    return str(error.value)


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
@pytest.mark.parametrize(("cells", "capacity_ah"), [(1, 0.002), (6, 7), (32, 1000)])
def test_six_lines_make_a_working_config(chemistry, cells, capacity_ah):
    config = config_with(
        f"pack.chemistry={chemistry}", f"pack.cells={cells}", f"pack.capacity_ah={capacity_ah}"
    )
    assert config.hard_limits.pack_max_v > cells * config.charge.absorption_v


@pytest.mark.parametrize("name", ["lfp", "nmc", "lnmo", "lead-acid", "lic"])
def test_the_examples_commented_keys_are_the_defaults(name):
    path = ROOT / "config" / f"{name}.toml"
    uncommented = re.sub(r"^# (\[|\w+ = )", r"\1", path.read_text(), flags=re.MULTILINE)
    assert uncommented != path.read_text()
    assert make_config(tomllib.loads(uncommented)).model_dump() == load_config(path).model_dump()


def test_other_levels_follow_a_trip():
    config = config_with("faults.charge_undertemperature.trip_c=5", "charge.max_current_a=20")
    assert config.faults.charge_undertemperature.levels == (8, 5, 8)
    assert config.hard_limits.charge_min_c == 3
    assert config.faults.charge_overcurrent.trip_a == 25
    assert config.hard_limits.charge_current_a == 40


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("charge.max_curent_a=5", "did you mean charge.max_current_a?"),
        ("charge.MAX_CURRENT_A=5", "did you mean charge.max_current_a?"),
        ("chrage.max_current_a=5", "chrage: unknown key; did you mean charge?"),
        ("pack.port=/dev/x", "did you mean board.port?"),
        ("faults.cell_overvoltage.trip_c=3", "did you mean faults.cell_overvoltage.trip_v?"),
        ("pack.chemistry=lifepo4", "pack.chemistry: must be one of lead-acid, lfp, "),
        ("pack.cells=4.5", "pack.cells: must be a valid integer, not 4.5"),
        ("pack.capacity_ah=true", "pack.capacity_ah: must be a valid number"),
        ("charge.absorption_v=nan", "charge.absorption_v: must be a finite number"),
        ("charge=5", "charge: must be a table"),
        ("version=2", "version: must be 1"),
        ("charge.float_v=3.55", "charge.float_v (3.55) must not be above charge.absorption_v"),
        ("faults.cell_overvoltage.release_v=3.7", "release_v (3.7) must be below"),
        ("faults.cell_undervoltage.warn_v=2.5", "trip_v (2.6) must not be above"),
        ("faults.cell_overvoltage.trip_v=4.2", "trip_v (4.2) is unsafe for lfp: at most 3.9"),
        ("faults.charge_undertemperature.trip_c=-5", "(-5) is unsafe for lfp: at least 0"),
        ("hard_limits.cell_max_v=3.6", "must be below hard_limits.cell_max_v"),
        ("charge.max_current_a=5000", "charge.max_current_a (5000) is unsafe"),
        ("faults.pack_undervoltage.trip_v=11.9", "charging may never release it"),
        ("faults.charge_overcurrent.trip_a=5000", "charge_current_a (8000) is unsafe"),
        ("relays.charge=2", "must be different relays"),
        ("board.timeout_s=1.5", "board.timeout_s must be at least 3"),
        ("sensors.cell.offset_v=[0, 0]", "has 2 values; it needs 1 or 4"),
        ("sensors.cell.gain_v=0.00001", "too small for a reading to reach"),
        ("sensors.current.kind=acs712", "is beyond the ±20 A of sensors.current"),
        ("sensors.current.range_a=5", 'range_a has no effect with kind = "linear"'),
        ("sensors.temperature.kind=lm35", "charge_min_c (-2) is beyond what"),
        ("pack.cell=absent.json", "pack.cell: absent.json: cannot read it"),
    ],
)
def test_a_bad_setting_is_refused_by_name(setting, message):
    assert message in refusal(setting)


def test_every_kind_of_problem_comes_at_once():
    message = refusal("board.prot=x", "board.baud=fast", "charge.float_v=3.6", "relays.charge=3")
    for key in ("board.prot", "board.baud", "charge.float_v", "relays.charge"):
        assert key in message
    assert "4 problems" in message


def test_an_empty_file_lists_what_is_required():
    with pytest.raises(InputError, match="4 problems") as error:
        make_config({})
    assert "board.port: this key is required" in str(error.value)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("baud = 9,6", "line 7, `baud = 9,6`: write a decimal point"),
        ("baud =", "line 7, `baud =`: the value is missing"),
        ('port = "b"', "this is set twice"),
        ("[board]", "this is set twice"),
        ("on_silence = hold", "straight quotes"),
    ],
)
def test_bad_toml_names_the_line(tmp_path, line, message):
    (path := tmp_path / "c.toml").write_text(SHORT + line + "\n")
    with pytest.raises(InputError, match=re.escape(message)):
        load_config(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    (path := tmp_path / "c.toml").write_text("# 25 °C\n" + SHORT, encoding, newline="\r\n")
    assert load_config(path) == config_with()


def test_the_chemistry_may_be_in_capitals():
    assert config_with("pack.chemistry=LFP") == config_with()


def test_a_huge_file_is_refused(tmp_path):
    (path := tmp_path / "c.toml").write_text("#" * 300_000)
    with pytest.raises(InputError, match="limit of 256 KiB"):
        load_config(path)


def test_a_cell_file_of_another_chemistry_is_refused(data):
    assert "voltages of nmc, not of lfp" in refusal(f"pack.cell={data}/cells/lg_m50_BPX.json")


values = st.one_of(
    st.floats(), st.integers(), st.booleans(), st.text("abc", max_size=3), st.lists(st.floats())
)


@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(keys_of(Config)), values, max_size=3))
def test_any_value_is_refused_cleanly_or_can_be_sent_to_a_board(changes):
    table = tomllib.loads(SHORT)
    for key, value in changes.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        table = merged(table, value)
    try:
        config = make_config(table)
    except InputError:
        return
    message = board_config(config)
    assert codec.decode(codec.encode(message)) == message
    assert lookup(config.model_dump(), "hard_limits.cell_max_v") <= 3.9
