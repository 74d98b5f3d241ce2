"""The cell file that `bmsd fit cell` writes. docs/soc.md describes its keys."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from bms_daemon.cells.cell import SHIFT_KNOTS, TIME_CONSTANTS_S, Cell, Dynamics, Uncertainty
from bms_daemon.cells.chemistry import names_of
from bms_daemon.cells.electrode_sets import ElectrodeSets, electrode_tables
from bms_daemon.common.textfile import parse_toml, toml_lines
from bms_daemon.errors import InputError

VERSION = 2
"""Version 2 may have tables beyond [rest] and [dynamics]. Each of those is optional."""
_TERMS = 1 + len(TIME_CONSTANTS_S)
_Volts = Annotated[float, Field(gt=0.5, lt=6)]
_Activation = Annotated[float, Field(ge=0, le=15_000)]
_Small = Annotated[float, Field(ge=0, le=100)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Spread = Annotated[float, Field(ge=1e-5, le=1)]
_Positive = Annotated[float, Field(gt=0, le=10_000)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _check_curves(axis: Sequence[float], *curves: Sequence[float]) -> None:
    if len(axis) < 2 or (np.diff(axis) <= 0).any():
        raise ValueError("soc, temperature_c and both branches must rise, over two values or more")
    if any(len(curve) != len(axis) for curve in curves):
        raise ValueError(f"each curve needs one value for each of its {len(axis)} points")


class _Rest(_Table):
    soc: tuple[_Share, ...]
    charge_v: tuple[_Volts, ...]
    discharge_v: tuple[_Volts, ...]

    @model_validator(mode="after")
    def _rises(self) -> Self:
        for axis in (self.soc, self.charge_v, self.discharge_v):
            _check_curves(axis, self.soc)
        return self


class _Dynamics(_Table):
    soc: tuple[_Share, ...]
    resistance_ohm_ah: tuple[tuple[_Small, ...], ...] = Field(min_length=_TERMS, max_length=_TERMS)
    activation_k: tuple[_Activation, ...] = Field(min_length=_TERMS, max_length=_TERMS)
    diffusion_h: tuple[_Small, ...] = Field(min_length=_TERMS, max_length=_TERMS)
    diffusion_activation_k: _Activation
    entropic_v_per_c: tuple[Annotated[float, Field(ge=-0.01, le=0.01)], ...]
    hysteresis_span: _Positive
    hysteresis_activation_k: _Activation
    temperature_c: tuple[float, ...]
    error_v: tuple[_Positive, ...]
    error_factor: tuple[_Positive, ...]
    typical: bool

    @model_validator(mode="after")
    def _matches(self) -> Self:
        _check_curves(self.soc, *self.resistance_ohm_ah, self.entropic_v_per_c, self.error_factor)
        _check_curves(self.temperature_c, self.error_v)
        return self


class _Uncertainty(_Table):
    capacity: _Spread
    resistance: _Spread
    hysteresis: _Spread
    level_v: _Spread
    shift: tuple[_Spread, ...] = Field(min_length=len(SHIFT_KNOTS), max_length=len(SHIFT_KNOTS))
    seen: tuple[_Share, _Share]
    ends: tuple[_Share, _Share]


def _has_cells(chemistry: str) -> str:
    if chemistry not in (names := names_of("typical")):
        raise ValueError(f"must be one of {', '.join(names)}")
    return chemistry


class CellFile(_Table):
    version: Literal[1, 2]
    chemistry: Annotated[str, AfterValidator(_has_cells)]
    capacity_ah: _Positive
    rated_ah: _Positive | None = None
    uncertainty: _Uncertainty | None = None
    rest: _Rest
    dynamics: _Dynamics
    electrodes: ElectrodeSets | None = None

    def over(self, preset: Cell) -> Cell:
        """What the file does not hold is the preset's."""
        return replace(
            preset,
            capacity_ah=self.capacity_ah,
            rating_ah=(self.rated_ah, self.capacity_ah) if self.rated_ah else None,
            uncertainty=Uncertainty(**dict(self.uncertainty)) if self.uncertainty else None,
            soc=self.rest.soc,
            charge_ocv_v=self.rest.charge_v,
            discharge_ocv_v=self.rest.discharge_v,
            dynamics=Dynamics(**dict(self.dynamics)),
            electrodes=self.electrodes.models if self.electrodes else preset.electrodes,
        )


def parse_cell_file(text: str, source: object) -> CellFile:
    try:
        return CellFile.model_validate(parse_toml(text))
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()[:10])
        raise InputError(f"{source}: " + "; ".join(problems)) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not a valid cell file: {error}") from error


def _tables(cell: Cell) -> dict[str, Mapping[str, object]]:
    """One for each table of `CellFile` that this cell has something to put in."""
    rest = {"soc": cell.soc, "charge_v": cell.charge_ocv_v, "discharge_v": cell.discharge_ocv_v}
    return {"rest": rest, "dynamics": asdict(cell.dynamics), **electrode_tables(cell.electrodes)}


def cell_file_text(cell: Cell, notes: Sequence[str]) -> str:
    head = {"version": VERSION, "chemistry": cell.chemistry, "capacity_ah": cell.capacity_ah}
    head |= {"rated_ah": cell.rating_ah[0]} if cell.rating_ah else {}
    printable = ("".join(c if c.isprintable() else "?" for c in note) for note in notes)
    lines = [f"# {line}" for note in printable for line in textwrap.wrap(note, 97)]
    lines += ["", *toml_lines(head)]
    stated: dict[str, Mapping[str, object]] = (
        {"uncertainty": asdict(cell.uncertainty)} if cell.uncertainty else {}
    )
    for title, table in (stated | _tables(cell)).items():
        lines += ["", f"[{title}]", *toml_lines(table)]
    return "\n".join(lines) + "\n"
