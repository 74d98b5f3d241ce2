"""Every number that was chosen for the SOC filter. docs/soc.md says which logs were in view.

A spread is one standard deviation. SOC runs from 0 to 1, and currents are in C.
"""

from typing import NamedTuple, cast

import numpy as np


class Tuning(NamedTuple):
    # How far a cell of another make lies from a preset.
    make_capacity: float = 0.09
    make_resistance: float = 0.5
    make_hysteresis: float = 0.4
    """These three are shares of the preset's values."""
    make_level_v: float = 0.016
    make_shift: float = 0.07
    make_shift_empty: float = 0.02
    make_shift_full: float = 0.007
    """Along the SOC axis: at half charge, at empty and just below full."""
    make_drop_error: float = 0.3
    """The share of the drop under load that is wrong for long, and again from minute to minute."""
    gap_at_rest: float = 0.75
    """A preset's branches come from slow tests, which hold them further apart than a rest does."""

    # The same for a cell that was measured in a laboratory, whose file states no uncertainty.
    lab_capacity: float = 0.02
    lab_resistance: float = 0.15
    lab_hysteresis: float = 0.03
    lab_level_v: float = 0.001
    lab_shift: float = 0.002
    lab_drop_error: float = 0.1
    unseen_drop_per_c: float = 0.04
    """More for each degree beyond its logs. A resistance changes about this fast in all, and a fit
    does not show how that goes on."""

    shift_span: float = 1.0
    """Points on the curve that are closer than this tend to shift together."""
    slow_share: float = 1.0
    """The spread of the slow part of the drop by itself, over that of the whole."""

    # The second opinion: that the cell is not what its description says.
    misfit_odds: float = -2.0
    """The logarithm of its odds at the start."""
    most_odds: float = 7.0
    """The logarithm never passes this either way, so that new evidence can still turn it."""
    misfit_curve: float = 2.5
    misfit_error: float = 1.05
    """Its doubt about the curve, and its error in volts, over those of the first opinion."""

    # The mixture.
    split_from: float = 0.15
    """A filter whose place on the curve is vaguer than this cannot take the curve for a line."""
    spacing: float = 0.05
    merge_sigmas: float = 1.3
    """Filters start at least this far apart on the curve, and become one when this close."""

    # How far each state wanders: SOC by the root of the SOC moved, and all by the root of years.
    soc_walk: float = 0.004
    soc_walk_per_year: float = 0.05
    offset_walk_c: float = 0.002
    capacity_walk: float = 0.03
    resistance_walk: float = 0.3
    curve_walk: float = 0.01

    # The model's error.
    error_span: float = 0.05
    error_s: float = 5 * 86_400.0
    """It is new once SOC has moved this far, or this much time has passed."""
    quick_error: float = 0.9
    """What changes from minute to minute, over what lasts."""
    tail: float = 4.0
    """Student's t degrees of freedom: a wild reading says little."""
    jitter: float = 0.005
    """Along the SOC axis, which matters where the curve is steep."""
    unknown_lead_h: float = 0.1
    """A long charge drives the voltage up the curve's steep end well before the cell is full.
    How much before, in SOC per C, differs between makes and grows with age."""
    swing_error: float = 0.1
    """The share of a changing current's drop that a minute's mean does not average out."""
    hysteresis_known: float = 0.1
    hysteresis_between: float = 0.3
    hysteresis_unknown: float = 0.2
    """The error of h: on a branch, more between them, and more for each unit of its range."""
    lively_c: float = 0.1
    """A current that varies by this much keeps the error changing, so each minute is evidence."""
    least_novelty: float = 0.03
    """The share of that evidence which a minute at rest still gives."""
    settling_s: float = 900.0
    unknown_past_c: float = 0.1
    """What flowed before the start is unknown, and takes about this long to fade."""

    # A start from nothing, and a full charge.
    resting_c: float = 0.02
    rested_v: float = 0.04
    unrelaxed_v: float = 0.1
    """How far the first voltage may lie from the rest curve: at rest, and under load."""
    steep_from: float = 0.4
    """This far from half charge, the curves of all makes are steep and alike."""
    full_sigma: float = 0.004
    short_of_full_v: float = 0.05
    tail_error_v: float = 0.015
    """A charge that ends this little short of the full voltage gives SOC, to this error."""
    teaches_within: float = 0.25
    """A full charge that finds the count further off than this teaches nothing but the SOC."""
    handover_sigma: float = 0.05
    """What a change of model adds to the spread of SOC, as a share of the charge to full."""

    # Noticing that a cell's charge is not what was counted.
    lost_sigmas: float = 3.2
    lost_windows: float = 5.0
    doubted_windows: float = 3.0
    """A voltage this far off for this many minutes wins; sooner against a start that was given."""
    lost_soc: float = 0.6
    """The spread of the SOC from which it is then sought again."""
    calm_drop_v: float = 0.025
    hard_charge_c: float = 0.1
    """A larger drop could explain the voltage, and a harder charge could explain any."""
    near_fit: float = 0.05
    """The model cannot have become wrong this near to an SOC at which it fitted."""
    drift_s: float = 6 * 3600.0
    drift_from: float = 0.7
    drift_soc: float = 0.05
    drift_c: float = 0.002
    """An error that keeps one sign for hours, by more than `drift_from` standard deviations, may
    be a leak. SOC and the sensor's offset then wander this much more by the root of days."""
    own_level_v: float = 0.004
    own_shift: float = 0.01
    """How far one cell's curve may lie from the others' in its string."""
    peer_v: float = 0.02
    """How far cells that are counted alike may differ, beyond what SOC and resistance explain."""

    # What is reported.
    misfit_shift: float = 0.12
    misfit_level_v: float = 0.04
    """A curve that is found this far from the stated one is said not to fit."""
    known_capacity: float = 0.035
    known_resistance: float = 0.15
    """Each is unknown until its spread, as a share, is below this."""


TUNING = Tuning()


def as_record(tuning: Tuning) -> Tuning:
    """For kernels: numba passes a record as one pointer, and its values need no compiling."""
    fields = np.dtype([(name, np.float64) for name in Tuning._fields], align=True)
    return cast(Tuning, np.array([tuple(tuning)], fields)[0])
