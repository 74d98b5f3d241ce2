"""A module that runs alone, while a host opens its port and so raises DTR."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from bms_daemon.commissioning.identify import identify
from bms_daemon.link.port import Port
from firmware.sim.rig import open_rig
from tests.firmware.test_capacitor_module import BOTH, module
from tests.support.processes import wait_for

pytestmark = pytest.mark.usefixtures("simulator")


@pytest.fixture
def rig(tmp_path):
    with open_rig(module(load_a=5.0), tmp_path) as opened:
        while opened.bench.relays != BOTH:
            assert opened.bench.time_s < 4
            opened.step()
        yield opened


def ask_what_is_there(rig, path):
    """As `bmsd ports PORT` does. Returns the answer, and whether the relays stayed closed."""
    kept = True
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(identify, str(path), listen_s=120, reply_s=120)
        wait_for(lambda: not rig.dtr.falls_on_close)  # by then the opener has emptied its buffer
        while not asking.done():
            rig.step()
            kept &= rig.bench.relays == BOTH
    return asking.result(), kept


@pytest.mark.parametrize("auto_reset", [False, True], ids=["as the guide has it", "as sold"])
def test_asking_drops_the_load_only_without_the_capacitor_on_reset(rig, tmp_path, auto_reset):
    rig.bench.auto_reset = auto_reset
    found, kept = ask_what_is_there(rig, tmp_path / "port")
    assert found.detail == "id 'module', firmware 2"
    assert (kept, found.was_reset) == (not auto_reset, auto_reset)


def test_only_the_first_of_our_opens_raises_dtr_unlike_another_programs(rig, tmp_path):
    def rises_for(opened):
        with contextlib.closing(opened):
            risen = rig.dtr.has_risen()
        assert not rig.dtr.has_risen()
        return risen

    def ours():
        port = Port(str(tmp_path / "port"), 115_200)
        port.open()
        return port

    def theirs():
        return os.fdopen(os.open(tmp_path / "port", os.O_RDONLY | os.O_NOCTTY), "rb")

    rises = [rises_for(opener()) for opener in (theirs, theirs, ours, ours, ours)]
    assert rises == [True, True, True, False, False]
    rig.dtr.replug()
    assert rises_for(ours())
