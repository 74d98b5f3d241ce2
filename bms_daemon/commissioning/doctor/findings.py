"""What a check can say."""

from enum import StrEnum, auto
from typing import NamedTuple


class Verdict(StrEnum):
    OK = auto()
    NOTE = auto()
    """Worth knowing, or not provable now. It is not counted as wrong."""
    PROBLEM = auto()


class Finding(NamedTuple):
    verdict: Verdict
    subject: str
    text: str
    remedy: str = ""


def ok(subject: str, text: str) -> Finding:
    return Finding(Verdict.OK, subject, text)


def note(subject: str, text: str, remedy: str) -> Finding:
    return Finding(Verdict.NOTE, subject, text, remedy)


def problem(subject: str, text: str, remedy: str) -> Finding:
    return Finding(Verdict.PROBLEM, subject, text, remedy)
