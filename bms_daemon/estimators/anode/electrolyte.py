"""Salt in the pores: ε ∂c/∂t = ∂/∂z (B D(c) ∂c/∂z) − (1 − t⁺) j / F.

B is the pores' transport efficiency and j the reaction current per volume.
"""

from bms_daemon.estimators.anode.lookup import rate_at
from bms_daemon.estimators.anode.records import MAX_SALT, SLICES, Record
from bms_daemon.estimators.kernel import kernel

LEAST_SALT = 0.01
"""Where a slice runs dry, its properties are taken at this concentration."""


@kernel
def ionic_path(design: Record, near: float, far: float, path_m: float) -> tuple[float, float]:
    """Between two concentrations: the resistance in Ω m², and the rise of potential in volts.

    The rise is (2RT/F) (1 − t⁺) Δc / c.
    """
    near, far = max(near, LEAST_SALT), max(far, LEAST_SALT)
    salt = (near + far) / 2
    resistivity_ohm_m = rate_at(design.resistivity_ohm_m, salt / MAX_SALT)
    return (
        resistivity_ohm_m * design.resistivity_factor * path_m,
        design.thermal_v * (1 - design.transference) * (far - near) / salt,
    )


@kernel
def _exchanged_m(design: Record, near: float, far: float, path_m: float, dt_s: float) -> float:
    """D Δt / path: the salt that passes in a step, per difference in concentration."""
    diffusivity_m2_s = rate_at(design.diffusivity_m2_s, (near + far) / (2 * MAX_SALT))
    return float(diffusivity_m2_s * design.diffusivity_factor * dt_s / path_m)


@kernel
def _sweep_to_separator(
    design: Record, material: Record, electrode: Record, dt_s: float
) -> tuple[float, float]:
    """Fold an electrode into its slice 0, and return that slice's volume and content."""
    salt = electrode.salt
    taken_m3_a = (1 - design.transference) * dt_s / design.salt_as_m3
    volume_m = content_m = 0.0
    for k in range(SLICES - 1, -1, -1):
        volume_m += material.pores_m[k]
        content_m += material.pores_m[k] * salt[k] - taken_m3_a * electrode.reaction_a_m2[k]
        if k > 0:
            exchanged_m = _exchanged_m(design, salt[k - 1], salt[k], material.path_m[k - 1], dt_s)
            inverse = 1 / (volume_m + exchanged_m)
            salt[k] = content_m * inverse
            coupling = electrode.salt_coupling[k] = exchanged_m * inverse
            volume_m *= coupling
            content_m *= coupling
    return volume_m, content_m


@kernel
def diffuse_salt(
    design: Record,
    negative_material: Record,
    positive_material: Record,
    negative: Record,
    positive: Record,
    dt_s: float,
) -> None:
    """One implicit step, solved from both collectors towards the separator and back."""
    across_m = _exchanged_m(
        design, negative.salt[0], positive.salt[0], design.separator_path_m, dt_s
    )
    volume_n, content_n = _sweep_to_separator(design, negative_material, negative, dt_s)
    volume_p, content_p = _sweep_to_separator(design, positive_material, positive, dt_s)
    shared = across_m * (content_n + content_p)
    determinant = volume_n * volume_p + across_m * (volume_n + volume_p)
    negative.salt[0] = (content_n * volume_p + shared) / determinant
    positive.salt[0] = (content_p * volume_n + shared) / determinant
    for k in range(1, SLICES):
        negative.salt[k] += negative.salt_coupling[k] * negative.salt[k - 1]
        positive.salt[k] += positive.salt_coupling[k] * positive.salt[k - 1]
