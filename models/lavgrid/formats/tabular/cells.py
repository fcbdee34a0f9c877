"""Rows and numbers in CSV text, as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from lavgrid.errors import Fault, InputError
from lavgrid.formats.tabular.text import FilePath

DELIMITERS = (",", ";", "\t", "|")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_NO_BREAK = "\xa0\u2007\u202f"
_AS_SPACES = dict.fromkeys(map(ord, _NO_BREAK), " ")
_MINUS_SIGNS = dict.fromkeys(map(ord, "\u2212\u2013"), "-")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ZERO_FRACTION = re.compile(r"(\d+)[.,]00?")
"""A whole number with .0 or .00. Three zeros are not accepted, since 7.000 could mean 7000."""
_NEEDS_GUARD = re.compile(r"'*[-=+@#\s]")
"""The start of a formula or a comment. An apostrophe in front makes it text."""


class TextRow(NamedTuple):
    """The cells of one row, and the line on which it starts, counted from 1."""

    line: int
    cells: list[str]


def split_rows(text: str, delimiter: str) -> Iterator[TextRow]:
    """Split CSV text into rows.

    Args:
        text: The text, with lines ended by a line feed.
        delimiter: The character between cells.
    Yields:
        Each row that is neither empty nor a comment, with its cells trimmed.
    Raises:
        InputError: The text is not valid CSV, for instance for an unclosed quotation mark.
    """
    lines = io.StringIO(text.translate(_INVISIBLE))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells) and not _is_comment(cells):
                if any(cell.count(delimiter) > 1 and "\n" in cell for cell in raw):
                    raise csv.Error("a quotation mark is not closed, and takes in the next row")
                yield TextRow(line, [_unguarded(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(Fault(str(error), line=line)) from None


def write_rows(rows: Iterable[Sequence[str | float | None]], path: FilePath) -> None:
    """Write CSV in which no text can become a formula. `split_rows` reads it back unchanged.

    Args:
        rows: The cells of each row. None is written as an empty cell.
        path: The file to create or replace.
    Raises:
        OSError: The file cannot be written.
    """
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(guarded, row) for row in rows)


def plain_spaces(name: str) -> str:
    """Return an id without no-break spaces at its ends, and with plain ones for those within."""
    return name.translate(_INVISIBLE).strip(_NO_BREAK).translate(_AS_SPACES)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_MINUS_SIGNS)) is not None


def as_label(cell: str) -> str:
    """Return a bus id or address without the .0 that a spreadsheet or pandas may have added."""
    return whole[1] if (whole := _ZERO_FRACTION.fullmatch(cell)) else cell


@dataclass(frozen=True)
class Numbers:
    """The number format of one table, which decides what 1,250 or 1.250 means.

    Attributes:
        decimal_mark: "." or ",", or None if the table's cells do not show which it uses.
    """

    decimal_mark: str | None

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str) -> "Numbers":
        """Infer the number format of a table.

        Args:
            cells: The cells that should hold numbers.
            delimiter: The table's delimiter.
        Returns:
            The format that the unambiguous cells show. If they show none, the decimal mark is a
            point, except between semicolons, where it stays unknown.
        """
        plain = (cell.translate(_MINUS_SIGNS) for cell in cells if is_number(cell))
        telling = "".join(cell for cell in plain if not _MAYBE_THOUSANDS.fullmatch(cell))
        marks = [mark for mark in ".," if mark in telling]
        if not marks and delimiter != ";":
            return cls(".")
        return cls(marks[0] if len(marks) == 1 else None)

    def read(self, cell: str) -> float:
        """Read the number in a cell.

        Args:
            cell: The cell's text.
        Returns:
            A finite number.
        Raises:
            ValueError: The cell is empty, not a number, ambiguous or too large. The message says
                which.
        """
        text = cell.translate(_MINUS_SIGNS)
        if not _NUMBER.fullmatch(text):
            grouped = re.fullmatch(r"[+-]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?", text)
            hint = "; write it without thousands separators" if grouped else ""
            raise ValueError(f"{cell!r:.40} is not a number{hint}" if cell else "it is empty")
        if _MAYBE_THOUSANDS.fullmatch(text) and text[-4] != self.decimal_mark:
            whole = text[:-4] + text[-3:]
            raise ValueError(f"{cell} is ambiguous: write {whole}, or {text}0 for the fraction")
        if not math.isfinite(number := float(text.replace(",", "."))):
            raise ValueError(f"{cell:.40} is too large")
        return number


def _is_comment(cells: list[str]) -> bool:
    """Whether a row starts with # as a remark does, and not as a name such as #2 does."""
    return cells[0].startswith("#") and (not cells[0][1:2].strip() or not any(cells[1:]))


def guarded(cell: str | float | None) -> str | float | None:
    """Protect a cell from being taken for a formula by a spreadsheet.

    Args:
        cell: Text, a number or None.
    Returns:
        The cell, with an apostrophe in front if it is text that starts like a formula or comment.
    """
    return f"'{cell}" if isinstance(cell, str) and _NEEDS_GUARD.match(cell) else cell


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _NEEDS_GUARD.match(cell) else cell
