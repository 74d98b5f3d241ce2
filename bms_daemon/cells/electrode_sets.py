"""The cell file's [electrodes] table. Each parameter set is a BPX document, written as TOML."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from bms_daemon.cells.bpx import read_bpx
from bms_daemon.cells.bpx_writer import bpx_document
from bms_daemon.cells.electrochemistry import Electrochemistry, Trust
from bms_daemon.errors import InputError

MOST_SETS = 16
Tables = dict[str, Mapping[str, object]]


def _read(document: object) -> Electrochemistry:
    try:
        return read_bpx(document, "fitted")
    except InputError as error:
        raise ValueError(str(error)) from error


class ElectrodeSets(BaseModel):
    model_config = ConfigDict(extra="forbid")

    trust: Literal["published", "fitted", "checked"]
    sets: dict[str, Annotated[Any, PlainValidator(_read)]] = Field(
        min_length=1, max_length=MOST_SETS
    )

    @property
    def models(self) -> tuple[Electrochemistry, ...]:
        return tuple(replace(model, trust=Trust(self.trust)) for model in self.sets.values())


def electrode_tables(models: Sequence[Electrochemistry]) -> Tables:
    """By their TOML titles. A generic cell has none, since it comes with the chemistry."""
    if not models or models[0].trust is Trust.GENERIC:
        return {}
    tables: Tables = {"electrodes": {"trust": str(models[0].trust)}}
    for number, model in enumerate(models, start=1):
        tables.update(_flattened(f"electrodes.sets.{number}", bpx_document(model)))
    return tables


def _flattened(title: str, table: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, object]]]:
    quoted = {json.dumps(key): value for key, value in table.items()}
    if own := {key: value for key, value in quoted.items() if not isinstance(value, dict)}:
        yield title, own
    for key, value in quoted.items():
        if key not in own:
            yield from _flattened(f"{title}.{key}", value)
