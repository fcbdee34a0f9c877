"""The conversion of a DataFrame to CSV text, so that it is read exactly as a file would be."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lavgrid.dataframes import pandas
from lavgrid.errors import Fault, InputError
from lavgrid.formats.tabular.cells import guarded

if TYPE_CHECKING:
    from pandas import DataFrame

FIRST_LINE = 2
"""That of the first row, below the header."""


def frame_as_csv(frame: "DataFrame") -> str:
    """A DataFrame's columns, and the named levels of its index, with one line for each row.

    A column of (magnitude, angle) pairs becomes two, NAME.mag and NAME.ang. Headings of several
    levels are joined by dots, and lists of names by spaces.
    """
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    flat = frame.reset_index(named) if named else frame
    headings: list[str] = []
    columns: list[Any] = []
    for heading, column in flat.reset_index(drop=True).items():
        parts = heading if isinstance(heading, tuple) else (heading,)
        name = ".".join(str(part) for part in parts if part != "")
        if column.dtype.kind != "O":
            split = {name: column}
        elif any(map(_is_pair, column := column.astype(object))):
            pairs = [cell if _is_pair(cell) else (cell, None) for cell in column]
            split = {
                f"{name}.{part}": pandas().Series([_text(pair[k]) for pair in pairs], dtype=object)
                for k, part in enumerate(("mag", "ang"))
            }
        else:
            split = {name: column.map(_text)}
        headings += map(_text, split)
        columns += split.values()
    if not columns:
        raise InputError(Fault("it has no columns"))
    table = pandas().concat(columns, axis=1, ignore_index=True)
    return str(table.to_csv(index=False, header=headings, lineterminator="\n"))


@contextmanager
def faults_in_frame(frame: "DataFrame") -> Iterator[None]:
    """Name the DataFrame, and a row by its label, in the errors raised inside the `with` block."""

    def placed(fault: Fault) -> Fault:
        row = (fault.line or 0) - FIRST_LINE
        where = f", row {frame.index[row]!s:.60}" if 0 <= row < len(frame) else ""
        return replace(fault, file=f"the DataFrame{where}", line=None)

    try:
        yield
    except InputError as error:
        raise InputError(*map(placed, error.faults)) from None


def _is_pair(cell: Any) -> bool:
    is_list = isinstance(cell, tuple | list) or getattr(cell, "ndim", 0) == 1
    return is_list and len(cell) == 2 and not isinstance(cell[0], str)


def _text(cell: Any) -> Any:
    if isinstance(cell, tuple | list | set) or getattr(cell, "ndim", 0) == 1:
        cell = " ".join(map(str, cell))
    return guarded(" ".join(cell.splitlines())) if isinstance(cell, str) else cell
