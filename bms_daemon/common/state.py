"""What outlives a restart. Each part gives its `state()` as plain JSON, and can `restore` it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

State = dict[str, Any]


class Downtime(NamedTuple):
    total_s: float = 0.0
    """From the save to now."""
    flowing_s: float = 0.0
    """The part of it in which current may have flowed uncounted."""


def numbers(values: Any, *shape: int, least: float = -math.inf) -> NDArray[np.float64]:
    """Saved numbers as an array. A ValueError keeps a wrong shape or NaN from the kernels."""
    array = np.array(values, float).reshape(shape)
    if not (np.isfinite(array) & (array >= least)).all():
        raise ValueError("a saved number is out of range")
    return array


def restore_each(state: State, parts: Mapping[str, Callable[[Any], object]]) -> list[str]:
    """Restore each part that was saved. One that fails is named, and spoils no other."""
    problems = []
    for name, restore in parts.items():
        try:
            if state.get(name) is not None:
                restore(state[name])
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            problems.append(f"{name}: {error!r}")
    return problems
