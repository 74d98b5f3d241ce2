"""A table of numbers that can be gone through many times, in memory that does not grow."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from bms_daemon.errors import InputError

Floats = NDArray[np.float64]
IN_MEMORY_BYTES = 2**18


def scratch_folder() -> str:
    """/tmp is often memory, so /var/tmp comes first."""
    on_disk = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    return "/var/tmp" if on_disk else tempfile.gettempdir()


class Spool:
    """Blocks of rows, in a temporary file that has no name."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=scratch_folder())  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._blocks: list[tuple[int, tuple[int, ...]]] = []
        self._end = 0

    def __len__(self) -> int:
        return sum(shape[0] for _, shape in self._blocks)

    def __iter__(self) -> Iterator[Floats]:
        for offset, shape in self._blocks:
            self._file.seek(offset)
            data = self._file.read(8 * shape[0] * shape[1])
            yield np.frombuffer(data).reshape(shape).copy()

    def append(self, block: Floats) -> None:
        self._blocks += self._write(self._end, block)
        self._end += block.nbytes

    def edit(self, change: Callable[[Floats], Floats]) -> None:
        """Each block in turn is replaced by what `change` makes of it, which may not be larger."""
        edited = []
        for (offset, _), block in zip(self._blocks, self, strict=True):
            changed = change(block)
            assert changed.size <= block.size
            edited += self._write(offset, changed)
        self._blocks = edited

    def reverse(self) -> None:
        self.edit(lambda block: block[::-1])
        self._blocks.reverse()

    def sample(self, most: int = 2000) -> Floats:
        """Rows from all along it."""
        stride = -(-len(self) // most)
        return np.vstack([block[::stride].copy() for block in self])

    def _write(self, offset: int, block: Floats) -> list[tuple[int, tuple[int, ...]]]:
        try:
            self._file.seek(offset)
            self._file.write(block.tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the rows in {scratch_folder()}: {error.strerror};"
                " set TMPDIR to a folder with more room"
            ) from error
        return [(offset, block.shape)] if len(block) else []
