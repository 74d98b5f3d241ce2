"""What a user may say about a file that does not speak for itself."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]


def _ignore(_: object) -> None:
    pass


@dataclass(frozen=True)
class TableOptions:
    columns: Sequence[str] = ()
    """Each is QUANTITY=HEADER[:UNIT]."""
    _: KW_ONLY
    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None
    tell: Callable[[str], None] = _ignore
    """Is given the account of what was read, before any of it is handed over."""
    progress: Callable[[float], None] = _ignore
    """Is given the share of the file that has been read."""


AS_IT_IS = TableOptions()


@dataclass(frozen=True)
class LogOptions(TableOptions):
    positive: Literal["charge", "discharge", "both"] | None = None
    """What a positive current does. Unless it is given, the voltage's response is checked.

    With "both" the current has no sign, and takes one from the voltage.
    """
    skip_backward_time: bool = False
    _: KW_ONLY
    skip_bad_rows: bool = False
    date_order: DateOrder | None = None
    time_zone: str | None = None
