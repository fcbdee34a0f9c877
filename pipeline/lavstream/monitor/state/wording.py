"""Formats counts, lists of names and durations for the operator."""

from collections.abc import Collection
from itertools import islice
from typing import Literal, TypeAlias

Level: TypeAlias = Literal["normal", "warning", "alarm"]
LEVELS: tuple[Level, ...] = ("normal", "warning", "alarm")

NAMES_SHOWN = 4
NAME_CHARACTERS = 60


def count(number: int, one: str, many: str | None = None) -> str:
    """A number with its noun, as in "1 bus" or "2 buses". By default the plural adds an s."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def some(names: Collection[str]) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(name[:NAME_CHARACTERS] for name in islice(names, NAMES_SHOWN))
    return f"{shown} and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else shown


def named(names: Collection[str], one: str, many: str) -> str:
    """As in "Bus 8" or "Buses 7, 8"."""
    return f"{one if len(names) == 1 else many} {some(names)}"


def sentence(clause: str) -> str:
    """The clause with a capital letter and a full stop."""
    return f"{clause[:1].upper()}{clause[1:]}."


def duration(seconds: float) -> str:
    """A time in seconds, minutes, hours or days: the largest unit that it has two of."""
    for unit, size in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
