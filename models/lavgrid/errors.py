"""Errors in a user's input, with the file, line and field at fault."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

_T = TypeVar("_T")


@dataclass(frozen=True)
class Fault:
    """One problem in the input, and its place as far as that is known.

    Attributes:
        cause: What is wrong, as a phrase for the user.
        field: The column, key or argument that holds the wrong value.
        file: The file's name.
        line: The line in that file, counted from 1.
    """

    cause: str
    field: str | None = None
    file: str | None = None
    line: int | None = None

    def __str__(self) -> str:
        parts = (self.file, self.line and f"line {self.line}", self.field and f"field {self.field}")
        place = ", ".join(part for part in parts if part)
        return f"{place}: {self.cause}" if place else self.cause


class InputError(ValueError):
    """Input that cannot be used. It carries every fault that was found, not only the first.

    Args:
        *faults: The problems found. They are kept in the attribute `faults`.
    """

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))

    def at(self, file: str | None, line: int | None = None) -> "InputError":
        """Add a place to the faults that lack one.

        Args:
            file: The file's name, for faults without a file.
            line: The line, counted from 1, for faults without a line.
        Returns:
            A new error with the same causes.
        """
        return InputError(
            *(replace(f, file=f.file or file, line=f.line or line) for f in self.faults)
        )


def raise_if_any(faults: Iterable[Fault]) -> None:
    """Raise all the faults as one error, or do nothing if there are none.

    Args:
        faults: The problems found.
    Raises:
        InputError: There is at least one fault.
    """
    if found := tuple(faults):
        raise InputError(*found)


def choose(table: Mapping[str, _T], name: str, option: str) -> _T:
    """Look up the value of an option in the table of its choices.

    Args:
        table: The entry for each choice.
        name: The choice that the user made.
        option: The option's name, for the error message.
    Returns:
        The table's entry.
    Raises:
        InputError: The name is not in the table. The message lists the choices.
    """
    if name not in table:
        raise InputError(Fault(f"{name!r:.40} is not one of {', '.join(table)}", option))
    return table[name]
