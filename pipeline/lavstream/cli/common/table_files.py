"""Writes tables piece by piece, as CSV, Parquet or an Excel workbook, in bounded memory."""

import csv
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from lavgrid._service import format_time, guarded
from lavstream.errors import MissingExtra
from lavstream.terminal import printable

log = logging.getLogger(__name__)

Rows = Mapping[str, NDArray[Any]]
"""Columns of one length, by name: floats, integers, text as objects, or datetime64 in UTC."""

DIGITS = 10
"""Significant digits in CSV. Further ones show only the rounding of the conversion to per unit."""

SHEET_ROWS = 1_048_576
"""Excel's limit, with the header."""

GROUP_ROWS = 50_000
"""The rows of one table that are gathered in memory for a row group of Parquet."""

GROUP_PIECES = 2_000
"""The most pieces that are gathered for one. Each has arrays of its own, however few its rows."""

_text = lru_cache(maxsize=1 << 16)(printable)


class TableWriter(Protocol):
    """Takes each table's rows in pieces, all of which have the same columns."""

    def add(self, table: str, rows: Rows) -> None:
        """Append rows to the table of this name."""

    def close(self) -> None:
        """Complete the files."""


class CsvTables:
    """A `TableWriter` with a file for each table, in which no text can become a formula.

    Args:
        paths: By table, its file.
    """

    def __init__(self, paths: Mapping[str, Path]) -> None:
        self._paths, self._files = _cleared(paths), ExitStack()
        self._writers: dict[str, Any] = {}

    def add(self, table: str, rows: Rows) -> None:
        if table not in self._writers:
            # Without the byte order mark, Excel misreads names that are not ASCII.
            file = self._paths[table].open("w", encoding="utf-8-sig", newline="")
            self._writers[table] = csv.writer(self._files.enter_context(file), lineterminator="\n")
            self._writers[table].writerow(rows)
        self._writers[table].writerows(zip(*map(_csv_cells, rows.values()), strict=True))

    def close(self) -> None:
        self._files.close()


class ParquetTables:
    """A `TableWriter` with a Parquet file for each table.

    Args:
        paths: By table, its file.
    Raises:
        MissingExtra: pyarrow is not installed.
    """

    def __init__(self, paths: Mapping[str, Path]) -> None:
        self._arrow = _needed("pyarrow", "writing Parquet")
        self._parquet = _needed("pyarrow.parquet", "writing Parquet")
        self._paths, self._files = _cleared(paths), ExitStack()
        self._writers: dict[str, Any] = {}
        self._waiting: dict[str, list[Rows]] = defaultdict(list)

    def add(self, table: str, rows: Rows) -> None:
        (waiting := self._waiting[table]).append(rows)
        count = len(waiting) * len(next(iter(rows.values())))
        if table not in self._writers or count >= GROUP_ROWS or len(waiting) >= GROUP_PIECES:
            self._flush(table)

    def close(self) -> None:
        with self._files:
            for table in list(self._waiting):
                self._flush(table)

    def _flush(self, table: str) -> None:
        pieces = self._waiting.pop(table)
        columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        group = self._arrow.table({name: self._array(column) for name, column in columns.items()})
        if table not in self._writers:
            file = self._files.enter_context(self._paths[table].open("wb"))
            writer = self._parquet.ParquetWriter(file, group.schema, compression="zstd")
            self._writers[table] = self._files.enter_context(writer)
        self._writers[table].write_table(group)

    def _array(self, column: NDArray[Any]) -> Any:
        arrow = self._arrow
        if column.dtype.kind == "O":
            return arrow.array([*map(_text, column)], arrow.string())
        kind = arrow.timestamp("us", "UTC") if column.dtype.kind == "M" else None
        return arrow.array(column, kind, from_pandas=True)  # That makes NaN null.


class Workbook:
    """A `TableWriter` with a sheet for each table. A full sheet is continued on another.

    Args:
        path: The xlsx file.
    Raises:
        MissingExtra: XlsxWriter is not installed.
    """

    def __init__(self, path: Path) -> None:
        library = _needed("xlsxwriter", "writing a workbook")
        self._file = path.open("wb")
        self._book = library.Workbook(self._file, {"constant_memory": True, "use_zip64": True})
        self._bold = self._book.add_format({"bold": True})
        self._time = self._book.add_format({"num_format": 'yyyy-mm-dd hh:mm:ss.000 "UTC"'})
        self._sheets: dict[str, list[Any]] = defaultdict(list)
        self._filled: dict[str, int] = {}

    def add(self, table: str, rows: Rows) -> None:
        for cells in zip(*(column.tolist() for column in rows.values()), strict=True):
            if self._filled.get(table, SHEET_ROWS) == SHEET_ROWS:
                self._new_sheet(table, rows)
            sheet, row = self._sheets[table][-1], self._filled[table]
            for place, cell in enumerate(cells):
                if isinstance(cell, float | int):
                    if math.isfinite(cell):
                        sheet.write_number(row, place, cell)
                elif isinstance(cell, datetime) and cell.year > 1900:
                    sheet.write_datetime(row, place, cell, self._time)
                elif cell:
                    sheet.write_string(row, place, _sheet_text(str(cell)))
            self._filled[table] += 1

    def close(self) -> None:
        with self._file:
            try:
                self._book.close()
            except import_module("xlsxwriter.exceptions").FileCreateError as error:
                raise error.args[0] from None

    def _new_sheet(self, table: str, rows: Rows) -> None:
        if number := len(self._sheets[table]):
            text = "Excel's sheets end at %d rows, so %s goes on in another; .parquet has no limit"
            log.warning(text, SHEET_ROWS, table)
        sheet = self._book.add_worksheet(f"{table} {number + 1}" if number else table)
        for place, (name, column) in enumerate(rows.items()):
            width = {"M": 28, "O": 16}.get(column.dtype.kind, 11)
            sheet.set_column(place, place, max(width, len(name) + 4))
            sheet.write_string(0, place, name, self._bold)
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, SHEET_ROWS - 1, len(rows) - 1)
        self._sheets[table].append(sheet)
        self._filled[table] = 1


def _cleared(paths: Mapping[str, Path]) -> Mapping[str, Path]:
    """A table that gets no rows gets no file, and an earlier run's must not pass for it."""
    for path in paths.values():
        if path.is_file():
            path.unlink()
    return paths


def _needed(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtra(purpose, "tables") from None


def _sheet_text(text: str) -> str:
    """XlsxWriter takes text between <r> and </r> for markup of its own."""
    return _text(text) + " " * text.startswith("<r>")


def _csv_cells(column: NDArray[Any]) -> Iterator[object]:
    cells = column.tolist()
    if column.dtype.kind == "f":
        return (f"{cell:.{DIGITS}g}" if math.isfinite(cell) else "" for cell in cells)
    if column.dtype.kind == "M":
        return map(_csv_time, cells)
    return (guarded(_text(cell)) for cell in cells) if column.dtype.kind == "O" else iter(cells)


@lru_cache(maxsize=1)
def _csv_time(time: datetime | None) -> str:
    return format_time(time.replace(tzinfo=UTC)) if time else ""
