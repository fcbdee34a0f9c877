"""Formats counts, lists of names and durations for the operator."""

from collections.abc import Collection
from typing import Literal, TypeAlias

from lavgrid._service import listed

Level: TypeAlias = Literal["normal", "warning", "alarm"]
LEVELS: tuple[Level, ...] = ("normal", "warning", "alarm")

NAMES_SHOWN = 4
NAME_CHARACTERS = 60


def count(number: int, one: str, many: str | None = None) -> str:
    """A number with its noun, as in "1 bus" or "2 buses". By default the plural adds an s."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def some(names: Collection[str]) -> str:
    """The first few names, and how many more there are."""
    return listed([name[:NAME_CHARACTERS] for name in names], NAMES_SHOWN)


def named(names: Collection[str], one: str, many: str) -> str:
    """As in "Bus 8" or "Buses 7, 8"."""
    return f"{one if len(names) == 1 else many} {some(names)}"


def capitalised(words: str) -> str:
    """The words with a capital first letter. The other letters stay as they are."""
    return f"{words[:1].upper()}{words[1:]}"


def sentence(clause: str) -> str:
    """The clause with a capital letter and a full stop."""
    return f"{capitalised(clause)}."


def duration(seconds: float) -> str:
    """A time in seconds, minutes, hours or days: the largest unit that it has two of."""
    for unit, size in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
