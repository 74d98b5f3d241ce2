"""The [pack] table."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from bms_daemon.cells.chemistry import CHEMISTRIES, Chemistry
from bms_daemon.settings.section import Section, one_of

CELLS_PER_GROUP = 4
BoardId = Annotated[str, Field(pattern=r"^[ -~]{1,8}$")]


class Pack(Section):
    chemistry: Annotated[str, one_of(CHEMISTRIES)] = Field(
        description="Selects the default limits and the safe bounds."
    )
    cells: int = Field(
        ge=1, le=1024, description="Cells in series in one string; a 12 V lead-acid block has 6."
    )
    name: str = Field(
        default="",
        max_length=64,
        description="Change it when you fit a new battery, so that nothing learnt carries over.",
    )
    capacity_ah: float = Field(ge=0.001, le=10_000, description="Of one string.")
    capacitance_f: float | None = Field(
        default=None, ge=3, le=1e6, description="lic: of one cell, in place of capacity_ah."
    )
    parallel: int = Field(
        default=1, ge=1, le=2, description="lic: branches in a module; 2 for 8s2p."
    )
    cell: str | None = Field(
        default=None,
        description="A cell file, relative to this file, or a fitted preset. None: a typical cell.",
    )
    strings: list[Annotated[list[BoardId], Field(min_length=1, max_length=64)]] = Field(
        default=[],
        max_length=64,
        description="With several boards: each string's board ids, from its negative end.",
    )

    @model_validator(mode="before")
    @classmethod
    def _capacity_from_capacitance(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "capacity_ah" in table:
            return table
        capacitance_f = table.get("capacitance_f")
        if not (isinstance(capacitance_f, int | float) and 3 <= capacitance_f <= 1e6):
            return table
        branches = 2 if table.get("parallel") == 2 else 1
        chemistry = CHEMISTRIES.get(str(table.get("chemistry")).lower())
        # For a battery the key is refused later, with its cause.
        span_v = chemistry.capacitor.span_v if chemistry and chemistry.capacitor else 1.0
        return table | {"capacity_ah": branches * capacitance_f * span_v / 3600}

    @property
    def traits(self) -> Chemistry:
        return CHEMISTRIES[self.chemistry]

    @property
    def leak_a(self) -> float:
        """A current that is more than a sensor's offset."""
        return max(self.traits.leak_c * self.capacity_ah, 0.3)

    def describe(self) -> str:
        size = f"{self.capacitance_f:g} F" if self.capacitance_f else f"{self.capacity_ah:g} Ah"
        strings = f"{len(self.strings)} strings of " if len(self.strings) > 1 else ""
        return f"{strings}{self.cells * self.parallel} {self.chemistry} cells of {size}"

    @property
    def groups(self) -> int:
        return self.parallel * -(-self.cells // CELLS_PER_GROUP)
