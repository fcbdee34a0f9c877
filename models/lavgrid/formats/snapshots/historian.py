"""The reader of historians' tables: wide (a column per meter) or long (a row per reading)."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import cached_property, lru_cache
from itertools import pairwise

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.snapshots.historian_header import LISTS, find_header
from lavgrid.formats.snapshots.historian_tags import Series, Tags
from lavgrid.formats.snapshots.json_codec import SnapshotLine
from lavgrid.formats.tabular.cells import Numbers, TextRow, split_rows
from lavgrid.formats.tabular.times import DateOrder, Times
from lavgrid.grid.switching import Switching
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.snapshot import Snapshot

logger = logging.getLogger(__name__)

MOST_FAULTS = 10
"""The most faults reported for one snapshot. What is wrong with one number is often wrong with
all."""

GOOD_QUALITIES = ("good", "ok", "valid", "true", "192")
"""192 is OPC's code for good."""

_MEANT_AS_NUMBER = re.compile(r"[^\w#]*\d")
"""Other text, such as NaN, Bad or I/O Timeout, is how a historian says that it has no value."""
_BRANCH_NAMES = re.compile(r"[1-9]\d*-[1-9]\d*(?: .*)?")


@dataclass(frozen=True)
class TableOptions:
    """What is needed to read a historian's table, and is not in the table itself.

    Attributes:
        zone: The zone of times that name none. By default UTC, with a warning.
        date_order: The order of day, month and year, where the dates do not show it.
        meters: With these, ids match in any letter case, and stated units are checked.
        points: The names of further series, such as SCADA points, which are kept as written.
        words: For a point, the numbers that words such as "closed" stand for.
    """

    zone: tzinfo | None = None
    date_order: DateOrder | None = None
    meters: Iterable[Meter] = ()
    points: Collection[str] = ()
    words: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


@dataclass
class _Draft:
    """A snapshot that is being assembled from a table's cells."""

    line: int
    payload: bytes
    time: datetime | None = None
    grid: str = ""
    id: str = ""
    parts: dict[tuple[str, str], float | None] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    has_open_row: bool = False
    faults: list[Fault] = field(default_factory=list)

    def finish(self) -> SnapshotLine:
        if self.faults or self.time is None:
            return SnapshotLine(self.line, self.payload, InputError(*self.faults[:MOST_FAULTS]))
        get = self.parts.get
        values = {
            meter: value if part == "whole" else (get((meter, "mag")), get((meter, "ang")))
            for (meter, part), value in self.parts.items()
        }
        opened, closed, invalid = (tuple(dict.fromkeys(self.names[name])) for name in LISTS)
        switching, grid = Switching(opened, closed), self.grid or Snapshot.grid
        snapshot = Snapshot(values, switching, invalid, grid, self.time, self.id or None)
        return SnapshotLine(self.line, self.payload, snapshot)


def scan_table(text: str, name: str, options: TableOptions) -> Iterator[SnapshotLine]:
    """Each snapshot, good or bad. Raises InputError if the table as a whole cannot be read."""
    table = _HistorianTable(text, options)
    if table.times.lacks_zone and not (options.zone or table.header.says_utc):
        logger.warning("%r has times without a zone, which are read as UTC.", name)
    if not table.header.is_long:
        return map(_Draft.finish, table.wide())
    drafts = table.long()
    if any(a.names["open"] and a.has_open_row and not b.has_open_row for a, b in pairwise(drafts)):
        logger.warning("%r has times with no row for open: then nothing is taken as open.", name)
    return map(_Draft.finish, drafts)


class _HistorianTable:
    def __init__(self, text: str, options: TableOptions) -> None:
        self._text, self._options = text, options
        self.header = header = find_header(text)
        self._tags = Tags(options.meters, options.points)
        self.times = Times.of(
            map(header.time, self._rows()), options.zone or UTC, options.date_order
        )
        self._time = lru_cache(maxsize=1 << 16)(self.times.read)
        places = header.meter_columns or [header.roles.get(r, -1) for r in ("value", "angle")]
        wanted = set(places)
        cells = (cell for row in self._rows() for k, cell in enumerate(row.cells) if k in wanted)
        # Between commas, and without quotation marks, no cell can have a decimal comma.
        plain = header.delimiter == "," and '"' not in text
        self._numbers = Numbers.of(() if plain else cells, header.delimiter)
        # A row may end early, but not before its time, tag and value columns.
        needed = {*places, *(header.roles.get(role, -1) for role in ("time", "date", "tag"))}
        self._least = 1 + max(needed - {header.roles.get("angle")})
        self._most = max(k for k, cell in enumerate(header.row.cells, start=1) if cell)

    def wide(self) -> Iterator[_Draft]:
        headings, line = self.header.row.cells, self.header.row.line
        series = self._tags.resolve(headings[place] for place in self.header.meter_columns)
        columns = {place: series[headings[place]] for place in self.header.meter_columns}
        columns = {k: s._replace(unit=s.unit or self.header.unit(k)) for k, s in columns.items()}
        raise_if_any(Fault(why, headings[k][:60], line=line) for k, why in self._clashes(columns))
        for row in self._rows():
            draft = self._start(row)
            if not draft.faults:
                for place, one in columns.items():
                    self._put(draft, one, row.cells[place], row.line)
                self._name(draft, row)
            yield draft

    def long(self) -> list[_Draft]:
        """The snapshots in order of time, since many exports list one meter after another."""
        cell = self.header.cell
        series = self._tags.resolve({cell(row, "tag") for row in self._rows()})
        drafts: dict[tuple[datetime, str], _Draft] = {}
        timeless = []
        for row in self._rows():
            own = self._start(row)
            if own.time is None:
                timeless.append(own)
                continue
            draft = drafts.setdefault((own.time, own.grid), own)
            if not own.faults:
                self._take(draft, series[cell(row, "tag")], row)
            elif draft is not own:
                draft.faults += own.faults
        return timeless + [drafts[key] for key in sorted(drafts)]

    def _rows(self) -> Iterator[TextRow]:
        header = self.header.row
        rows = split_rows(self._text, self.header.delimiter)
        below = (row for row in rows if row.line > header.line and row.cells != header.cells)
        return (row for row in below if row != self.header.units)

    @cached_property
    def _has_opc_codes(self) -> bool:
        return any(self.header.cell(row, "quality") == "192" for row in self._rows())

    def _clashes(self, columns: dict[int, Series]) -> Iterator[tuple[int, str]]:
        parts: dict[str, set[str]] = defaultdict(set)
        for place, series in columns.items():
            seen = parts[series.meter]
            if seen and (series.part in seen or "whole" in (series.part, *seen)):
                yield place, "the column is there twice"
            elif cause := self._tags.unit_fault(series):
                yield place, cause
            seen.add(series.part)

    def _start(self, row: TextRow) -> _Draft:
        header = self.header
        payload = header.delimiter.join(row.cells[:100]).encode(errors="replace")
        draft = _Draft(row.line, payload, None, header.cell(row, "grid"), header.cell(row, "id"))
        try:
            draft.time = self._time(header.time(row))
        except ValueError as error:
            draft.faults.append(Fault(str(error), "time"))
        if any(row.cells[self._most :]):
            hint = "; a decimal comma needs quotation marks" if header.delimiter == "," else ""
            cause = f"the row has more cells than the header{hint}"
            draft.faults.append(Fault(cause, line=row.line))
        elif len(row.cells) < self._least:
            draft.faults.append(Fault("the row has fewer cells than the header", line=row.line))
        return draft

    def _name(self, draft: _Draft, row: TextRow) -> None:
        for name in LISTS:
            draft.names[name] += self.header.cell(row, name).split()

    def _take(self, draft: _Draft, series: Series, row: TextRow) -> None:
        """One row of a long table."""
        cell = self.header.cell
        self._name(draft, row)
        value, angle, quality = (cell(row, role) for role in ("value", "angle", "quality"))
        if series.meter.lower() in LISTS:
            draft.names[series.meter.lower()] += value.split()
            draft.has_open_row |= series.meter.lower() == "open"
            return
        if not series.meter:
            draft.faults.append(Fault("the row names no meter", line=row.line))
        if cause := self._tags.unit_fault(series._replace(unit=cell(row, "unit") or series.unit)):
            draft.faults.append(Fault(cause, line=row.line))
        if quality and quality.lower() not in GOOD_QUALITIES:
            if quality in ("0", "1") and not self._has_opc_codes:
                cause = f"{quality} is ambiguous, for historians differ: write good or bad"
                draft.faults.append(Fault(cause, "quality", line=row.line))
            draft.names["invalid"].append(series.meter)
        if angle:
            self._put(draft, series._replace(part="ang"), angle, row.line)
        self._put(draft, series._replace(part="mag") if angle else series, value, row.line)

    def _put(self, draft: _Draft, series: Series, cell: str, line: int) -> None:
        if not cell:
            return
        try:
            value: float | None = self._numbers.read(cell)
        except ValueError as error:
            value = self._options.words.get(series.meter, {}).get(cell.lower())
            if _BRANCH_NAMES.fullmatch(cell):
                cause = f"{cell!r:.40} is not a number; open branches belong under the name open"
                draft.faults.append(Fault(cause, series.meter[:60], line=line))
            elif _MEANT_AS_NUMBER.match(cell) and not self._tags.is_foreign(series):
                draft.faults.append(Fault(str(error), series.meter[:60], line=line))
        if draft.parts.setdefault((series.meter, series.part), value) != value:
            cause = "it has another value at the same time"
            draft.faults.append(Fault(cause, series.meter[:60], line=line))
