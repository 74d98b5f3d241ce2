"""Checks of what the boards report, against the config."""

import statistics
from collections.abc import Iterator

import numpy as np

from bms_daemon.commissioning.doctor import remedies
from bms_daemon.commissioning.doctor.current import sign_finding
from bms_daemon.commissioning.doctor.findings import Finding, note, ok, problem
from bms_daemon.commissioning.setup.battery import fitting
from bms_daemon.config.strings import StringSpec
from bms_daemon.outputs.document import Document
from bms_daemon.outputs.trail import Point

CAPACITY_SHARE = 0.25
"""A BMS that has learnt a worn pack's capacity stays within this of the rating."""
NEARLY_EMPTY, FAR_FROM_EMPTY = 0.15, 0.35
BAD_SHARE, LEAST_BAD = 0.05, 3


def string_findings(
    spec: StringSpec, trail: Document | None, status: Document | None
) -> Iterator[Finding]:
    board = spec.board
    if trail is None or (status and status.get("stale")):
        at = "" if board.address is None else f", address {board.address}"
        yield problem(
            "board",
            f"no readings come from {spec.device.title} at {board.baud} baud{at}",
            "Wake the board, and check its cable and supply. With the daemon stopped,"
            f" `bmsd ports {board.ports[0]}` says what is there; correct [board] to match.",
        )
        return
    last = trail["last"]
    yield ok("board", f"{spec.device.title} answers")
    if last["cells_v"] and len(last["cells_v"]) != spec.pack.cells:
        text = f"it measures {len(last['cells_v'])} cells, but pack.cells is {spec.pack.cells}"
        yield problem("readings", text, "Correct pack.cells, or the count that is set in the BMS.")
        return
    found = [*_chemistry(spec, last), *_capacity(spec, last), *_faults(last, status)]
    yield from found or [ok("readings", f"they fit the config: {_summary(last)}")]
    if not spec.has_temperature:
        text = "with no temperature sensor, nothing stops charging in frost or heat"
        yield note("readings", text, "Fit one to the cells.")
    yield sign_finding(spec, [Point(*point) for point in trail["points"]])


def link_findings(link: Document) -> Iterator[Finding]:
    bad = link["bad_frames"] + link["lost_frames"]
    if bad >= max(LEAST_BAD, BAD_SHARE * link["frames"]):
        text = f"{bad} frames were damaged or lost, beside {link['frames']} good samples"
        remedy = (
            "Check board.baud and the line's ground and termination. Keep it away from the power"
            " cables, and stop any other program that reads it."
        )
        yield problem("board", text, remedy)


def _summary(last: Document) -> str:
    parts = []
    for key, form, unit in (("cells_v", ".3f", "V a cell"), ("temperatures_c", ".0f", "°C")):
        if known := [value for value in last[key] if value is not None]:
            parts.append(f"{min(known):{form}} to {max(known):{form}} {unit}")
    return ", ".join([f"{last['pack_v']:.2f} V", *parts] if last["pack_v"] else parts)


def _chemistry(spec: StringSpec, last: Document) -> Iterator[Finding]:
    """Cells of a lower voltage trip nothing: they pass for empty ones, and are overcharged."""
    own, cells_v = spec.pack.traits, [v for v in last["cells_v"] if v]
    able = fitting(cells_v)
    if not (able and own.typical and own.needs_every_cell) or own.takes_cells_of(able[0]):
        return
    median_v, curve_v = statistics.median(cells_v), own.typical.discharge_v or own.typical.rest_v
    text = f"cells at {median_v:.2f} V look like {able[0].name}, but pack.chemistry is {own.name}"
    remedy = "Read the cells' label before you charge them, and correct pack.chemistry."
    left_ah = (last["gauge"] or {}).get("remaining_ah") or 0.0
    if own not in able:
        yield problem("readings", text, remedy)
    elif np.interp(median_v, curve_v, own.typical.soc) < NEARLY_EMPTY:
        resting = abs(last["current_a"] or 0.0) < 0.5 * spec.pack.capacity_ah
        if resting and left_ah > FAR_FROM_EMPTY * spec.pack.capacity_ah:
            yield problem("readings", f"{text}, and the BMS says that they are not empty", remedy)
        else:
            yield note("readings", f"{text}, so they must be nearly empty", remedy)


def _capacity(spec: StringSpec, last: Document) -> Iterator[Finding]:
    gauge, own_ah = last["gauge"] or {}, spec.pack.capacity_ah
    rated_ah, left_ah = gauge.get("rated_ah"), gauge.get("remaining_ah") or 0.0
    remedy = "Set both the config and the BMS to the cells' rated capacity."
    if rated_ah and abs(rated_ah - own_ah) > CAPACITY_SHARE * own_ah:
        text = f"the BMS is set to {rated_ah:g} Ah, but pack.capacity_ah is {own_ah:g}"
        yield problem("readings", text, remedy)
    elif left_ah > (1 + CAPACITY_SHARE) * own_ah:
        text = f"the BMS counts {left_ah:g} Ah left, but pack.capacity_ah is {own_ah:g}"
        yield problem("readings", text, remedy)


def _faults(last: Document, status: Document | None) -> Iterator[Finding]:
    faults = status["faults"] if status else []
    for fault in faults:
        name, level = fault["name"], fault["level"]
        is_broken = name.startswith("voltage_") or "_relay_" in name  # though others stand in
        say = note if level == "warning" and not is_broken else problem
        remedy = remedies.for_fault(name, level == "latched")
        yield say("readings", f"{name}: {fault['cause']}", remedy)
    text = last["board_fault_text"]
    if last["board_faults"] and not any(text in fault["cause"] for fault in faults):
        yield problem("readings", text, remedies.for_fault("board_", latched=False))
