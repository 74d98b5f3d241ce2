"""The [ageing] table, with the two laws that `bmsd fit` writes in a form that it takes."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, model_validator

from bms_daemon.cells.chemistry import CHEMISTRIES
from bms_daemon.common.tables import lookup, problems_in, read_toml, refuse
from bms_daemon.errors import InputError
from bms_daemon.settings.section import Fraction, NonNegative, Positive, Section

Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class StorageLaw(Section):
    version: Literal[1] = Field(default=1, description="The format of this table.")
    soc: list[Fraction] = Field(
        min_length=1, max_length=101, description="Rising. `a`, `b_k` and `exponent` follow it."
    )
    a: list[Annotated[float, Field(ge=-100, le=100)]] = Field(
        description="Loss = exp(a − b / T) × days^z, with T in kelvin."
    )
    b_k: list[Annotated[float, Field(ge=-30_000, le=30_000)]] = Field(description="That b.")
    exponent: list[Annotated[float, Field(ge=0.2, le=1.2)]] = Field(
        description="That z at 25 °C; 0.5 is the square-root law."
    )
    exponent_k: float = Field(
        default=0.0, ge=-2000, le=2000, description="z gains this times (1/T − 1/298.15 K)."
    )
    temperature_c: Range = Field(description="The lowest and highest that were tested.")
    days: Positive = Field(description="How long the test ran.")
    error: Fraction = Field(default=0.01, description="The fit's RMS error in capacity.")

    @model_validator(mode="after")
    def _in_step(self) -> Self:
        if not len(self.soc) == len(self.a) == len(self.b_k) == len(self.exponent):
            raise ValueError("soc, a, b_k and exponent must be equally long")
        if any(low >= high for low, high in pairwise(self.soc)):
            raise ValueError("soc must rise")
        return self


class RelaxationLine(Section):
    temperature_c: float = Field(description="The line holds near this temperature.")
    charge_rate_c: Positive = Field(description="And after a charge near this rate.")
    start_v: Range = Field(description="And for cells within these voltages at `from_s`.")
    slope_v_per_decade: Range = Field(description="And for slopes within these.")
    intercept: float = Field(description="Capacity loss = intercept + gain × slope.")
    gain: Positive = Field(description="That gain, in decades per volt.")
    error: float = Field(gt=0, le=1, description="Its RMS error on a cell that it has not seen.")


class Relaxation(Section):
    version: Literal[1] = Field(default=1, description="The format of this table.")
    from_s: Positive = Field(default=120.0, description="The slope starts this long after cut-off.")
    to_s: Positive = Field(default=1560.0, description="And ends here.")
    lines: list[RelaxationLine] = Field(default=[], description="From `bmsd fit relaxation`.")

    @model_validator(mode="after")
    def _long_enough(self) -> Self:
        if self.to_s < 2 * self.from_s:
            raise ValueError("to_s must be at least twice from_s")
        return self


class Ageing(Section):
    initial_soh: float | None = Field(
        default=None,
        ge=0.5,
        le=1,
        description="The capacity left when the daemon first ran, if known: 1 for a new pack.",
    )
    baseline_days: NonNegative = Field(
        default=30.0, description="Resistances from the first days count as the pack's when new."
    )
    rest_current_a: Positive = Field(description="Below this current the pack counts as resting.")
    odd_capacity: float = Field(
        default=0.1, gt=0, le=1, description="Warn of a cell this share below the median capacity."
    )
    odd_resistance: Positive = Field(default=0.5, description="Or above the median resistance.")
    odd_slope: Positive = Field(default=0.25, description="Or above the median slope at rest.")
    odd_leak: Positive = Field(
        default=0.03, description="Or that loses this share of its charge a month more than most."
    )
    storage: StorageLaw | None = Field(default=None)
    relaxation: Relaxation = Relaxation()


def load_storage_law(path: Path) -> StorageLaw:
    """From what `bmsd fit calendar` wrote, or from a config that has it."""
    table = lookup(read_toml(path), "ageing.storage")
    if not isinstance(table, dict):
        raise InputError(f"{path}: it has no [ageing.storage] table; `bmsd fit calendar` makes one")
    try:
        return StorageLaw.model_validate(table)
    except ValidationError as error:
        problems = problems_in(error, StorageLaw).values()
        raise refuse(path, [problem.removeprefix(": ") for problem in problems]) from error


def shipped_storage_law(chemistry: str) -> StorageLaw | None:
    table = CHEMISTRIES[chemistry].storage if chemistry in CHEMISTRIES else None
    return StorageLaw.model_validate(table) if table else None
