"""The scenario that runs when none is given: a day of ordinary use, scaled to the pack."""

from bms_daemon.config.schema import Config
from bms_daemon.emulator.scenario import Scenario, make_scenario

_HOUR_S = 3600


def ordinary_day(config: Config) -> Scenario:
    pack = config.pack
    if pack.traits.capacitor:
        return _guided_vehicle(config)
    soc, morning_c = pack.traits.emulator.start_soc, pack.traits.emulator.morning_c

    capacity_ah = sum(own.pack.capacity_ah for own in config.each)
    charge_a = sum(own.charge.max_current_a for own in config.each)

    def load_a(rate_c: float) -> float:
        return min(rate_c * capacity_ah, sum(own.discharge.max_current_a for own in config.each))

    steps = [
        (0, {"charger_a": 1.2 * charge_a, "ambient_c": morning_c}),
        (0, {"load_a": load_a(0.02)}),
        (3, {"ambient_c": 27.0}),
        (6, {"charger_a": 0.0, "load_a": load_a(0.1)}),
        (7, {"load_a": load_a(0.4)}),
        (7.25, {"load_a": load_a(0.08), "ambient_c": 20.0}),
        (11, {"load_a": load_a(0.005), "ambient_c": morning_c}),
        (20, {"load_a": load_a(0.05)}),
        (22, {"charger_a": load_a(0.1)}),
    ]
    ahead = {str(pack.cells // 2): 0.012} if config.balancing.enabled and pack.cells > 1 else {}
    table = {
        "repeat_s": 24 * _HOUR_S,
        "start": {"soc": soc, "soc_offset": ahead},
        "step": [{"at_s": hour * _HOUR_S} | changes for hour, changes in steps],
    }
    return make_scenario(table, config)


def _guided_vehicle(config: Config) -> Scenario:
    """Three trips between docks, then a wait long enough to need the backup."""
    full_a, drive_a = config.charge.max_current_a, config.discharge.max_current_a
    trip_s = 0.4 * 3600 * config.pack.capacity_ah / (0.5 * drive_a)
    steps: list[dict[str, float]] = []
    for start_s in (0, 150, 300):
        steps += [
            {"at_s": start_s, "charger_a": full_a, "load_a": 0.02 * drive_a},
            {"at_s": start_s + 90, "charger_a": 0.0, "load_a": 0.5 * drive_a},
            {"at_s": start_s + 90 + min(trip_s, 50), "load_a": 0.1 * drive_a},
        ]
    return make_scenario({"repeat_s": 900, "start": {"soc": 0.4}, "step": steps}, config)
