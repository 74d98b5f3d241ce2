"""Questions on the terminal, each asked again until its answer can be used."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from bms_daemon.errors import InputError

_Answer = TypeVar("_Answer")


@dataclass
class Dialogue:
    takes_defaults: bool
    """Each default is still shown, so that nothing is decided in silence."""

    def ask(self, question: str, default: str | None, parse: Callable[[str], _Answer]) -> _Answer:
        """`parse` raises a ValueError that says what is wanted."""
        if self.takes_defaults:
            if default is None:
                raise InputError(f"there is no default for “{question}”; run it without --yes")
            print(f"{question}: {default}")
            return parse(default)
        while True:
            try:
                text = input(f"{question}{f' [{default}]' if default else ''}: ").strip()
                return parse(text or default or "")
            except EOFError:
                raise InputError("no answer came, and nothing was written; try --yes") from None
            except ValueError as error:
                print(f"  Please give {error}.")

    def choice(self, question: str, choices: Sequence[str], default: str | None) -> str:
        def parse(text: str) -> str:
            if text.lower() not in choices:
                raise ValueError(f"one of {', '.join(choices)}")
            return text.lower()

        return self.ask(f"{question} ({', '.join(choices)})", default, parse)

    def confirm(self, question: str, default: bool) -> bool:
        def parse(text: str) -> bool:
            if text.lower() not in ("y", "yes", "n", "no"):
                raise ValueError("yes or no")
            return text.lower().startswith("y")

        return self.ask(question, "yes" if default else "no", parse)

    def number(self, question: str, unit: str, default: float | None, most: float) -> float:
        def parse(text: str) -> float:
            digits = text.lower().removesuffix(unit.lower()).strip()
            # "1,000" could be either, so only one or two digits make a decimal comma.
            plain = re.fullmatch(r"\d+(\.\d+|,\d\d?)?", digits)
            value = float(digits.replace(",", ".")) if plain else math.nan
            if not 0 < value <= most or not (unit or value.is_integer()):
                raise ValueError(f"a {'whole ' * (not unit)}number above 0 and up to {most:g}")
            return int(value) if value.is_integer() else value

        shown = None if default is None else f"{default:g}"
        return self.ask(f"{question}, in {unit}" if unit else question, shown, parse)

    def text(self, question: str, default: str | None, pattern: str, wanted: str) -> str:
        def parse(text: str) -> str:
            if not (re.fullmatch(pattern, text) and text.isprintable()):
                raise ValueError(wanted)
            return text

        return self.ask(question, default, parse)
