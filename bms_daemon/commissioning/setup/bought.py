"""The questions for one bought BMS, or for several in parallel."""

import math
from collections.abc import Sequence

from bms_daemon.commissioning.identify import Member
from bms_daemon.commissioning.setup.battery import ask_chemistry, ask_size
from bms_daemon.commissioning.setup.dialogue import Dialogue
from bms_daemon.commissioning.setup.draft import Draft
from bms_daemon.devices import DEVICES

LEAST_SOC_PCT = 10
"""Below this, the rounding of a BMS's SOC hides its capacity."""


def title(member: Member) -> str:
    report = member.report
    at = "" if member.address is None else f" at address {member.address}"
    capacity = f" of {member.capacity_ah:g} Ah" if member.capacity_ah else ""
    sensors = ", ".join(
        "none" if math.isnan(value_c) else f"{value_c:.0f} °C"
        for value_c in report.get("temperatures_c", ())
    )
    return (
        f"{DEVICES[member.kind].title}{at}, with {member.cells or 'unknown'} cells{capacity} and "
        + (f"temperature sensors at {sensors}" if sensors else "no temperature sensor")
    )


def ask_bought(talk: Dialogue, draft: Draft, packs: Sequence[tuple[str, Member]]) -> None:
    """Each pack comes with its port."""
    cells_v = [mv / 1000 for _, member in packs for mv in member.report.get("cells_mv", ())]
    chemistry = ask_chemistry(talk, draft, [v for v in cells_v if v < 60])
    draft.set("pack.cells", packs[0][1].cells or talk.number("Cells in series", "", None, 32))
    one_port = len({port for port, _ in packs}) == 1
    for number, (port, member) in enumerate(packs, start=1):
        where = f"strings.pack{number}." if len(packs) > 1 else ""
        if where:
            print(f"\npack{number} is {title(member)}.")
        draft.set(f"{where}board.kind", member.kind)
        draft.set("board.port" if one_port else f"{where}board.port", port)
        if member.address is not None:
            draft.set(f"{where}board.address", member.address)
        if member.baud != DEVICES[member.kind].baud:
            draft.set(f"{where}board.baud", member.baud)
        told_ah = member.capacity_ah and round(member.capacity_ah, 1)
        ask_size(talk, draft, chemistry, told_ah=told_ah, likely_ah=_likely_ah(member), where=where)
        _ask_sensors(talk, draft, member, where)
        if DEVICES[member.kind].switches_fets:
            question = "May a trip switch off the BMS's FETs? Say no if they power this computer"
            switched = talk.confirm(question, default=False)
            draft.set(f"{where}board.switch_fets", switched, "whether a trip turns off a FET")


def _likely_ah(member: Member) -> float | None:
    """For a BMS that gives only what remains, and its SOC."""
    notes = member.report.get("notes", {})
    left_ah, soc_pct = float(notes.get("remaining_ah", 0)), float(notes.get("soc_pct", 0))
    if left_ah > 0 and soc_pct >= LEAST_SOC_PCT:
        return min(float(f"{100 * left_ah / soc_pct:.3g}"), 10_000)
    return None


def _ask_sensors(talk: Dialogue, draft: Draft, member: Member, where: str) -> None:
    readings_c = member.report.get("temperatures_c")
    fitted = [n for n, value_c in enumerate(readings_c or (), start=1) if not math.isnan(value_c)]
    if readings_c is None or (fitted and len(fitted) == len(readings_c)):
        return
    if fitted:
        question = f"Only temperature sensors {fitted} give a reading. Do without the others"
        if talk.confirm(question, default=True):
            draft.set(f"{where}board.probes", fitted, "the temperature sensors that are fitted")
    else:
        ask_no_temperature(talk, draft, where)


def ask_no_temperature(talk: Dialogue, draft: Draft, where: str = "") -> None:
    print("No temperature is measured. Without one, nothing stops charging in frost or heat.")
    if talk.confirm("Run without a temperature sensor", default=False):
        draft.set(f"{where}sensors.temperature.kind", "none", "nothing guards frost or heat")
    else:
        print("The pack will stay off until a sensor is fitted.")
