"""Several boards in series as one string: their samples joined, and its command shared out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate, chain
from operator import and_, or_

from bms_daemon.messages import Command, Relay, Sample
from bms_daemon.settings.board import BoardSpec

TOO_OLD = 2
"""In rounds."""


class Series:
    """The first board measures the current and keeps the time.

    Each board samples on its own clock, so a string's sample is made once all have sent a new one,
    and its readings lie within one period. A board that misses one round is bridged with its last
    sample; after that there is no sample, as if the whole string were silent.
    """

    def __init__(self, boards: Sequence[BoardSpec]) -> None:
        self._cells = [board.pack.cells for board in boards]
        self._first_cells = [0, *accumulate(self._cells)][:-1]
        self._samples: list[Sample | None] = [None] * len(boards)
        self._rounds_old = [TOO_OLD] * len(boards)
        self._charge_as = 0.0  # counted through rounds that give no sample

    def add(self, board: int, sample: Sample) -> list[Sample]:
        if len(self._samples) == 1:
            return [sample]
        # A board that already has a new sample is a round ahead of some other.
        joined = self._close_round() if self._rounds_old[board] == 0 else []
        self._samples[board], self._rounds_old[board] = sample, 0
        if board == 0:
            self._charge_as += math.nan if sample.charge_as is None else sample.charge_as
        return joined + ([] if any(self._rounds_old) else self._close_round())

    def forget(self, board: int) -> None:
        """It has gone, and its last sample must not be joined with later ones."""
        self._rounds_old[board] = TOO_OLD

    def split(self, command: Command) -> list[Command]:
        """Every board drives the relays, so their contacts can be wired as one interlock loop."""
        if len(self._samples) == 1:
            return [command]
        return [
            replace(
                command,
                balancing=command.balancing >> first & (1 << cells) - 1,
                excitation_hz=command.excitation_hz * (first == 0),
            )
            for first, cells in zip(self._first_cells, self._cells, strict=True)
        ]

    def _close_round(self) -> list[Sample]:
        samples = [sample for sample in self._samples if sample]
        usable = self._rounds_old[0] == 0 and max(self._rounds_old) < TOO_OLD
        self._rounds_old = [min(rounds + 1, TOO_OLD) for rounds in self._rounds_old]
        return [self._join(samples)] if usable else []

    def _join(self, samples: list[Sample]) -> Sample:
        totals_v = [sample.pack_v for sample in samples]
        troubled = [(n, s) for n, s in enumerate(samples, start=1) if s.board_fault_text]
        charge_as, self._charge_as = self._charge_as, 0.0
        return replace(
            samples[0],
            charge_as=None if math.isnan(charge_as) else charge_as,
            pack_v=None if None in totals_v else sum(v or 0.0 for v in totals_v),
            cells_v=tuple(chain.from_iterable(sample.cells_v for sample in samples)),
            groups_v=tuple(chain.from_iterable(sample.groups_v for sample in samples)),
            temperatures_c=tuple(chain.from_iterable(sample.temperatures_c for sample in samples)),
            driven=reduce(and_, (sample.driven or Relay.NONE for sample in samples)),
            balancing=sum(
                sample.balancing << first
                for sample, first in zip(samples, self._first_cells, strict=True)
            ),
            board_faults=reduce(or_, (sample.board_faults for sample in samples)),
            board_fault_is_of_voltage=all(sample.board_fault_is_of_voltage for sample in samples),
            board_fault_text="; ".join(
                f"board {number}: {sample.board_fault_text}" for number, sample in troubled
            ),
        )
