"""What drives a pack over a limit unless something stops it."""

from dataclasses import dataclass, field

from benchmarks.campaign.trial import WEAK_CELL

STRESSES = {
    "overcharge": 3,
    "deep discharge": 3,
    "charge surge": 1,
    "load surge": 1,
    "short": 1,
    "frost": 1,
    "hot charge": 1,
    "hot load": 1,
}
"""With how often each is drawn."""


@dataclass
class Stress:
    start: dict
    """A scenario's [start] table."""
    conditions: dict
    """In force from the stress's onset."""
    start_c: float = 25.0
    ramp_c_per_s: float = 0.0
    near_v: float | None = None
    """The run starts with the leading cell brought to this voltage."""
    before: dict = field(default_factory=dict)

    def approach(self, plant, strings):
        """Run the bare battery up to the start, which would take the whole loop too long."""
        current_a = (self.conditions.get("charger_a") or -self.conditions["load_a"]) / strings
        battery, sign = plant.battery, 1 if current_a > 0 else -1
        no_bleed_a = [0.0] * len(battery.cells_v)
        while max(sign * v for v in battery.cells_v) < sign * self.near_v:
            battery.step(current_a, no_bleed_a, self.start_c, 1.0)
        battery.step(0.0, no_bleed_a, self.start_c, 0.0)


def draw_stress(name, config, rng):
    strings, hard, faults = max(len(config.pack.strings), 1), config.hard_limits, config.faults
    share = strings * rng.uniform(0.7, 1.05)
    charger = {"charger_a": share * config.charge.max_current_a}
    load = {"load_a": share * config.discharge.max_current_a}
    # A capacitor at its full current would be full or empty long before it was hot.
    gentle = 0.3 if config.pack.chemistry == "lic" else 1.0
    charger_for_long, load_for_long = (
        {k: gentle * a for k, a in d.items()} for d in (charger, load)
    )
    surge, ramp = strings * rng.uniform(1.15, 2.0), rng.uniform(0.2, 0.6)
    middle = {"soc": rng.uniform(0.45, 0.6)}
    match name:
        case "overcharge":
            return Stress(_worn(config, rng, +1), charger, near_v=config.charge.top_cell_v)
        case "deep discharge":
            return Stress(_worn(config, rng, -1), load, near_v=config.discharge.bottom_cell_v)
        case "charge surge":
            return Stress(middle, {"charger_a": surge * hard.charge_current_a})
        case "load surge":
            return Stress(middle, {"load_a": surge * hard.discharge_current_a})
        case "short":
            return Stress(middle, {"load_short": True})
        case "frost":
            start_c = faults.charge_undertemperature.trip_c + 4
            return Stress({"soc": 0.3}, charger_for_long, start_c, -ramp)
        case "hot charge":
            start_c = faults.charge_overtemperature.trip_c - 3
            return Stress({"soc": 0.3}, charger_for_long, start_c, ramp)
        case "hot load":
            start_c = faults.discharge_overtemperature.trip_c - 3
            return Stress({"soc": 0.9}, load_for_long, start_c, ramp)
        case "calm":
            flow = rng.choice([charger, load])
            return Stress(middle, {}, before={k: a * gentle / 4 for k, a in flow.items()})
        case "house":  # on a mild, a frosty or a hot day, with or without sun
            cold_c, hot_c = (
                faults.charge_undertemperature.trip_c,
                faults.charge_overtemperature.trip_c,
            )
            start_c = rng.choice([25.0, 25.0, max(cold_c - 4, -6.0), hot_c + 2])
            load_a = load["load_a"] / strings * (0.02 if gentle < 1 else 0.1)
            flows = {"load_a": load_a, "charger_a": load_a * rng.choice([0, 0, 3])}
            return Stress({"soc": 0.8}, {}, start_c, before=flows)


def _worn(config, rng, way):
    """Cells with a fraction of their rated capacity, which cross a limit that much faster."""
    if config.pack.chemistry == "lic":
        return {"soc": 0.5}
    wear = rng.uniform(0.1, 0.25)
    return {
        "soc": 0.5 + 0.35 * way,
        "capacity_factor": {str(cell + 1): wear for cell in range(config.pack.cells)},
        "soc_offset": {str(WEAK_CELL): way * rng.uniform(0, 0.03)},
    }
