"""An emulated SmartShunt, in the lead of one string or of several."""

from collections.abc import Sequence

from bms_daemon.devices import vedirect
from bms_daemon.emulator.bus import Sent
from bms_daemon.emulator.plant import Plant
from bms_daemon.settings.board import Shunt

_HISTORY = vedirect.block({"H1": "0", "H2": "0"}) + b":A0102000543\n"


class SmartShunt:
    def __init__(self, settings: Shunt, plants: Sequence[Plant]) -> None:
        self._sign, self._plants = -1 if settings.reverse else 1, plants

    def report(self) -> Sent:
        now = self._plants[0].conditions
        if now.silent_shunt:
            return Sent(b"", False)
        current_a = self._sign * now.shunt_gain * sum(plant.current_a for plant in self._plants)
        drawn_ah = min(sum(plant.charge_as for plant in self._plants) / 3600, 0)
        values = {"V": self._plants[0].pack_v, "I": current_a, "CE": drawn_ah}
        fields = {label: str(round(1000 * value)) for label, value in values.items()}
        return Sent(vedirect.block({"PID": "0xA389"} | fields) + _HISTORY, False)
