"""TOML that is valid, but far deeper or longer than any config."""

import pytest

from bms_daemon.common.tables import parse_settings
from bms_daemon.config import load_config
from bms_daemon.errors import InputError


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[boards.a.sensors" + ".a" * 3000 + "]", "nested too deeply"),
        ("a" + ' . "a"' * 40_000 + " = 1", "nested too deeply"),
        ("pack = " + "{a.a.a.a.a.a.a.a.a.a = " * 150 + "1" + "}" * 150, "nested too deeply"),
        ("".join(f"k{n} = 1\n" for n in range(20_000)), "the first 50 problems"),
        ("ab" * 100_000 + " = 1", "abab: unknown key"),
    ],
    ids=["deep table", "deep key", "deep value", "many keys", "long key"],
)
def test_it_is_refused_in_a_short_message(tmp_path, text, message):
    (path := tmp_path / "pack.toml").write_text(text)
    with pytest.raises(InputError, match=message) as error:
        load_config(path)
    assert len(str(error.value)) < 4000


def test_a_setting_cannot_be_deeper_than_a_file():
    with pytest.raises(InputError, match="write KEY=VALUE"):
        parse_settings(["a." * 3000 + "a=1"] * 2)
