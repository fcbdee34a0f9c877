"""The conversion of an Excel workbook's sheet to CSV text."""

import csv
import io
import warnings
from collections.abc import Callable, Iterator
from datetime import date, time
from itertools import islice
from typing import Any, TypeAlias

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.account import remark
from lavgrid.formats.extras import require
from lavgrid.formats.tabular.archives import pack, unpack

MOST_CELLS = 5_000_000
"""The most cells in the rectangle that a sheet fills. This many take about a minute to read."""

MOST_BYTES = 250_000_000
"""The largest size of an unpacked workbook, and of its sheet as text."""

TOP_ROWS = 100
"""A sheet is chosen by so many rows."""

_Cells: TypeAlias = list[list[Any]]


def is_workbook(content: bytes) -> bool:
    """Tell whether a file is xlsx, from the member names that a zip archive stores as text."""
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def sheet_as_csv(content: bytes, name: str, is_wanted: Callable[[str], bool]) -> str:
    """The first visible sheet whose top is wanted, or else the first that holds anything.

    Each row is on the line of its number.
    """
    openpyxl = require("openpyxl")
    archive = pack(unpack(content, MOST_BYTES))

    def book(results: bool) -> Any:
        return openpyxl.load_workbook(archive, read_only=True, data_only=results, keep_links=False)

    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and charts that it drops.
            visible = [sheet for sheet in book(False).worksheets if sheet.sheet_state == "visible"]
            filled = [sheet for sheet in visible if any(map(_trimmed, _rows(sheet)))]
            if not filled:
                return ""
            wanted = (sheet for sheet in filled if is_wanted(_top(book(True)[sheet.title])))
            chosen = next(wanted, filled[0]) if len(filled) > 1 else filled[0]
            title, rows = chosen.title, list(_rows(chosen))
            if any(cell.data_type == "f" for row in rows for cell in row):
                written, rows = rows, list(_rows(book(True)[title]))
                raise_if_any(_without_result(written, rows))
            text = _as_csv(list(map(_trimmed, rows)))
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as any error of XML or openpyxl.
        raise InputError(Fault(f"the workbook is damaged: {str(error)[:100]}")) from None
    if len(filled) > 1:
        others = (sheet.title for sheet in filled if sheet is not chosen)
        remark(f"{name!r} has several sheets. Only {title!r} is read, and not", *others)
    return text


def _top(sheet: Any) -> str:
    return _as_csv([[], *map(_trimmed, islice(_rows(sheet), TOP_ROWS))])


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # Some programs state a size that cuts the table short.
    count = 0
    for row in sheet.iter_rows():
        if (count := count + max(len(row), 1)) > MOST_CELLS:
            raise _too_large()
        yield list(row)


def _trimmed(row: list[Any]) -> list[Any]:
    """The row without the cells at its end that have only a style."""
    return row[: max((k for k, cell in enumerate(row, 1) if cell.value is not None), default=0)]


def _without_result(written: _Cells, results: _Cells) -> Iterator[Fault]:
    cause = "the formula has no result: open the file in a spreadsheet, and save it"
    for formulas, cells in zip(written, results, strict=True):
        for formula, cell in zip(formulas, cells, strict=True):
            # A formula that gives empty text has a result, and is marked as text.
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                yield Fault(cause, formula.coordinate, line=formula.row)


def _as_csv(rows: _Cells) -> str:
    width, text = max(map(len, rows)), io.StringIO()
    if width * sum(map(bool, rows)) > MOST_CELLS:
        raise _too_large()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(row and [_text(cell.value) for cell in row] + [""] * (width - len(row)))
        if text.tell() > MOST_BYTES:  # Many cells can share one long string.
            raise _too_large()
    return text.getvalue()


def _too_large() -> InputError:
    limits = f"{MOST_CELLS:,} cells or {MOST_BYTES / 1e6:.0f} MB"
    return InputError(Fault(f"the sheet is larger than {limits}: save it as CSV"))


def _text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).splitlines())
