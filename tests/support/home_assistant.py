"""Home Assistant's core with its MQTT, recorder and energy integrations, and no web server.

Home Assistant's own Python runs this, with a folder and a broker's port. It answers each line
on its standard input with one line of JSON that says what it knows.
"""

import asyncio
import json
import logging
import sys
from collections import defaultdict
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.helpers import device_registry, recorder
from homeassistant.setup import async_setup_component

ENERGY = {
    "type": "battery",
    "stat_energy_from": "sensor.battery_energy_discharged",
    "stat_energy_to": "sensor.battery_energy_charged",
}


class Complaints(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.texts = []

    def emit(self, record):
        if record.name.startswith(("homeassistant.components", "homeassistant.helpers")):
            self.texts.append(self.format(record))


async def started(folder, port):
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update(["http", "file_upload", "websocket_api", "history"])
    recorder.async_initialize_recorder(hass)
    for name in ("recorder", "energy"):
        assert await async_setup_component(hass, name, {"recorder": {"commit_interval": 0}}), name
    await hass.async_start()
    flows = hass.config_entries.flow
    flow = await flows.async_init("mqtt", context={"source": "user"})
    made = await flows.async_configure(flow["flow_id"], {"broker": "127.0.0.1", "port": port})
    assert made["type"] == "create_entry", made
    assert made["result"].state is config_entries.ConfigEntryState.LOADED
    return hass


async def main(folder, port):
    logging.root.addHandler(complaints := Complaints())
    hass, values = await started(folder, port), defaultdict(list)
    from homeassistant.components.energy import data, validate

    @core.callback
    def note(event):
        if state := event.data["new_state"]:
            values[state.entity_id].append(state.state)

    hass.bus.async_listen("state_changed", note)
    await (await data.async_get_manager(hass)).async_update({"energy_sources": [ENERGY]})
    while await asyncio.to_thread(sys.stdin.readline):
        issues = (await validate.async_validate(hass)).as_dict()["energy_sources"][0]
        known = {
            "states": {state.entity_id: state.state for state in hass.states.async_all()},
            "values": values,
            "models": [device.model for device in device_registry.async_get(hass).devices.values()],
            "energy_issues": [issue["type"] for issue in issues],
            "complaints": complaints.texts,
        }
        print(json.dumps(known), flush=True)
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
