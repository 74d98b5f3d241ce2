import subprocess
import sys
from pathlib import Path

import pytest

from bms_daemon.messages import Relay
from tests.support.loop import Loop, profile


@pytest.mark.parametrize(
    "method",
    [
        "bms_daemon.estimators.soc.model.ModelSoc.step",
        "bms_daemon.estimators.anode.AnodeObserver.step",
    ],
)
def test_a_failed_estimator_means_unknown_and_a_cautious_limit_until_it_is_back(
    method, monkeypatch
):
    loop = Loop(profile("nmc"), {"soc": 0.2}, charger_a=20.0, ambient_c=15.0)
    loop.run(20)
    with monkeypatch.context() as patch:
        patch.setattr(method, lambda *_: 1 / 0)
        status = loop.run(10)[-1]
    assert status.estimates.anode_v is None
    assert [(fault.name, fault.level) for fault in status.faults] == [
        ("estimator_failed", "warning")
    ]
    assert (status.charge_limit_a.value, status.charge_limit_a.cause) == (4, "anode_unknown")
    assert loop.plant.closed == Relay.CHARGE | Relay.DISCHARGE
    status = loop.run(70)[-1]
    assert status.faults == ()
    assert status.estimates.anode_v > 0


NOTHING_COMPILES_LATE = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from tests.support.loop import Loop, profile

def loaded():
    return sum(len(item.overloads) for item in gc.get_objects() if isinstance(item, Dispatcher))

config = profile(sys.argv[1], soc={"rest_s": 20, "method": sys.argv[2]}, charge={"tail_s": 10})
loop = Loop(config, {"soc": 0.995})
before = loaded()
loop.run(60)
loop.set(charger_a=50.0).until(lambda: "full" in [event.name for event in loop.events("soc")], 3600)
assert 0 < before == loaded()
"""


@pytest.mark.parametrize(("name", "method"), [("lfp", "model"), ("lead-acid", "bands")])
def test_every_kernel_is_compiled_before_the_first_step(name, method):
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", NOTHING_COMPILES_LATE, name, method],
        cwd=root,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["lfp", "lead-acid", "lic"])
def test_no_step_waits_for_the_compiler(name):
    """In a process of its own, since other tests would have loaded the kernels."""
    script = f"""
from numba.core.dispatcher import Dispatcher
from bms_daemon.emulator.day import ordinary_day
from tests.support.loop import Loop, profile
config = profile("{name}")
loop = Loop(config, scenario=ordinary_day(config))
late = []
Dispatcher._compile_for_args = lambda self, *args: late.append(self)
loop.run(1500)
assert not late, late
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
