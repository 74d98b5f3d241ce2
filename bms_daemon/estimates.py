"""What the estimators report. An unknown value is None, or NaN inside a tuple."""

from dataclasses import dataclass

from bms_daemon.health import Health, Impedance


@dataclass(slots=True, kw_only=True)
class Estimates:
    soc: float | None = None
    soc_sigma: float | None = None
    cells_soc: tuple[float, ...] = ()
    cells_soc_sigma: tuple[float, ...] = ()
    """Of each cell against the others: without the doubt about their make, which they share."""
    soc_by_counting: bool = False
    """The voltage does not fit the cell's model, so SOC rests on the count and the steep ends."""
    shown_soc: float | None = None
    """For people and inverters: it moves smoothly, and is 1 only at a true full charge."""
    energy_wh: float | None = None
    time_to_empty_s: float | None = None
    time_to_full_s: float | None = None
    """Both at the mean current of the last minutes."""
    current_offset_a: float | None = None
    cells_capacity_ah: tuple[float, ...] = ()
    cells_capacity_sigma_ah: tuple[float, ...] = ()
    cells_resistance_factor: tuple[float, ...] = ()
    """Over the cell file's. Like the capacity, it is NaN until use has shown it."""
    cells_excess_ah: tuple[float, ...] = ()
    """Charge that each cell is sure to have beyond the one that will fill last."""
    anode_v: float | None = None
    """The lowest negative-electrode potential of any cell, against Li/Li+."""
    anode_sigma_v: float | None = None
    cells_anode_v: tuple[float, ...] = ()
    anode_limit_a: float | None = None
    """The largest charge current that keeps every cell clear of plating."""
    impedance: Impedance | None = None
    health: Health | None = None
    failed: str = ""
    """Why an estimator is out of action; empty while all work."""


@dataclass(slots=True, kw_only=True)
class CapacitorEstimates(Estimates):
    state_of_energy: float | None = None
    capacitance_f: float | None = None
    series_resistance_ohm: float | None = None
    """Both are of the whole string, and unknown until use has shown them."""
