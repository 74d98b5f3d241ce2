from bms_daemon.messages import Cause
from bms_daemon.outputs.document import REASONS, document
from tests.support.loop import Loop, profile


def test_every_cause_has_its_reason():
    assert set(Cause) <= REASONS.keys()


def test_a_cold_pack_whose_voltage_limits_the_load_is_not_called_empty():
    config = profile(discharge={"max_current_a": 300})
    loop = Loop(config, {"soc": 0.7}, initial_soc=0.7, ambient_c=0.0, load_a=5.0)
    loop.run(30)
    limit = document(loop.overview)["discharge_limit_a"]
    assert limit["cause"] == "bottom_cell"
    assert "lowest cell's voltage" in limit["reason"]
