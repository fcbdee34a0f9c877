"""The reader of a measurement matrix H from a table of numbers."""

import re
from collections.abc import Iterator
from itertools import dropwhile

import numpy as np

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.tabular.cells import Numbers, TextRow, is_number, split_rows
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text
from lavgrid.numerics.arrays import Floats

_DELIMITERS = (";", "\t", "|", ",", " ")
"""In the order in which they are tried. With any of the first three, a comma is a decimal mark."""

_NOT_A_HEADING = re.compile(r"[+-]?(nan|inf|infinity|\d[\d.,]*)|#.*", re.IGNORECASE)


def read_matrix(path: FilePath) -> Floats:
    """Read a matrix from a table with one row on each line.

    Args:
        path: A CSV or xlsx file. A title, or a header of words, may stand above the numbers.
    Returns:
        A dense array of shape (rows, columns).
    Raises:
        InputError: The file cannot be read or has no numbers, a row is short, or a cell is not a
            finite number. Each fault names its line and column.
    """
    with faults_in(path):
        delimiter, rows = _rows(read_text(path))
        filled = [place for _, cells in rows for place, cell in enumerate(cells) if cell]
        first, end = min(filled), max(filled) + 1
        numbers = Numbers.of((cell for _, cells in rows for cell in cells), delimiter)
        matrix, faults = np.zeros((len(rows), end - first)), []
        for row, (line, cells) in enumerate(rows):
            if len(cells) < end:
                cause = f"the row has {len(cells) - first} of {end - first} columns"
                faults.append(Fault(cause, line=line))
            for column, cell in enumerate(cells[first:end]):
                try:
                    matrix[row, column] = numbers.read(cell)
                except ValueError as error:
                    faults.append(Fault(str(error), str(first + column + 1), line=line))
        raise_if_any(faults)
        return matrix


def _rows(text: str) -> tuple[str, list[TextRow]]:
    """The delimiter, and the rows from the first that holds a number."""
    numeric = "\n".join(line for line in text.split("\n") if re.match(r"\W*\d", line))
    # Remove comments, and padding at a line's start or beside a comma: they are no delimiters.
    numeric = re.sub(r"(?m)^\s*#.*|^[ \t]+|(?<=,)[ \t]+|[ \t](?=[ \t]*,)", "", numeric)
    delimiter = next((mark for mark in _DELIMITERS if re.search(f"[{mark}].*\\d", numeric)), ",")
    every = list(split_rows(text, delimiter))
    rows = list(dropwhile(_is_heading, every))
    if not rows:
        raise InputError(Fault("there are no numbers in the file"))
    for line, (corner, *names) in every[: -len(rows)][-1:]:
        if not corner and all(names) and len(names) == len(rows[0].cells[1:]) and rows[0].cells[0]:
            cause = "the first column has no heading, as if it numbered the rows: remove or name it"
            raise InputError(Fault(cause, line=line))
    if len(every) > len(rows) and delimiter != " ":
        raise_if_any(_empty_columns(every[-len(rows) - 1], rows))
    return delimiter, rows


def _empty_columns(header: TextRow, rows: list[TextRow]) -> Iterator[Fault]:
    """An empty column at the edge is only a spare delimiter, unless it has a heading."""
    filled = {place for _, cells in rows for place, cell in enumerate(cells) if cell}
    named = {place for place, cell in enumerate(header.cells) if cell}
    for place in sorted(named - filled) if filled <= named else ():
        if place < len(rows[0].cells):
            cause = f"the column {header.cells[place]!r:.40} is empty: fill it, or remove it"
            yield Fault(cause, str(place + 1), line=header.line)


def _is_heading(row: TextRow) -> bool:
    return not any(is_number(cell) or _NOT_A_HEADING.fullmatch(cell) for cell in row.cells)
