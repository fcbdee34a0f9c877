"""The header of a historian's table: whether it is wide or long, and what each column holds."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.tabular.cells import DELIMITERS, TextRow, split_rows
from lavgrid.formats.tabular.columns import HEADER_WITHIN_ROWS
from lavgrid.formats.tabular.times import is_instant

LISTS = ("open", "closed", "invalid")
"""The fields that hold names, separated by spaces."""

_EITHER = {
    "time": "time timestamp datetime ts epoch unixtime",
    "date": "date",
    "grid": "grid",
    "id": "id",
    **{name: name for name in LISTS},
}
_LONG_ONLY = {
    "tag": "tag tagname meter meterid point pointname pointid name signal sensor channel variable",
    "value": "value val reading mag magnitude",
    "angle": "angle ang",
    "quality": "quality status valid",
    "unit": "unit units uom",
}
_WIDE = {word: role for role, words in _EITHER.items() for word in words.split()}
_LONG = _WIDE | {word: role for role, words in _LONG_ONLY.items() for word in words.split()}
_NOT_FOLLOWED = re.compile(
    r"open(ed|ends|branch(es)?|lines?)|outages?|tripped|breakers|switching|taps|shunts"
)
"""Unsupported columns that are meant to affect the estimate. Ignoring them would make it wrong."""


@dataclass(frozen=True)
class Header:
    delimiter: str
    row: TextRow
    roles: dict[str, int]
    """By role, such as time or tag, the index of each column that is not one meter's readings."""
    units: TextRow | None
    """A second row of the header, with no digit in it."""

    @property
    def is_long(self) -> bool:
        return "tag" in self.roles

    @property
    def says_utc(self) -> bool:
        return "utc" in self.row.cells[self.roles["time"]].lower()

    @property
    def meter_columns(self) -> list[int]:
        taken = set(self.roles.values())
        named = enumerate([] if self.is_long else self.row.cells)
        return [k for k, cell in named if cell and k not in taken and not cell.startswith("# ")]

    def cell(self, row: TextRow, role: str) -> str:
        place = self.roles.get(role, len(row.cells))
        return row.cells[place] if place < len(row.cells) else ""

    def unit(self, place: int) -> str:
        cells = self.units.cells if self.units else []
        return cells[place].strip("[]()") if place < len(cells) else ""

    def time(self, row: TextRow) -> str:
        return f"{self.cell(row, 'date')} {self.cell(row, 'time')}".strip()


def find_header(text: str) -> Header:
    """The row that names a time column and stands above a time. Raises InputError."""
    found: list[tuple[tuple[bool, int], Header]] = []
    failure, unnamed = None, None
    for delimiter in DELIMITERS:
        rows: list[TextRow] = []
        try:
            rows.extend(islice(split_rows(text, delimiter), HEADER_WITHIN_ROWS))
        except InputError as error:
            failure = failure or error
        for row, below in pairwise([*rows, TextRow(0, [])]):
            units = None if any(map(str.isdigit, "".join(below.cells))) else below
            header = Header(delimiter, row, _roles(row, below), units)
            # A line such as "Date: ,2026-01-05" above the table is no header.
            if "time" in header.roles and not any(map(is_instant, row.cells)):
                width = len({*row.cells} - {""})
                found.append(((width > 1 and is_instant(header.time(below)), width), header))
            elif not unnamed and _heads_times(row, below):
                cause = f"no column is named time: if {row.cells[0]!r:.40} is that one, rename it"
                unnamed = Fault(cause, line=row.line)
    if not found:
        cause = "there is no header: a table of snapshots needs a column named time"
        raise failure or InputError(unnamed or Fault(cause))
    header = max(found, key=lambda entry: entry[0])[1]
    raise_if_any(_faults(header))
    return header


def _heads_times(row: TextRow, below: TextRow) -> bool:
    wide = len(below.cells) > 1 and len(row.cells) > 1
    return wide and is_instant(below.cells[0]) and not is_instant(row.cells[0])


def _word(heading: str) -> str:
    """Without a remark in brackets, and without the zone in time_utc."""
    word = re.sub(r"[\W_]", "", re.split(r"[(\[]", heading)[0]).lower()
    return "" if heading.startswith("# ") else re.sub(r"^(utc|local)|(utc|local)$", "", word)


def _known(row: TextRow) -> dict[str, str]:
    """The role of each word, by whether the table is wide or long."""
    roles = {_LONG.get(_word(cell)) for cell in row.cells}
    if "value" not in roles or not roles & {"tag", "id"}:
        return _WIDE
    return _LONG if "tag" in roles else _LONG | {"id": "tag"}


def _roles(row: TextRow, below: TextRow) -> dict[str, int]:
    known = _known(row)
    roles = {known[word]: k for k, word in enumerate(map(_word, row.cells)) if word in known}
    if "time" not in roles:
        if "date" in roles:
            roles["time"] = roles.pop("date")
        elif not row.cells[0] and below.cells and is_instant(below.cells[0]):
            roles["time"] = 0  # The index of a pandas frame has no name.
    elif "date" in roles and is_instant("".join(below.cells[roles["time"] :][:1])):
        roles["spare date"] = roles.pop("date")
    return roles


def _faults(header: Header) -> Iterator[Fault]:
    known, line = _known(header.row), header.row.line
    ignore = 'put "# " before its name to have it ignored'
    for place, heading in enumerate(header.row.cells):
        role = known.get(_word(heading))
        if role and header.roles.get(role, place) != place:
            other = header.row.cells[header.roles[role]]
            yield Fault(f"{heading!r:.40} and {other!r:.40} say the same: {ignore}", line=line)
        if _NOT_FOLLOWED.fullmatch(_word(heading)):
            cause = f"{heading!r:.40} is not read: name open branches in a column open, or {ignore}"
            yield Fault(cause, line=line)
    if not header.is_long and "value" in map(_word, header.row.cells):
        yield Fault("no column says whose the values are: name that one tag", line=line)
    elif not header.is_long and not header.meter_columns:
        yield Fault("there is no column of readings", line=line)
