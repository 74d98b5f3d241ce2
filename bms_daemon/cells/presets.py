"""A typical cell of each chemistry."""

from bms_daemon.cells.cell import Cell, Dynamics
from bms_daemon.cells.chemistry import CHEMISTRIES, names_of
from bms_daemon.cells.generic import generic_electrochemistry
from bms_daemon.errors import InputError


def branches(ocv_v: tuple[float, ...], gap_v: float) -> tuple[tuple[float, ...], ...]:
    """Charge and discharge branches for a cell of which only one curve is known."""
    return tuple(v + gap_v / 2 for v in ocv_v), tuple(v - gap_v / 2 for v in ocv_v)


def preset(chemistry: str) -> Cell:
    """A measured rest curve with assumed dynamics."""
    typical = CHEMISTRIES[chemistry].typical if chemistry in CHEMISTRIES else None
    if typical is None:
        raise InputError(f"the chemistry must be one of {', '.join(names_of('typical'))}")
    charge_v, discharge_v = branches(typical.rest_v, typical.branch_gap_v)
    electrodes = typical.electrodes
    return Cell(
        chemistry=chemistry,
        capacity_ah=typical.capacity_ah,
        soc=typical.soc,
        charge_ocv_v=typical.charge_v or charge_v,
        discharge_ocv_v=typical.discharge_v or discharge_v,
        full_v=typical.full_v,
        resistance_ohm_ah=typical.resistance_ohm_ah,
        dynamics=_assumed_dynamics(typical.resistance_ohm_ah),
        electrodes=(generic_electrochemistry(electrodes),) if electrodes else (),
    )


def _assumed_dynamics(resistance_ohm_ah: float) -> Dynamics:
    return Dynamics(
        soc=(0.0, 1.0),
        resistance_ohm_ah=tuple((share * resistance_ohm_ah,) * 2 for share in (0.6, 0.2, 0.3, 0.2)),
        activation_k=(2500.0,) * 4,
        entropic_v_per_c=(0.0, 0.0),
        hysteresis_span=0.1,
        hysteresis_activation_k=0.0,
        temperature_c=(-20.0, 5.0, 25.0),
        error_v=(0.04, 0.015, 0.01),
        error_factor=(1.0, 1.0),
        diffusion_h=(0.0,) * 4,
        diffusion_activation_k=3000.0,
        typical=True,
    )
