"""A part is made from its settings and its state, at a start and at a reload alike."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from functools import cache
from typing import Any, Self, TypeVar

_Made = TypeVar("_Made")


@dataclass(eq=False)
class Part:
    """Its fields without a default are its settings, and the others its state.

    Whatever follows from the settings is worked out in `__post_init__`, and so anew at a reload.
    """

    def carry_on(self, old: Self) -> None:
        """Take over the state of the part that this one replaces."""
        for field in fields(self):
            if field.default is not MISSING or field.default_factory is not MISSING:
                setattr(self, field.name, getattr(old, field.name))


def build(kind: Callable[..., _Made], source: object, old: Any = None, **given: object) -> _Made:
    """Each argument that `kind` requires and is not given comes from `source`, by its name."""
    picked = {name: getattr(source, name) for name in settings_of(kind) if name not in given}
    made = kind(**picked, **given)
    if old is not None and isinstance(made, Part):
        made.carry_on(old)
    return made


@cache
def settings_of(kind: Callable[..., object]) -> tuple[str, ...]:
    parameters = inspect.signature(kind).parameters.values()
    return tuple(each.name for each in parameters if each.default is each.empty)
