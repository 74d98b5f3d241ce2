"""The daemon against a real Home Assistant. It runs only with `-m home_assistant`."""

import json
import os
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.broker import Broker
from tests.support.daemon import daemon, emulated_board, write_config
from tests.support.processes import wait_for

pytestmark = pytest.mark.home_assistant
SCRIPT = Path(__file__).parents[1] / "support/home_assistant.py"
CHARGED, SOC = "sensor.battery_energy_charged", "sensor.battery_state_of_charge"


@pytest.fixture
def hass(tmp_path):
    """The broker's port, and a function that waits until Home Assistant knows something."""
    python = os.environ.get("BMSD_HASS_PYTHON") or pytest.fail("see docs/development.md")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        Broker(tmp_path) as broker,
        subprocess.Popen([python, "-P", SCRIPT, tmp_path, str(broker.port)], **pipes) as process,
    ):

        def ask(condition):
            time.sleep(0.5)
            print(file=process.stdin, flush=True)
            known = json.loads(process.stdout.readline())
            return condition(known) and known

        try:
            yield broker.port, lambda condition: wait_for(lambda: ask(condition))
        finally:
            process.kill()


def numbers(known, entity):
    return [float(value) for value in known["values"].get(entity, ()) if value[0].isdigit()]


def test_the_pack_is_discovered_and_an_edit_books_no_negative_energy(hass, tmp_path):
    port, until = hass
    until(lambda known: True)
    more = (
        f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\ninterval_s = 1\n'
        f'[web]\nenabled = false\n[service]\nstate_dir = "{tmp_path}/state"'
    )
    most_kwh = 0.0
    for edit, capacity_ah in (("", 100), ('name = "new"', 120)):
        pack = f'chemistry = "lfp"\ncells = 4\ncapacity_ah = {capacity_ah}\n{edit}'
        file = write_config(tmp_path, pack, more=more)
        with emulated_board(file), daemon(file) as running:
            enough_kwh = most_kwh + 0.01
            known = until(lambda k, kwh=enough_kwh: max(numbers(k, CHARGED), default=0) > kwh)
            states = known["states"]
            assert known["models"] == [f"4 lfp cells of {capacity_ah} Ah"]
            assert 12 < float(states["sensor.battery_voltage"]) < 14.6
            assert 0 <= float(states[SOC]) <= 100
            assert states["binary_sensor.battery_charge_relay"] == "on"
            assert running.stop() == 0
        known = until(lambda known: known["states"][SOC] == "unavailable")
        most_kwh = numbers(known, CHARGED)[-1]
    assert numbers(known, CHARGED) == sorted(numbers(known, CHARGED))
    assert set(known["energy_issues"]) <= {"entity_unavailable", "statistics_not_defined"}
    assert known["complaints"] == []
