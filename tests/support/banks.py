"""The `bank` profile's three unlike packs, on one line, with an inverter on CAN."""

from bms_daemon.common.tables import merged, read_toml, without
from bms_daemon.config import make_config
from bms_daemon.config.profiles import profile_path
from tests.support.home import OnCan
from tests.support.other_boards import TimedLoop


class Bank(OnCan, TimedLoop):
    def of(self, name):
        return self.overview.strings[self.config.names.index(name)]

    @property
    def shares(self):
        """Each pack's true current, over its maximum in that direction."""
        return [
            abs(plant.current_a)
            / (own.charge if plant.current_a > 0 else own.discharge).max_current_a
            for plant, own in zip(self.emulator.plants, self.config.each, strict=True)
        ]


def bank_table(cells=4, **tables):
    """Without its shunt, unless one is given. Few cells go without the plating limit, for speed."""
    table = without(read_toml(profile_path("bank")), ("shunt",))
    return merged(
        table, merged({"pack": {"cells": cells}, "anode": {"enabled": cells > 4}}, tables)
    )


def bank(start=None, conditions=None, initial_soc=None, **tables):
    config = make_config(bank_table(**tables))
    return Bank(config, start, initial_soc=initial_soc, **conditions or {})
