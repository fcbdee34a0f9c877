"""Tables of text, as people and spreadsheets save them."""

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

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_MINUS_SIGNS = dict.fromkeys(map(ord, "\u2212\u2013"), "-")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ZERO_FRACTION = re.compile(r"(\d+)[.,]00?")
"""Three zeros could be a thousand."""
_NEEDS_GUARD = re.compile(r"'*[-=+@#\s]")
"""The start of a formula or a comment. An apostrophe in front makes it text."""


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold something, with their cells trimmed. Comments are left out."""
    lines = io.StringIO(text.translate(_INVISIBLE))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells) and not _is_comment(cells):
                if any(cell.count(delimiter) > 1 and "\n" in cell for cell in raw):
                    raise csv.Error("a quotation mark is not closed, and takes in the next row")
                yield Row(line, [_unguarded(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(Fault(str(error), line=line)) from None


def write_rows(rows: Iterable[Sequence[str | float | None]], path: FilePath) -> None:
    """Write CSV in which no text can become a formula. `split_rows` undoes the guard."""
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(guarded, row) for row in rows)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_MINUS_SIGNS)) is not None


def as_label(cell: str) -> str:
    """A bus or an address without the .0 that a spreadsheet or pandas may have given it."""
    return whole[1] if (whole := _ZERO_FRACTION.fullmatch(cell)) else cell


@dataclass(frozen=True)
class Numbers:
    """How one table writes numbers. Only its other cells can tell what 1,250 or 1.250 means."""

    decimal_mark: str | None

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str) -> "Numbers":
        plain = (cell.translate(_MINUS_SIGNS) for cell in cells if is_number(cell))
        telling = "".join(cell for cell in plain if not _MAYBE_THOUSANDS.fullmatch(cell))
        marks = [mark for mark in ".," if mark in telling]
        if not marks and delimiter != ";":
            return cls(".")
        return cls(marks[0] if len(marks) == 1 else None)

    def read(self, cell: str) -> float:
        """The finite number in a cell. Raises ValueError with the cause."""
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
    """The cell, such that a spreadsheet takes no text in it for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _NEEDS_GUARD.match(cell) else cell


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _NEEDS_GUARD.match(cell) else cell
