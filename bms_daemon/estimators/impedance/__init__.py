"""Impedance: the two published methods, a least-squares fit, and the sweep that feeds them."""

from bms_daemon.estimators.impedance.published import (
    impedance_from_lock_in,
    randles_from_magnitudes,
)

__all__ = ["impedance_from_lock_in", "randles_from_magnitudes"]
