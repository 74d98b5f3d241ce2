"""The negative-electrode potential of every cell, and the charge current that it allows.

records, parameters    the data that the kernels work on
particle, phases, reaction, electrolyte    one piece of physics each
model    those pieces as one cell
correction    what the measured voltage and the SOC estimate add
deviation    how unsure the potential still is
limit    the look-ahead
observer    the step, for all cells
uncertainty, mismatch    how wrong the parameters may be, and whether they plainly are
guard    all parameter sets together
simulation    the model by itself, for fits
"""

from bms_daemon.estimators.anode.guard import AnodeGuard
from bms_daemon.estimators.anode.observer import AnodeEstimate, AnodeObserver

__all__ = ["AnodeEstimate", "AnodeGuard", "AnodeObserver"]
