"""The base of every table in a TOML file that users write."""

from collections.abc import Collection
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    """Unknown keys, NaN and wrong types (such as true for a number) are all refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def one_of(names: Collection[str]) -> BeforeValidator:
    """For a name from a registry, in any letter case."""

    def known(name: object) -> str:
        if not (isinstance(name, str) and name.lower() in names):
            raise ValueError(f"must be one of {', '.join(names)}")
        return name.lower()

    return BeforeValidator(known)
