"""Diffusion in spherical particles: ∂x/∂t = (1/r²) ∂/∂r (r² D ∂x/∂r).

A step is implicit, and is taken in two halves around the reaction solve. The sweep outwards
leaves each shell as a straight-line function of the next, x_i = lithium_i + coupling_i x_(i+1),
and so the surface as a straight-line function of the reaction current. Once that current is
known, the sweep inwards fills in the shells. Lithium is conserved to rounding.
"""

from bms_daemon.estimators.anode.lookup import rate_at
from bms_daemon.estimators.anode.records import SHELLS, SLICES, SURFACE, Record
from bms_daemon.estimators.kernel import Floats, kernel


@kernel
def sweep_electrode_out(material: Record, electrode: Record, dt_s: float) -> None:
    """The sweep outwards, for particles of one phase."""
    x, coupling = electrode.lithium, electrode.coupling
    if not material.diffusivity_varies:
        _sweep_alike_out(material, electrode, dt_s)
        return
    for i in range(SURFACE):
        for k in range(SLICES):
            coupling[i, k] = rate_at(material.diffusivity_m2_s, (x[i, k] + x[i + 1, k]) / 2)
    sweep_out(material, x, coupling, electrode.surface_m2_a, None, dt_s)


@kernel
def sweep_electrode_in(material: Record, electrode: Record) -> None:
    x = electrode.lithium
    if material.diffusivity_varies:
        sweep_in(x, electrode.coupling)
        return
    for k in range(SLICES):
        outer = x[SURFACE, k]
        for i in range(SURFACE - 1, -1, -1):
            outer = x[i, k] = x[i, k] + material.coupling[i] * outer


@kernel
def _sweep_alike_out(material: Record, electrode: Record, dt_s: float) -> None:
    """`sweep_out` for a constant D, where all slices of all cells share one matrix."""
    spread_m2 = material.diffusivity_m2_s[0] * material.diffusivity_factor * dt_s
    if spread_m2 != material.spread_m2:
        _factorise(material, spread_m2)
    x = electrode.lithium
    for k in range(SLICES):
        inner = 0.0
        for i in range(SHELLS):
            inner = x[i, k] = material.own_share[i] * x[i, k] + material.inner_share[i] * inner
        electrode.surface_m2_a[k] = material.surface_m2_as[k] * dt_s


@kernel
def _factorise(material: Record, spread_m2: float) -> None:
    material.spread_m2 = spread_m2
    inner = coupling = inverse = 0.0
    for i in range(SHELLS):
        outer = material.shell_coupling_m2[i] * spread_m2 if i < SURFACE else 0.0
        inverse = 1.0 / (material.shell_volume[i] + inner * (1.0 - coupling) + outer)
        material.own_share[i] = material.shell_volume[i] * inverse
        material.inner_share[i] = inner * inverse
        coupling = material.coupling[i] = outer * inverse
        inner = outer
    for k in range(SLICES):
        material.surface_m2_as[k] = inverse / material.sites_as_m2[k]


@kernel
def sweep_out(
    material: Record,
    lithium: Floats,
    coupling: Floats,
    surface_m2_a: Floats,
    fraction: Floats | None,
    dt_s: float,
) -> None:
    """Eliminate V_i (x_i − x_i,old) = g_i (x_(i+1) − x_i) − g_(i−1) (x_i − x_(i−1)).

    V is a shell's volume, times `fraction` where a phase fills only part of it, and
    g = 3 r² D Δt / (R³ Δr). On entry `coupling` holds D at the reference temperature.
    """
    for i in range(SHELLS):
        outer = 0.0
        if i < SURFACE:
            outer = material.shell_coupling_m2[i] * material.diffusivity_factor * dt_s
        for k in range(SLICES):
            volume = material.shell_volume[i] * (1.0 if fraction is None else fraction[i, k])
            content = volume * lithium[i, k]
            if i > 0:
                inner = surface_m2_a[k]  # borrowed for g_(i−1) until the surface is reached
                volume += inner * (1.0 - coupling[i - 1, k])
                content += inner * lithium[i - 1, k]
            g = outer * coupling[i, k]
            inverse = 1.0 / (volume + g)
            lithium[i, k] = content * inverse
            coupling[i, k] = g * inverse
            surface_m2_a[k] = g if i < SURFACE else inverse * dt_s / material.sites_as_m2[k]


@kernel
def sweep_in(lithium: Floats, coupling: Floats) -> None:
    """Fill in the shells beneath a surface that is already up to date."""
    for i in range(SURFACE - 1, -1, -1):
        for k in range(SLICES):
            lithium[i, k] += coupling[i, k] * lithium[i + 1, k]
