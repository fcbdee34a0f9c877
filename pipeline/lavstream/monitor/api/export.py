"""Writes the page's tables as CSV or as a workbook. No text in them can become a formula."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from importlib.util import find_spec
from typing import TypeAlias

from lavgrid._service import Floats, format_time, guarded
from lavstream.monitor.api.element_tables import ElementTables
from lavstream.monitor.api.query import Query
from lavstream.monitor.state.events import Event
from lavstream.monitor.state.frames import from_microseconds
from lavstream.monitor.state.values import COLUMNS

Cell: TypeAlias = str | float | datetime | None
Rows: TypeAlias = Iterable[Sequence[Cell]]

MOST_ROWS = 10_000
"""Of a trend or of the events. A longer trend is thinned, and the oldest events are left out."""

TYPES = {
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
FORMATS = ("csv", "xlsx") if find_spec("openpyxl") else ("csv",)


def table_rows(tables: ElementTables, query: Query) -> Iterator[list[Cell]]:
    """All pages of a table, filtered and sorted as on the screen, with a header."""
    kind, table = tables.kind_of(query.table), tables.named(query.table)
    numbers, labels = tables.numbers(kind), tables.labels(kind)
    yield ["time", table.label.lower(), *labels, *COLUMNS[kind], "flags"]
    for row in table.select(query.text, query.mark, query.sort, query.descending).tolist():
        known = tables.frame.time, table.names[row], *(each[row] for each in labels.values())
        yield [*known, *numbers[row].tolist(), " ".join(table.marks_of(row))]


def trend_rows(table: str, name: str, times: list[int], numbers: Floats) -> Iterator[list[Cell]]:
    """One element's numbers in each frame, with a header."""
    yield ["time", "name", *COLUMNS[table]]
    for when, values in zip(times, numbers.tolist(), strict=True):
        yield [from_microseconds(when), name, *values]


def event_rows(events: Iterable[Event]) -> Iterator[list[Cell]]:
    """The events, the oldest first, with a header."""
    yield ["time", "until", "level", "text", "times", "acknowledged"]
    for each in sorted(events, key=lambda event: event.time):
        yield [each.time, each.until, each.level, each.text, each.times, each.acknowledged]


def write(rows: Rows, file_format: str) -> bytes:
    """The bytes of a file in one of FORMATS. Times are ISO 8601, and unknown numbers are empty."""
    cells = ([*map(_plain, row)] for row in rows)
    if file_format == "xlsx":
        return _workbook(cells)
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(guarded, row) for row in cells)
    return text.getvalue().encode("utf-8-sig", "replace")  # Without the mark, Excel guesses wrong.


def _plain(cell: Cell) -> str | float | None:
    if isinstance(cell, float):
        return float(f"{cell:.7g}") if math.isfinite(cell) else None
    return format_time(cell) if isinstance(cell, datetime) else cell


def _workbook(rows: Iterable[list[str | float | None]]) -> bytes:
    """Unlike CSV, a workbook can say that the branch 2-4 is no date, and the bus 007 no number."""
    from openpyxl import Workbook  # type: ignore[import-untyped]
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE  # type: ignore[import-untyped]

    workbook = Workbook()
    sheet = workbook.worksheets[0]
    sheet.freeze_panes = "A2"
    for line, row in enumerate(rows, start=1):
        for column, value in enumerate(row, start=1):
            if isinstance(value, str):
                text = ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", value)
                cell = sheet.cell(line, column, text)
                cell.data_type, cell.number_format = "s", "@"
            elif value is not None:
                sheet.cell(line, column, value)
    workbook.save(file := io.BytesIO())
    return file.getvalue()
