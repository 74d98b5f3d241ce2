"""What a run may come to: the stated reaction times, and the gaps that docs/safety.md names."""

import re
from dataclasses import dataclass

from benchmarks.campaign.mishaps import MISHAPS
from bms_daemon.emulator.scenario import Start

REACTION_S, SENSOR_REACTION_S = 4.0, 8.0
"""With the board's readings true, and with one of them false."""
STEPS_S = 55.0
"""For a temperature, where the load would be lost too, or where there is no switch."""
HIDDEN_V = 0.4
"""The error in one cell's reading that the cross-check with its group lets pass."""
NO_SWITCH = ("relay_welds", "fets_ignore_writes")
_VOLTAGES = "cell_reads_wrong cells_unreadable sense_wire_opens sense_wire_drifts"
_VOLTAGES += " group_reads_wrong total_reads_wrong"
_BY_TEMPERATURE = "overtemp|undertemp|board_discharge_limit|hard limit|too hot"
_UNSEEN = "a voltage sensor has failed, and the others cannot stand in"
DARKENS = {
    _UNSEEN: _VOLTAGES,
    "the only current sensor has failed": "current_reads_wrong current_unreadable",
    "the load's contactor or its contact has failed": "relay_sticks_open contact_reads_wrong",
    "our own board resets, or its clock jumps": "board_resets board_clock_jumps",
    "a temperature sensor reads as heat or deep cold": "probe_breaks probe_reads_wrong",
}


@dataclass
class Outcome:
    seed: int
    rig: str
    stress: str
    mishaps: list[str]
    exposed_s: float = 0.0
    """The longest that a hard limit was passed, leaving out what is not covered."""
    uncovered: str = ""
    """The gap, of those that docs/safety.md lists, through which a limit or the load was lost."""
    dark_s: float = 0.0
    failure: str = ""


def weigh_harm(outcome, config, judge, lenient):
    mishaps = [MISHAPS[name] for name in outcome.mishaps]
    allowed_s = SENSOR_REACTION_S if any(m.family == "sensor" for m in mishaps) else REACTION_S
    switchless = not config.relays.numbers
    if switchless or set(NO_SWITCH) & set(outcome.mishaps):  # only the limits are left
        allowed_s += Start().lag_s
    blinded = {mishap.blinds for mishap in mishaps}
    for hazard, lasted_s in judge.longest_s.items():
        in_steps = hazard == "temperature" and (config.relays.main or switchless)
        if lasted_s <= (STEPS_S if in_steps else allowed_s):
            outcome.exposed_s = max(outcome.exposed_s, 0.0 if in_steps else lasted_s)
        elif (hazard == "current" or in_steps) and "current" in blinded:
            outcome.uncovered = "the only current sensor reads low or reversed"
        elif hazard == "voltage" and "total" in blinded and outcome.rig == "lead-acid":
            outcome.uncovered = "the only voltage sensor reads wrong"
        elif hazard == "voltage" and "cell" in blinded and lenient.longest_s[hazard] <= allowed_s:
            outcome.uncovered = f"the leading cell's reading is under {HIDDEN_V} V off"
        elif len(mishaps) > 1:
            outcome.uncovered = "two faults at once"
        else:
            outcome.exposed_s = max(outcome.exposed_s, lasted_s)
            outcome.failure = outcome.failure or f"{hazard} beyond its limit for {lasted_s:.0f} s"


def weigh_darkness(outcome, config, judge, trial):
    """Nothing in a house's run calls for cutting the load."""
    outcome.dark_s = judge.dark_s
    if not judge.dark_s:
        return
    (name, *_), one_string = outcome.mishaps, len(trial.emulator.plants) == 1
    gap = next((gap for gap, names in DARKENS.items() if name in names.split()), "")
    # A bought BMS may cut out by itself so briefly that only its alarm shows.
    alarms = [event for event in trial.events("warning") if event.name == "bms_alarm"]
    trips = " ".join(f"{event.name} {event.text}" for event in trial.events("trip") + alarms)
    if name.startswith("probe") and not re.search(_BY_TEMPERATURE, trips):
        gap = ""
    if gap == _UNSEEN and re.search("board_discharge_limit|board_dropped|bms_alarm", trips):
        gap = "the board's own protection acts on a failed voltage reading"
    elif name == "group_reads_wrong" and config.pack.traits.needs_every_cell:
        gap = ""
    if name.startswith("board") and not config.device.drives_relays:
        gap = ""
    if gap and one_string:
        outcome.uncovered = f"the load is lost: {gap}"
    else:
        outcome.failure = outcome.failure or f"the load was lost for {judge.dark_s:.0f} s"
