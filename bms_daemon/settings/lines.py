"""The [lines] table: where a sketch prints each quantity, and in what unit."""

from typing import Annotated

from pydantic import Field

from bms_daemon.settings.section import Section
from bms_daemon.settings.sensors import Gain

Number = Annotated[int, Field(ge=1, le=128)]


class _Scaled(Section):
    scale: Gain = Field(default=1.0, description="Multiplies the printed number: 0.001 for mV.")
    offset: float = Field(default=0.0, description="Added after the scale.")


class Column(_Scaled):
    column: Number = Field(description="Its place in the line, counted from 1.")

    @property
    def columns(self) -> list[int]:
        return [self.column]


class Columns(_Scaled):
    columns: list[Number] = Field(
        min_length=1, max_length=32, description="Their places in the line, counted from 1."
    )


class Lines(Section):
    time_s: Column | None = None
    current_a: Column
    pack_v: Column | None = None
    cells_v: Columns | None = None
    temperatures_c: Columns | None = None
    fields: Number | None = Field(
        default=None, description="Fields in one reading. By default, up to the last one named."
    )
    readings: int = Field(default=1, ge=1, le=8, description="Readings, side by side, in a line.")

    @property
    def quantities(self) -> dict[str, Column | Columns]:
        return {name: value for name, value in self if isinstance(value, Column | Columns)}

    @property
    def width(self) -> int:
        """Fields in one reading."""
        return self.fields or max(max(place.columns) for place in self.quantities.values())
