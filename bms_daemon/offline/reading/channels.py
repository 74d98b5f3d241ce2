"""From a log's raw columns to its measurements: units, unused inputs, gaps, and the sign."""

import math
from typing import NamedTuple

import numpy as np

from bms_daemon.offline.reading.account import counted, quoted
from bms_daemon.offline.reading.course import CURRENT, LINE, MODE, TIME, VALUES
from bms_daemon.offline.reading.log_columns import CURRENTS, WEAK, Channel
from bms_daemon.offline.reading.names import BY_HAND, listed
from bms_daemon.offline.reading.options import LogOptions
from bms_daemon.offline.reading.sign import NEXT_TO_NOTHING, settle_sign
from bms_daemon.offline.reading.spool import Floats
from bms_daemon.offline.reading.table import Table
from bms_daemon.offline.reading.units import CELSIUS, SHARE, VOLTS, Unit
from bms_daemon.offline.reading.wide import Raw

PLAUSIBLE_C = -60.0, 150.0


class Signal(NamedTuple):
    """A channel, and what its values are like once they are converted."""

    channel: Channel
    position: int
    guessed: Unit | None
    known: int
    least: float
    typical: float
    most: float
    first: float
    sparse: bool
    """Its values stand alone between empty fields, as when it is logged less often."""

    @property
    def kind(self) -> str:
        quantity = self.channel.quantity
        return "cells" if quantity.startswith("cell") else quantity


def finish(table: Table, raw: Raw, options: LogOptions) -> list[Signal]:
    """Rewrites the spool as finished rows, and gives the signals after the current."""
    signals = _used(table, _survey(raw))
    currents = [signal for signal in signals if signal.kind in CURRENTS]
    others = [signal for signal in signals if signal.kind not in CURRENTS]
    _fill(table, raw, signals)
    least_a, most_a, source = _join_current(raw, currents, others, options)
    for kind in dict.fromkeys(signal.kind for signal in signals):
        _describe(table, [signal for signal in signals if signal.kind == kind])
        if kind == currents[-1].kind:
            whole = "voltage" if others[0].kind == "voltage" else "cells"
            voltages = [CURRENT + 1 + n for n, signal in enumerate(others) if signal.kind == whole]
            settle_sign(table, raw.spool, voltages, (least_a, most_a), source, options)
    return others


def _survey(raw: Raw) -> list[Signal]:
    count = len(raw.channels)
    known, alone, first = np.zeros(count, int), np.zeros(count, int), np.full(count, math.nan)
    least, most = first.copy(), first.copy()
    for block in raw.spool:
        values = block[:, VALUES:]
        present = np.isfinite(values)
        known += present.sum(axis=0)
        alone += (present[:-1] & ~present[1:]).sum(axis=0)
        least, most = np.fmin(least, np.fmin.reduce(values)), np.fmax(most, np.fmax.reduce(values))
        first = np.where(np.isnan(first), values[present.argmax(axis=0), range(count)], first)
    signals, sample = [], raw.spool.sample()[:, VALUES:]
    for n, channel in enumerate(raw.channels):
        some = sample[np.isfinite(sample[:, n]), n]
        typical = float(np.median(some)) if len(some) else first[n]
        unit = None if channel.column.unit else _unit_by_size(channel.quantity, typical, most[n])
        sizes = np.array([least[n], typical, most[n], first[n]])
        low, middle, high, start = (unit.convert(sizes) if unit else sizes).tolist()
        sparse = alone[n] > max(known[n] / 2, 1)
        signals.append(
            Signal(channel, VALUES + n, unit, known[n], low, middle, high, start, sparse)
        )
    return signals


def _unit_by_size(quantity: str, typical: float, most: float) -> Unit | None:
    """Only where the usual unit would be absurd."""
    if quantity == "temperature":
        return CELSIUS["k"] if 230 < typical < 350 else None
    if quantity == "soc_ref":
        return SHARE["percent"] if most > 1.5 else None
    most_v = 1500 if quantity == "voltage" else 100 if quantity.startswith("cell") else math.inf
    return VOLTS["mv"] if typical > most_v else None


def _used(table: Table, signals: list[Signal]) -> list[Signal]:
    """Without the inputs that had nothing connected."""
    cells = [signal for signal in signals if signal.kind == "cells"]
    while cells and not cells[-1].most > 0:
        cells.pop()
    pack = next((s for s in signals if s.kind == "voltage" and s.known), None)
    if cells and pack and not 0.9 < sum(s.typical for s in cells) / (pack.typical or 1) < 1.1:
        if cells[0].channel.column.rank == WEAK:
            cells = []
        else:
            table.account.doubt("the cells do not add up to the voltage of the pack")

    def is_used(signal: Signal) -> bool:
        if signal.kind == "temperature":
            plausible = signal.most > PLAUSIBLE_C[0] and signal.least < PLAUSIBLE_C[1]
            if signal.channel.column.rank == WEAK:
                return plausible and PLAUSIBLE_C[0] < signal.typical < PLAUSIBLE_C[1]
            return plausible or bool(signal.known and signal.channel.column.rank == BY_HAND)
        if signal.kind == "cells":
            return any(signal is cell for cell in cells)
        return bool(signal.known)

    if unused := [signal.channel.column.name for signal in signals if not is_used(signal)]:
        table.account.doubt(f"not used, as empty or implausible throughout: {listed(unused, 4)}")
    used = list(filter(is_used, signals))
    for quantity, kinds in (("current", CURRENTS), ("voltage", ("voltage", "cells"))):
        if not any(signal.known and signal.kind in kinds for signal in used):
            raise table.refusal(
                f"has no {quantity} in any row; name it with --column {quantity}=HEADER"
            )
    return used


def _fill(table: Table, raw: Raw, signals: list[Signal]) -> None:
    """Converts what had no unit, and lets a value hold where gaps are the way of the log."""
    last = {signal.position: signal.first for signal in signals}
    begun: set[int] = set()
    held: dict[str, None] = {}

    def filled(block: Floats) -> Floats:
        for signal in signals:
            at, values = signal.position, block[:, signal.position]
            if signal.guessed:
                values[:] = signal.guessed.convert(values)
            if signal.channel.column.unit != CELSIUS["c"] and signal.kind == "temperature":
                values[:] = values.round(9)
            empty = np.isnan(values)
            if (raw.holds or signal.sparse) and signal.kind != "soc_ref":
                latest = np.maximum.accumulate(np.where(empty, 0, np.arange(1, len(values) + 1)))
                values[:] = np.r_[last[at], values][latest]
                last[at] = values[-1]
                held.update({signal.channel.column.name: None} if empty.any() else {})
            elif signal.kind == "temperature" and at not in begun:  # its first reading comes late
                values[np.logical_and.accumulate(empty)] = signal.first
                begun.update([] if empty.all() else [at])
        return block

    raw.spool.edit(filled)
    if held:
        table.account.doubt(f"where empty, these keep their last value: {listed(list(held), 4)}")
    for signal in signals:
        gaps = len(raw.spool) - signal.known
        if gaps and signal.kind != "soc_ref" and signal.channel.column.name not in held:
            table.account.doubt(
                f"{quoted(signal.channel.column.name)} is empty in {counted(gaps, 'row')}"
            )
            break


def _join_current(
    raw: Raw, currents: list[Signal], others: list[Signal], options: LogOptions
) -> tuple[float, float, str]:
    """The least and most of the one signed current, and what gave it its sign, if anything."""
    first, source = currents[0], ""
    largest_a = max(abs(first.least), abs(first.most))
    unsigned = first.least >= -NEXT_TO_NOTHING * largest_a
    by_mode = (
        first.kind == "current" and unsigned and any((b[:, MODE] < 0).any() for b in raw.spool)
    )
    if by_mode:
        source = f"from the mode in {quoted(raw.modes[0].name)}"
    elif len(currents) > 1:
        source = "charge less discharge"
    elif first.kind == "discharge_current" and unsigned and not options.positive:
        source = "it discharges, as its name says"
    least_a = most_a = 0.0

    def joined(block: Floats) -> Floats:
        nonlocal least_a, most_a
        current_a = block[:, first.position]
        if by_mode:
            current_a = np.where(block[:, MODE] < 0, -abs(current_a), current_a)
        elif len(currents) > 1:
            both_a = abs(block[:, [signal.position for signal in currents]])
            net_a = np.nansum(both_a * [1, -1], axis=1)
            current_a = np.where(np.isnan(both_a).all(axis=1), math.nan, net_a)
        elif source:
            current_a = -current_a
        least_a = np.fmin.reduce(current_a, initial=least_a)
        most_a = np.fmax.reduce(current_a, initial=most_a)
        rest = block[:, [signal.position for signal in others]]
        return np.column_stack([block[:, LINE], block[:, TIME], current_a + 0.0, rest])

    raw.spool.edit(joined)
    return least_a, most_a, source


def _describe(table: Table, signals: list[Signal]) -> None:
    first, kind = signals[0], signals[0].kind
    units = first.channel.units
    usual = next(iter(units.values())).symbol
    by_unit: dict[str, list[str]] = {}
    for signal in signals:
        stated = signal.channel.column.unit
        unit = (
            f"in {stated.symbol}"
            if stated
            else f"taken as {(signal.guessed or Unit(usual)).symbol}"
        )
        by_unit.setdefault(unit, []).append(quoted(signal.channel.column.name))
    parts = [f"{_some(names)} {unit}" for unit, names in by_unit.items()]
    least = np.fmin.reduce([signal.least for signal in signals]) + 0.0
    most = np.fmax.reduce([signal.most for signal in signals]) + 0.0
    ends = " to ".join(dict.fromkeys([f"{least:.4g}", f"{most:.4g}"]))
    sizes = f"{ends} {usual * (kind != 'soc_ref')}".strip()
    table.account.add(kind.removesuffix("_current"), f"{'; '.join(parts)}: {sizes}")
    for signal in signals if kind == "temperature" else ():
        if signal.least == signal.most == 0:
            name = quoted(signal.channel.column.name)
            table.account.doubt(f"{name} is always 0; --column temperature=none leaves it out")
            break
        if signal.typical > 55 and not (signal.channel.column.unit or signal.guessed):
            option = signal.channel.column.option("temperature", "F")
            table.account.doubt(f"{signal.typical:.0f} °C is very hot; if it is °F, give {option}")
            break


def _some(names: list[str]) -> str:
    return ", ".join(names) if len(names) < 4 else f"{len(names)} from {names[0]} to {names[-1]}"
