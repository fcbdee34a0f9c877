"""The header of a historian's table: whether it is wide or long, and what each column holds."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice, takewhile

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.snapshots.historian_pairs import Pair, as_long, find_pairs, long_header
from lavgrid.formats.snapshots.historian_quality import SENSES, Sense
from lavgrid.formats.tabular.cells import DELIMITERS, TextRow, is_number, split_rows
from lavgrid.formats.tabular.columns import HEADER_WITHIN_ROWS
from lavgrid.formats.tabular.times import ZONE_IN_TEXT, is_instant

LISTS = ("open", "closed", "invalid")
"""The fields that hold names, separated by spaces."""

LONGEST_HEADING = 200
"""No more of a heading is searched for a known word."""

MOST_DESCRIPTIONS = 5
"""Rows of units and descriptions below the header."""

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
    "unit": "unit units uom unitsabbreviation engunit engunits engineeringunits unitofmeasure",
}
_WIDE = {word: role for role, words in _EITHER.items() for word in words.split()}
_LONG = _WIDE | {word: role for role, words in _LONG_ONLY.items() for word in words.split()}
_NOT_FOLLOWED = re.compile(
    r"open(ed|ends|branch(es)?|lines?)|outages?|tripped|breakers|switching|taps|shunts"
)
"""Unsupported columns that are meant to affect the estimate. Ignoring them would make it wrong."""
_ZONE_ABOVE = re.compile(r"time ?zone\b[\s:=]*(.+)", re.I)


@dataclass(frozen=True)
class Header:
    """A table's layout.

    Attributes:
        delimiter: The character between cells.
        row: The headings.
        roles: By role, such as time or tag, the index of each column that is not one meter's.
        descriptions: The rows between the headings and the data, which hold no number.
        titles: The rows above the headings.
        pairs: If each tag has its own time column, the tags. The table is then read as a long one,
            and `row` and `roles` are those of that form.
    """

    delimiter: str
    row: TextRow
    roles: dict[str, int]
    descriptions: Sequence[TextRow]
    titles: Sequence[TextRow]
    pairs: Sequence[Pair] = ()

    @property
    def is_long(self) -> bool:
        return "tag" in self.roles

    @cached_property
    def other_columns(self) -> list[int]:
        """The columns without a role. A wide table has its readings there."""
        taken, named = set(self.roles.values()), enumerate(self.row.cells)
        return [k for k, cell in named if cell and k not in taken and not cell.startswith("# ")]

    @cached_property
    def qualities(self) -> dict[int, Sense]:
        """The columns of a long table that say whether a row's reading is good."""
        words = {k: word_of(self.row.cells[k]) for k in self.other_columns if self.is_long}
        # Beside AVEVA's Quality, its QualityDetail has many codes for a good reading.
        spare = "qualitydetail" if "quality" in words.values() else ""
        return {k: SENSES[word] for k, word in words.items() if word in SENSES and word != spare}

    @property
    def good_codes(self) -> tuple[str, ...]:
        """The quality codes that the headings show to be good: in AVEVA's columns, 0 is."""
        return ("0",) if {"quality", "qualitydetail"} <= {*map(word_of, self.row.cells)} else ()

    @property
    def zone(self) -> str:
        """The zone as the time's heading, a row below it or a title states it, if any does."""
        roles = [role for role in ("time", "date") if role in self.roles]
        texts = [self.cell(row, role) for row in (self.row, *self.descriptions) for role in roles]
        stated = [found[0] for text in texts if (found := ZONE_IN_TEXT.search(text))]
        titles = (_ZONE_ABOVE.match(" ".join(row.cells).strip()) for row in self.titles)
        return next(iter([*stated, *(title[1] for title in titles if title)]), "")

    def rows(self, text: str) -> Iterator[TextRow]:
        """The rows of data. A header that is repeated, as in joined files, is passed over."""
        heading = [row.cells for row in self.descriptions]

        def data() -> Iterator[TextRow]:
            for row in split_rows(text, self.delimiter):
                if row.line == self.row.line:
                    heading.append(row.cells)
                elif row.line > self.row.line and row.cells not in heading:
                    yield row

        return as_long(data(), list(self.pairs)) if self.pairs else data()

    def cell(self, row: TextRow, role: str) -> str:
        return cell_at(row, self.roles.get(role, len(row.cells)))

    def described(self, place: int) -> list[str]:
        """What the rows below the headings say of a column, such as its unit."""
        return [cell_at(row, place).strip("[]()") for row in self.descriptions]

    def time(self, row: TextRow) -> str:
        return f"{self.cell(row, 'date')} {self.cell(row, 'time')}".strip()


def cell_at(row: TextRow, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""


def word_of(heading: str) -> str:
    """A heading's letters, without a remark in brackets, a zone, or the .1 that pandas adds."""
    name = re.split(r"[(\[]", heading[:LONGEST_HEADING])[0]
    name = re.sub(r"\.\d+$", "", ZONE_IN_TEXT.sub("", name))
    word = re.sub(r"[\W_]", "", name).lower()
    return "" if heading.startswith("# ") else re.sub(r"^(utc|local)|(utc|local)$", "", word)


def names_a_time(heading: str) -> bool:
    return _WIDE.get(word_of(heading)) in ("time", "date")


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
        for k, row in enumerate(rows):
            # Neither is data a header, nor a line such as "Date: ,2026-01-05" above the table.
            if any(map(is_instant, row.cells)):
                continue
            header, first = _as_header(delimiter, rows, k)
            if "time" in header.roles:
                width = len({*row.cells} - {""}) + len(header.pairs)
                heads_data = bool(header.pairs) or is_instant(header.time(first))
                found.append(((width > 1 and heads_data, width), header))
            elif not unnamed and _heads_times(row, first) and not header.descriptions:
                cause = f"no column is named time: if {row.cells[0]!r:.40} is that one, rename it"
                unnamed = Fault(cause, line=row.line)
    if not found:
        cause = "there is no header: a table of snapshots needs a column named time"
        raise failure or InputError(unnamed or Fault(cause))
    header = max(found, key=lambda entry: entry[0])[1]
    raise_if_any(_faults(header))
    return header


def _as_header(delimiter: str, rows: list[TextRow], place: int) -> tuple[Header, TextRow]:
    """One of the rows taken as the header, and the first row of data below it."""
    row, below = rows[place], rows[place + 1 : place + 2 + MOST_DESCRIPTIONS]
    time = _roles(row, TextRow(0, [])).get("time", 0)
    descriptions = list(takewhile(partial(_is_description, time), below[:MOST_DESCRIPTIONS]))
    first = [*below, TextRow(0, [])][len(descriptions)]
    header = Header(delimiter, row, _roles(row, first), descriptions, rows[:place])
    pairs = [] if header.is_long else find_pairs(row, first)
    # A single name above a row of words is a title above a header.
    if not pairs or (len(pairs) == 1 and (descriptions or len(row.cells) < 2)):
        return header, first
    roles = {"time": 0, "tag": 1, "value": 2}
    return replace(header, row=long_header(row, pairs), roles=roles, pairs=pairs), first


def _is_description(time: int, row: TextRow) -> bool:
    """No cell is a number or a time, and the time's column has no digit but in a zone."""
    has_data = any(is_number(cell) or is_instant(cell) for cell in row.cells)
    return not has_data and not any(map(str.isdigit, ZONE_IN_TEXT.sub("", cell_at(row, time))))


def _heads_times(row: TextRow, below: TextRow) -> bool:
    wide = len(below.cells) > 1 and len(row.cells) > 1
    return wide and is_instant(below.cells[0])


def _known(row: TextRow) -> dict[str, str]:
    """The role of each word, by whether the table is wide or long."""
    roles = {_LONG.get(word_of(cell)) for cell in row.cells}
    if "value" not in roles or not roles & {"tag", "id"}:
        return _WIDE
    return _LONG if "tag" in roles else _LONG | {"id": "tag"}


def _roles(row: TextRow, below: TextRow) -> dict[str, int]:
    known = _known(row)
    roles = {known[word]: k for k, word in enumerate(map(word_of, row.cells)) if word in known}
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
        role = known.get(word_of(heading))
        if role and header.roles.get(role, place) != place:
            other = header.row.cells[header.roles[role]]
            yield Fault(f"{heading!r:.40} and {other!r:.40} say the same: {ignore}", line=line)
        if _NOT_FOLLOWED.fullmatch(word_of(heading)):
            cause = f"{heading!r:.40} is not read: name open branches in a column open, or {ignore}"
            yield Fault(cause, line=line)
    if not header.is_long and "value" in map(word_of, header.row.cells):
        yield Fault("no column says whose the values are: name that one tag", line=line)
    elif not header.is_long and not header.other_columns:
        yield Fault("there is no column of readings", line=line)
