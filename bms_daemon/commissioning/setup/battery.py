"""The questions about the cells, whatever board measures them."""

import math
import statistics
from collections.abc import Sequence

from bms_daemon.cells.chemistry import CHEMISTRIES, Chemistry
from bms_daemon.commissioning.setup.dialogue import Dialogue
from bms_daemon.commissioning.setup.draft import ASSUMED, Draft

USUAL_AH, USUAL_F = 100.0, 1000.0


def fitting(cells_v: Sequence[float]) -> list[Chemistry]:
    """The lithium chemistries that can have the median voltage, the most cautious first."""
    known_v = [v for v in cells_v if v > 0]
    median_v = statistics.median(known_v) if known_v else math.nan
    able = [
        own
        for own in CHEMISTRIES.values()
        if own.needs_every_cell and own.undervoltage_v[1] <= median_v <= own.overvoltage_v[1]
    ]
    return sorted(able, key=lambda own: (own.overvoltage_v[1], -own.undervoltage_v[1]))


def ask_chemistry(
    talk: Dialogue, draft: Draft, cells_v: Sequence[float], usual: str | None = None
) -> Chemistry:
    """`usual` is the default for a board that is made for one chemistry."""
    able, why = [own.name for own in fitting(cells_v)], "from the kind of board"
    if known_v := [v for v in cells_v if v > 0]:
        print(f"The cells read {min(known_v):.3f} to {max(known_v):.3f} V.", end=" ")
        if usual is None:
            print(f"That fits {' or '.join(able) or 'no lithium chemistry'}.", end=" ")
            why = f"from cells at {statistics.median(known_v):.2f} V"
    print("No reading proves the chemistry, and a wrong one can start a fire: read the label.")
    default = usual or next(iter(able), None)
    while True:
        chemistry = CHEMISTRIES[talk.choice("Chemistry", list(CHEMISTRIES), default)]
        # Too high a charge voltage is the dangerous mistake, and the readings cannot exclude it.
        if default in (None, chemistry.name) or talk.confirm(
            f"{chemistry.name} charges each cell to {chemistry.absorption_v:g} V. Is that right",
            default=False,
        ):
            break
    guess = f"{ASSUMED} {why}; check the cells' label"
    draft.set("pack.chemistry", chemistry.name, guess * talk.takes_defaults)
    return chemistry


def ask_size(
    talk: Dialogue,
    draft: Draft,
    chemistry: Chemistry,
    *,
    told_ah: float | None = None,
    likely_ah: float | None = None,
    most_a: tuple[float, float] = (math.inf, math.inf),
    where: str = "",
) -> None:
    """The capacity, and the currents that follow from it.

    `most_a` caps the defaults for charge and discharge, and `where` starts each key.
    """
    guess = f"{ASSUMED}; check the cells' label" * (talk.takes_defaults and not told_ah)
    if chemistry.capacitor:
        farads = talk.number("Capacitance of one cell", "F", USUAL_F, 1e6)
        draft.set(f"{where}pack.capacitance_f", farads, guess or "of one cell")
        capacity_ah = farads * chemistry.capacitor.span_v / 3600
    else:
        capacity_ah = talk.number("Capacity", "Ah", told_ah or likely_ah or USUAL_AH, 10_000)
        source = "as set in the BMS" * (capacity_ah == told_ah)
        draft.set(f"{where}pack.capacity_ah", capacity_ah, guess or source)
    for way, usual_a, safe_c in (
        ("charge", min(chemistry.charge_c * capacity_ah, most_a[0]), chemistry.safe_charge_c),
        (
            "discharge",
            min(chemistry.discharge_c * capacity_ah, most_a[1]),
            chemistry.safe_discharge_c,
        ),
    ):
        question = f"Highest {way} current that cells, wiring, fuse and switches allow"
        amps = talk.number(question, "A", float(f"{usual_a:.3g}"), safe_c * capacity_ah)
        comment = "the least of what cells, wiring, fuse and switches allow"
        draft.set(f"{where}{way}.max_current_a", amps, comment * (way == "charge"))
