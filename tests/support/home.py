"""A home installation: any board and wiring, and an inverter that hears only the CAN frames."""

from bms_daemon.emulator.inverter import Inverter
from bms_daemon.outputs.inverter.frames import frames_for
from bms_daemon.outputs.inverter.view import View
from bms_daemon.settings.inverter import Inverter as Settings
from tests.support.loop import Loop, part
from tests.support.other_boards import TimedLoop, small

INSTALLATIONS = {
    "separate": ("lfp", {}, {}),
    "one-way": ("lfp", {}, {"wiring": "one-way"}),
    "main": ("lfp", {}, {"wiring": "main"}),
    "read-only": ("jk", {}, {}),
    "fets": ("jbd", {"switch_fets": True}, {}),
}


class OnCan:
    """Mix it into a loop. `told` is what the inverter was last sent."""

    can = Settings(profile="pylontech", port="can0")

    def start_daemon(self, initial_soc=None):
        super().start_daemon(initial_soc)
        self._view, self.overview = part(View, self.config), None
        if self.emulator.inverter is None:
            self.emulator.inverter = Inverter()
            self.emulator.inverter.receive(b"S6\rO\r")

    def step(self):
        super().step()
        inverter, period_s = self.emulator.inverter, self.emulator.period_s
        inverter.advance(period_s)
        if self.session and self.overview:
            self.told = self._view.of(self.overview, period_s)
            for can_id, data in frames_for(self.told, self.can):
                inverter.receive(f"t{can_id:03X}{len(data)}{data.hex()}\r".encode())

    def currents_a(self, seconds):
        """The true current of the whole bank, at each step."""
        found = []
        for _ in range(round(seconds / self.emulator.period_s)):
            self.step()
            found.append(sum(plant.current_a for plant in self.emulator.plants))
        return found


class _OwnHome(OnCan, Loop):
    pass


class _BoughtHome(OnCan, TimedLoop):
    pass


def home(name, start=None, tables=None, **conditions):
    """`name` is one of the installations, or a kind of BMS to be read only."""
    kind, board, relays = INSTALLATIONS.get(name, (name, {}, {}))
    tables = {"relays": relays} | (tables or {})
    config = small(kind, board | tables.pop("board", {}), **tables)
    return (_BoughtHome if config.device.has_fets else _OwnHome)(config, start, **conditions)
