"""Reading Battery Parameter eXchange (BPX) files, versions 0.x and 1.x.

The `bpx` package is not used, because it runs a file's formulas as Python.
"""

import difflib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from bms_daemon.cells.electrochemistry import (
    Electrochemistry,
    Electrode,
    Electrolyte,
    Pores,
    Transport,
    Trust,
)
from bms_daemon.cells.expression import Curve, Floats, Formula, Table, constant
from bms_daemon.common.textfile import read_text
from bms_daemon.errors import InputError

MAX_BYTES = 8 * 2**20
# Under User-defined. The first is PyBaMM's name, and the second marks this project's exports.
CONTACT_KEY, BEST_FIT_KEY = "Contact resistance [Ohm]", "Fitted to voltage alone"

_UNSUPPORTED = {
    "Particle": "a blended electrode",
    "OCP (lithiation) [V]": "OCP hysteresis",
    "OCP (delithiation) [V]": "OCP hysteresis",
    "OCP hysteresis decay constant": "OCP hysteresis",
}
_POROUS_KEYS = ("Porosity", "Transport efficiency", "Conductivity [S.m-1]")


def load_bpx(path: Path) -> Electrochemistry:
    text = read_text(path, MAX_BYTES)
    try:
        document = json.loads(text, parse_int=float, object_pairs_hook=_without_repeats)
        return read_bpx(document, default_title=path.stem)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not JSON: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply to be a BPX file") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_bpx(document: object, default_title: str) -> Electrochemistry:
    return _checked(_cell(_Object(document, ""), default_title))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise InputError(f"{key!r} is given twice")
        values[key] = value
    return values


class _Object:
    """A JSON object whose errors say where in the file they are."""

    def __init__(self, values: object, place: str) -> None:
        if not isinstance(values, dict):
            raise InputError(f"{place}expected a JSON object, as BPX has here")
        self.values: dict[str, Any] = values
        self._place = place
        self._known: set[str] = set()

    def fail(self, key: str, problem: str) -> NoReturn:
        raise InputError(f"{self._place}{key}: {problem}")

    def get(self, key: str, default: object = None) -> Any:
        self._known.add(key)
        value = self.values.get(key)
        if value is None and default is None:
            self.fail(key, "missing" + _hint(key, set(self.values) - self._known, "the file has"))
        return default if value is None else value

    def child(self, key: str, default: object = None) -> "_Object":
        return _Object(self.get(key, default), f"{self._place}{key}: ")

    def number(self, key: str, low: float, high: float, default: float | None = None) -> float:
        """The ranges are wide: they are there to catch a wrong unit or sign."""
        value = self.get(key, default)
        if not _is_number(value) or not low <= value <= high:
            self.fail(key, f"expected a number from {low:g} to {high:g}, found {value!r:.40}")
        return float(value)

    def energy(self, of: str) -> float:
        return self.number(f"{of} activation energy [J.mol-1]", 0, 2e5, default=0.0)

    def curve(
        self, key: str, over: Floats, low: float, high: float, default: float | None = None
    ) -> Curve:
        value = self.get(key, default)
        try:
            curve = _curve(value, extrapolate=key == "OCP [V]")
        except InputError as error:
            self.fail(key, str(error))
        for x, y in zip(over, curve(over), strict=True):
            if not low <= y <= high:
                self.fail(key, f"expected {low:g} to {high:g}, found {y:g} at x = {x:g}")
        return curve

    def refuse_others(self, *unused: str) -> None:
        """A misspelt optional key would otherwise fall back to its default unseen."""
        known = self._known.union(unused)
        for key in self.values:
            if key not in known:
                self.fail(key[:80], "not a BPX key" + _hint(key, known, "the nearest is"))


def _is_number(value: Any) -> bool:
    return type(value) in (float, int) and abs(value) < 1e300


def _hint(key: str, others: Iterable[str], lead: str) -> str:
    nearest = difflib.get_close_matches(key, sorted(others), n=1, cutoff=0.8)
    return f" ({lead} {nearest[0]!r})" if nearest else ""


def _curve(value: object, extrapolate: bool) -> Curve:
    match value:
        case float() | int() if _is_number(value):
            return constant(float(value))
        case str():
            return Formula(value)
        case {"x": list(xs), "y": list(ys)}:
            if not all(_is_number(item) for item in xs + ys):
                raise InputError("a table may hold only finite numbers")
            if len(xs) != len(ys) or len(xs) < 2 or len(set(xs)) < len(xs):
                raise InputError("a table needs two or more different x, and one y for each")
            return Table(tuple(sorted(zip(xs, ys, strict=True))), extrapolate)
    raise InputError("expected a number, a formula in x, or a table with lists x and y")


def _cell(document: _Object, default_title: str) -> Electrochemistry:
    header = document.child("Header")
    version = str(header.get("BPX"))
    if version.split(".")[0] not in ("0", "1"):
        header.fail("BPX", f"version {version:.20} is not supported, only 0.x and 1.x")
    model = header.get("Model")
    if model not in ("DFN", "SPMe", "SPM"):
        header.fail("Model", f"{model!r:.40} is not supported, only DFN, SPMe and SPM")

    state = document.child("State", {})
    if any(state.child("Degradation", {}).values.values()):
        state.fail("Degradation", "a degraded state is not supported: give the new cell's figures")

    parameters = document.child("Parameterisation")
    cell = parameters.child("Cell")
    negative = parameters.child("Negative electrode")
    positive = parameters.child("Positive electrode")
    pairs = cell.number("Number of electrode pairs connected in parallel to make a cell", 1, 1e4)
    area_m2 = pairs * cell.number("Electrode area [m2]", 1e-6, 1e3)
    own = parameters.child("User-defined", {})
    result = Electrochemistry(
        title=str(header.get("Title", default_title)),
        area_m2=area_m2,
        lower_v=cell.number("Lower voltage cut-off [V]", 0, 6),
        upper_v=cell.number("Upper voltage cut-off [V]", 0, 6),
        reference_k=cell.number("Reference temperature [K]", 200, 400, default=298.15),
        negative=_electrode(negative),
        positive=_electrode(positive),
        transport=None if model == "SPM" else _transport(parameters, state),
        contact_ohm_m2=area_m2 * own.number(CONTACT_KEY, 0, 1e4, default=0.0),
        # A best fit by itself says little more about the anode than a generic cell does.
        trust=Trust.GENERIC if BEST_FIT_KEY in own.values else Trust.PUBLISHED,
    )
    cell.refuse_others(
        "Nominal cell capacity [A.h]",
        "Ambient temperature [K]",
        "Initial temperature [K]",
        "Specific heat capacity [J.K-1.kg-1]",
        "Thermal conductivity [W.m-1.K-1]",
        "Density [kg.m-3]",
        "External surface area [m2]",
        "Volume [m3]",
    )
    return result


def _electrode(source: _Object) -> Electrode:
    for key, feature in _UNSUPPORTED.items():
        if source.values.get(key) is not None:
            source.fail(key, f"{feature} is not supported")
    least = source.number("Minimum stoichiometry", 0, 0.99)
    most = source.number("Maximum stoichiometry", least + 0.01, 1)
    window = np.linspace(least, most, 201).clip(1e-4, 1 - 1e-4)
    electrode = Electrode(
        thickness_m=source.number("Thickness [m]", 1e-6, 2e-3),
        particle_radius_m=source.number("Particle radius [m]", 1e-9, 1e-4),
        surface_m2_m3=source.number("Surface area per unit volume [m-1]", 1e3, 1e10),
        sites_mol_m3=source.number("Maximum concentration [mol.m-3]", 1e3, 1e6),
        min_stoichiometry=least,
        max_stoichiometry=most,
        ocp_v=source.curve("OCP [V]", window, -0.1, 6),
        entropic_v_k=source.curve("Entropic change coefficient [V.K-1]", window, -0.01, 0.01, 0.0),
        diffusivity_m2_s=source.curve("Diffusivity [m2.s-1]", window, 1e-22, 1e-8),
        diffusivity_j_mol=source.energy("Diffusivity"),
        reaction_mol_m2_s=source.number("Reaction rate constant [mol.m-2.s-1]", 1e-10, 1),
        reaction_j_mol=source.energy("Reaction rate constant"),
    )
    source.refuse_others(*_POROUS_KEYS, *_UNSUPPORTED)
    return electrode


def _transport(parameters: _Object, state: _Object) -> Transport:
    negative = parameters.child("Negative electrode")
    positive = parameters.child("Positive electrode")
    separator = parameters.child("Separator")
    return Transport(
        electrolyte=_electrolyte(parameters.child("Electrolyte"), state),
        negative=_pores(negative),
        separator=_pores(separator),
        positive=_pores(positive),
        separator_m=separator.number("Thickness [m]", 1e-6, 2e-3),
        negative_s_m=negative.number("Conductivity [S.m-1]", 1e-4, 1e9),
        positive_s_m=positive.number("Conductivity [S.m-1]", 1e-4, 1e9),
    )


def _pores(source: _Object) -> Pores:
    return Pores(
        porosity=source.number("Porosity", 0.01, 1),
        efficiency=source.number("Transport efficiency", 1e-3, 1),
    )


def _electrolyte(source: _Object, state: _Object) -> Electrolyte:
    # Version 1 moved the concentration into State and made it optional.
    salt_mol_m3 = state.child("Initial conditions", {}).number(
        "Initial electrolyte concentration [mol.m-3]",
        100,
        1e4,
        default=source.number("Initial concentration [mol.m-3]", 100, 1e4, default=1000.0),
    )
    usual = salt_mol_m3 * np.linspace(0.5, 1.5, 21)
    electrolyte = Electrolyte(
        salt_mol_m3=salt_mol_m3,
        transference=source.number("Cation transference number", 0, 1),
        conductivity_s_m=source.curve("Conductivity [S.m-1]", usual, 1e-3, 100),
        conductivity_j_mol=source.energy("Conductivity"),
        diffusivity_m2_s=source.curve("Diffusivity [m2.s-1]", usual, 1e-14, 1e-7),
        diffusivity_j_mol=source.energy("Diffusivity"),
    )
    source.refuse_others()
    return electrolyte


def _checked(cell: Electrochemistry) -> Electrochemistry:
    """Figures that each look right can still describe no cell."""
    if cell.lower_v >= cell.upper_v:
        raise InputError("the lower voltage cut-off must be below the upper one")
    ratio = cell.negative.window_as_m2 / cell.positive.window_as_m2
    if not 0.8 <= ratio <= 1.25:
        raise InputError(
            f"between their stoichiometry limits the anode holds {ratio:.2f} times "
            "the charge of the cathode; they should hold the same"
        )
    ends = np.array([1e-4, 1 - 1e-4])
    empty_v, full_v = cell.ocv_v(ends)
    if not (empty_v < full_v and abs(full_v - cell.upper_v) <= 0.5):
        raise InputError(
            f"the OCP curves give {empty_v:.2f} V when empty and {full_v:.2f} V when full, which "
            f"does not fit the cut-offs of {cell.lower_v:g} and {cell.upper_v:g} V"
        )
    if not cell.negative.ocp_v(cell.stoichiometries(ends)[0])[1] > 0:
        raise InputError(
            "Negative electrode: OCP [V]: not above 0 V in a full cell "
            "(OCP hysteresis under User-defined is not supported)"
        )
    return cell
