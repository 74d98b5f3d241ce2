import sys

import pytest

from bms_daemon.errors import InputError
from bms_daemon.outputs.extras import require_extras
from tests.support.loop import profile


@pytest.mark.parametrize(
    ("module", "tables", "extra"),
    [
        ("can", {"inverter": {"profile": "pylontech", "port": "can0"}}, "can"),
        ("paho", {"mqtt": {"host": "127.0.0.1"}}, "mqtt"),
        ("prometheus_client", {"web": {"metrics": True}}, "metrics"),
    ],
)
def test_a_missing_extra_is_named_only_if_it_is_needed(monkeypatch, module, tables, extra):
    monkeypatch.setitem(sys.modules, module, None)
    require_extras(profile())
    with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]'"):
        require_extras(profile(**tables))
