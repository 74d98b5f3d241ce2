"""The few lines that say what was read."""

from collections.abc import Callable
from pathlib import Path


class Account:
    def __init__(self, place: Callable[[float], str]) -> None:
        self._place = place
        self._facts: dict[str, str] = {}
        self._dropped: dict[str, tuple[int, float]] = {}
        self._doubts: dict[str, None] = {}

    def add(self, label: str, text: str) -> None:
        """A second text under one label follows the first."""
        known = self._facts.get(label, "")
        if text not in known:
            self._facts[label] = f"{known}; {text}" if known else text

    def drop(self, why: str, line: float, count: int = 1) -> None:
        before, first = self._dropped.get(why, (0, line))
        self._dropped[why] = before + count, first

    def doubt(self, text: str) -> None:
        self._doubts[text] = None

    def text(self, path: Path, title: str) -> str:
        dropped = [
            f"{counted(count, 'row')} {why} ({'from ' * (count > 1)}{self._place(line)})"
            for why, (count, line) in self._dropped.items()
        ]
        lines = [
            *self._facts.items(),
            ("dropped", "; ".join(dropped) or "no rows"),
            *(("check", text) for text in self._doubts),
        ]
        return "\n".join([f"Read {path.name}: {title}", *(labelled(*line) for line in lines)])


def labelled(label: str, text: str) -> str:
    return f"  {label:<13} {text}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def quoted(text: str) -> str:
    """A file's own text, short and with no control character."""
    return repr(text if len(text) <= 70 else text[:69] + "…")


def duration(span_s: float) -> str:
    for least_s, unit_s, unit in ((259_200, 86_400, "days"), (5400, 3600, "h"), (120, 60, "min")):
        if span_s >= least_s:
            return f"{span_s / unit_s:.4g} {unit}"
    return f"{span_s:.3g} s"
