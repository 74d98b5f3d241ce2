"""What the groups and the total still say of the cells, when one voltage sensor has failed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bms_daemon.settings.pack import CELLS_PER_GROUP

ERROR_SHARE = 0.005
"""How far a sound group or total may be from the sum of its cells."""
ALIKE_V = 0.1
"""An unseen cell that comes out further beyond the others shows that its witness is wrong."""
MOST_UNSEEN = 2
"""As behind one broken sense wire."""


class _Witness(NamedTuple):
    cells: range
    voltage_v: float

    @property
    def error_v(self) -> float:
        return ERROR_SHARE * self.voltage_v


class Witnesses:
    """Of one sample. A cell that is not believed is NaN, and so is a group or the total."""

    def __init__(
        self, cells_v: Sequence[float], groups_v: Sequence[float], total_v: float, agree_v: float
    ) -> None:
        """`agree_v` is how far a witness may differ from its cells, for each of them."""
        self._cells_v, self._agree_v = cells_v, agree_v
        every = range(len(cells_v))
        spans = [every[first : first + CELLS_PER_GROUP] for first in every[::CELLS_PER_GROUP]]
        whole = len(spans) == len(groups_v) and math.isfinite(sum(groups_v))
        self._groups = list(map(_Witness, spans, groups_v)) if whole else []
        self._total = [] if math.isnan(total_v) else [_Witness(every, total_v)]
        self._unseen = [cell for cell in every if math.isnan(cells_v[cell])]

    def misread_cell(self) -> int | None:
        """The index of a cell that reads apart from the others, and is like them by every witness.

        It takes two to overrule a low reading, since one that is stuck would hide an empty cell.
        """
        cells_v = self._cells_v
        if self._unseen or len(cells_v) < 3:
            return None
        suspects_v = [max(cells_v), min(cells_v)][: len(self._total) + bool(self._groups)]
        for cell in map(cells_v.index, suspects_v):
            others_v = [v for n, v in enumerate(cells_v) if n != cell]
            low_v, high_v = min(others_v) - ALIKE_V, max(others_v) + ALIKE_V
            if not low_v < cells_v[cell] < high_v and all(
                low_v - own.error_v < cells_v[cell] + self._rest_v(own) < high_v + own.error_v
                if cell in own.cells
                else self._agrees(own)
                for own in self._groups + self._total
            ):
                return cell
        return None

    def lowest_v(self) -> float:
        """The least that any cell may be. NaN if the readings do not settle that."""
        seen_v = [v for v in self._cells_v if not math.isnan(v)]
        if not self._unseen:
            # A witness that reads low may be right about a cell whose own reading has stuck.
            witnesses = self._groups + self._total
            is_low = any(self._rest_v(own) < 0 and not self._agrees(own) for own in witnesses)
            return math.nan if is_low and not self.confirm_cells() else min(seen_v)
        finest = self._groups or self._total
        if not (finest and len(self._unseen) <= min(MOST_UNSEEN, len(seen_v))):
            return math.nan
        least_v, high_v = min(seen_v), max(seen_v)
        for own in finest:
            if count := sum(cell in own.cells for cell in self._unseen):
                one_v = self._rest_v(own) - (count - 1) * high_v
                if one_v > high_v + ALIKE_V + own.error_v:
                    return math.nan
                least_v = min(least_v, one_v - own.error_v)
            elif not self._agrees(own):
                return math.nan
        return least_v

    def confirm_cells(self) -> bool:
        """Every cell is seen and has a witness on its side, which outweighs any that differs."""
        witnesses = self._groups + self._total
        differing = [own for own in witnesses if not self._agrees(own)]
        if self._unseen or not witnesses or len(differing) > 1:
            return False
        if not differing:
            return True
        others = self._groups if self._total and differing[0] is self._total[0] else self._total
        doubt_v = sum(own.error_v + abs(self._rest_v(own)) for own in others)
        return bool(others) and doubt_v < abs(self._rest_v(differing[0]))

    def _rest_v(self, own: _Witness) -> float:
        cells_v = (self._cells_v[cell] for cell in own.cells)
        return own.voltage_v - sum(v for v in cells_v if not math.isnan(v))

    def _agrees(self, own: _Witness) -> bool:
        return abs(self._rest_v(own)) <= self._agree_v * len(own.cells)
