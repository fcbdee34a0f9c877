"""The reader of tables with named columns, which finds the header and catches misspelt names."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice, pairwise

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.account import remark
from lavgrid.formats.tabular.cells import DELIMITERS, TextRow, split_rows

HEADER_WITHIN_ROWS = 30
"""Room for a title and remarks above the header."""

NOT_READ = 'These columns are not read; a "# " before a name marks that as meant'

MISSPELLING_SIMILARITY = 0.75
"""By difflib's ratio: one wrong letter, or two swapped, in a word of four."""


@dataclass(frozen=True)
class ParsedTable:
    """The rows of a table, by column name.

    Attributes:
        delimiter: The character between cells.
        records: By line, the row's cells in the known columns, without the empty ones.
        faults: One for each row that does not fit the header. Such rows are not in `records`.
    """

    delimiter: str
    records: dict[int, dict[str, str]]
    faults: list[Fault]


@dataclass(frozen=True)
class Columns:
    """The columns of one kind of table. Any other is left out with a remark, or looks mistaken.

    Attributes:
        required: The columns that must be there.
        optional: The columns that may be there.
        numeric: Those that hold numbers, which a decimal comma could split.
        mistaken: Wrong names that people give a column, in lower-case letters only, each with the
            right name.
        shared: Optional columns whose names, or the like, users' files may have for their own ends.
            Each has a test of a cell. If the column has cells and none passes, it is not read.
        stand_ins: For a required column, an optional one that may be there in its place.
    """

    required: Sequence[str]
    optional: Sequence[str]
    numeric: Sequence[str]
    mistaken: Mapping[str, str]
    shared: Mapping[str, Callable[[str], bool]] = field(default_factory=dict)
    stand_ins: Mapping[str, str] = field(default_factory=dict)

    def read(self, text: str) -> ParsedTable:
        """Find the header and the delimiter, and read the rows below.

        Args:
            text: The table as CSV text.
        Returns:
            The rows, and the faults of those that do not fit the header.
        Raises:
            InputError: There is no header, or a column is missing, repeated or misspelt.
        """
        delimiter, header = self._find_header(text)
        raise_if_any(self._header_faults(header))
        names = [self._name(cell) for cell in header.cells]
        width = max(place for place, cell in enumerate(header.cells, start=1) if cell)
        records, faults = {}, []
        for line, cells in split_rows(text, delimiter):
            if line <= header.line or cells == header.cells:
                continue
            # An empty last cell can hide that a decimal comma has made two cells of one.
            suspect = delimiter == "," and len(cells) > len(header.cells)
            if any(cells[width:]) or (suspect and self._splits_a_number(names, cells)):
                hint = "; a decimal comma needs quotation marks" if delimiter == "," else ""
                faults.append(Fault(f"the row has more cells than the header{hint}", line=line))
            else:
                named = zip(names, cells, strict=False)
                records[line] = {name: cell for name, cell in named if name and cell}
        unread: set[str | None] = {None}
        for name, is_ours in self.shared.items():
            having = [record for record in records.values() if name in record]
            if not any(is_ours(record[name]) for record in having):
                for record in having:
                    unread.add(name)
                    del record[name]
        if others := [c[:60] for c in header.cells if c[:1] not in "#" and self._name(c) in unread]:
            remark(NOT_READ, *others)
        return ParsedTable(delimiter, records, faults)

    def fits(self, text: str) -> bool:
        """Whether a text has a header with all the required columns, as a workbook's sheet may."""
        try:
            return {*self.required} <= {*map(self._name, self._find_header(text)[1].cells)}
        except InputError:
            return False

    def _splits_a_number(self, names: list[str | None], cells: list[str]) -> bool:
        return any(
            name in self.numeric and whole.lstrip("+-").isdigit() and fraction.isdigit()
            for name, (whole, fraction) in zip(names, pairwise(cells), strict=False)
        )

    def _name(self, heading: str) -> str | None:
        known = (*self.required, *self.optional)
        return next((name for name in known if _letters(name) == _letters(heading)), None)

    def _find_header(self, text: str) -> tuple[str, TextRow]:
        """The first row that names the most columns, under any delimiter."""
        best, most, failure = None, 0, None
        for delimiter in DELIMITERS:
            try:
                for row in islice(split_rows(text, delimiter), HEADER_WITHIN_ROWS):
                    if (count := len({*map(self._name, row.cells)} - {None})) > most:
                        best, most = (delimiter, row), count
            except InputError as error:
                failure = failure or error
        if best is None:
            cause = "there is no header" if text.strip() else "the file is empty"
            wanted = ", ".join(self.required)
            raise failure or InputError(Fault(f"{cause}; the first row must name {wanted}"))
        return best

    def _header_faults(self, header: TextRow) -> Iterator[Fault]:
        names = [self._name(cell) for cell in header.cells]
        absent = [name for name in (*self.required, *self.optional) if name not in names]
        absent = [name for name in absent if self.stand_ins.get(name, "") not in names]
        for name in dict.fromkeys(filter(None, names)):
            if names.count(name) > 1:
                yield Fault("the column is there twice", name, line=header.line)
        for name in self.required:
            if name in absent:
                yield Fault("the column is missing", name, line=header.line)
        for heading, known in zip(header.cells, names, strict=True):
            if not known and not heading.startswith("#") and (meant := self._like(heading, absent)):
                cause = (
                    f"{heading!r:.40} is not a column: name it {meant}, "
                    "or put # before its name to have it ignored"
                )
                yield Fault(cause, line=header.line)

    def _like(self, heading: str, absent: list[str]) -> str | None:
        """The absent column that a heading seems meant for."""
        spellings = {_letters(name): name for name in absent if name not in self.shared}
        spellings |= {other: name for other, name in self.mistaken.items() if name in absent}
        # A remark in brackets, as in "scale (CT)", is no part of the name.
        word = _letters(re.split(r"[(\[]", heading)[0])
        close = get_close_matches(word, list(spellings), 1, MISSPELLING_SIMILARITY)
        return spellings[close[0]] if close else None


def _letters(heading: str) -> str:
    return re.sub(r"[\s_.:*-]", "", heading).lower()
