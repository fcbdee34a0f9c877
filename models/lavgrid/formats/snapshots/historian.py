"""The reader of historians' tables: wide (a column per meter) or long (a row per reading)."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from functools import cached_property, lru_cache
from itertools import pairwise

from lavgrid.errors import Fault, InputError
from lavgrid.formats.account import Account
from lavgrid.formats.snapshots.historian_columns import WideColumns
from lavgrid.formats.snapshots.historian_header import LISTS, cell_at, find_header, word_of
from lavgrid.formats.snapshots.historian_quality import Quality, Sense
from lavgrid.formats.snapshots.historian_tags import Series, Tags
from lavgrid.formats.snapshots.json_codec import SnapshotLine
from lavgrid.formats.tabular.cells import Numbers, TextRow
from lavgrid.formats.tabular.columns import NOT_READ
from lavgrid.formats.tabular.times import DateOrder, Times, stated_zone
from lavgrid.grid.switching import Switching
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.snapshot import Snapshot

MOST_FAULTS = 10
"""The most faults reported for one snapshot. What is wrong with one number is often wrong with
all."""

_MEANT_AS_NUMBER = re.compile(r"[^\w#]*\d")
"""Other text, such as NaN, Bad or I/O Timeout, is how a historian says that it has no value."""
_ERROR_WITH_A_CODE = re.compile(
    r"(\[-?\d+\]|\(-?\d+\)|0x[0-9a-f]+\b|-?\d+:)\W*[a-z]{3}|.*[a-z]{2} [a-z]{3}", re.I
)
"""Such as "[-11059] No Good Data", which is no damaged number."""
_REMARKS_ONLY = ("description", "descriptor", "annotated", "webid", "vvalue", "qualitydetail")
"""Columns that historians add, and that say nothing more about a reading."""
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
        good_qualities: The quality codes that mean good, where the table's 0 and 1 do not show it.
    """

    zone: tzinfo | None = None
    date_order: DateOrder | None = None
    meters: Iterable[Meter] = ()
    points: Collection[str] = ()
    words: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    good_qualities: Collection[str] = ()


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


def scan_table(text: str, options: TableOptions) -> Iterator[SnapshotLine]:
    """Each snapshot, good or bad. Raises InputError if the table as a whole cannot be read."""
    table = _HistorianTable(text, options)
    table.layout.report()
    try:
        yield from map(_Draft.finish, table.long() if table.header.is_long else table.wide())
    finally:
        table.account.report()


class _HistorianTable:
    """Reads one table.

    Attributes:
        layout: The account of the header, which is complete before the first snapshot.
        account: The account of the cells.
    """

    def __init__(self, text: str, options: TableOptions) -> None:
        self._text, self._options = text, options
        self.header = header = find_header(text)
        self.layout, self.account = Account(), Account()
        self._tags = Tags(options.meters, options.points, self.account)
        times = Times.of(map(header.time, self._rows()), UTC, options.date_order)
        times = replace(times, zone=self._zone()) if times.lacks_zone else times
        self._time = lru_cache(maxsize=1 << 16)(times.read)
        if header.is_long:
            places = {header.roles.get(role, -1) for role in ("value", "angle")}
            senses = header.qualities
        else:
            self._columns = WideColumns(header, self._tags)
            places = set(self._columns.readings)
            senses = {place: sense for place, (sense, _) in self._columns.qualities.items()}
        self._qualities = self._judges(senses)
        cells = (cell for row in self._rows() for k, cell in enumerate(row.cells) if k in places)
        # Between commas, and without quotation marks, no cell can have a decimal comma.
        plain = header.delimiter == "," and '"' not in text
        self._numbers = Numbers.of(() if plain else cells, header.delimiter)
        # A row may end early, but not before its time, tag and value columns.
        needed = {*places, *(header.roles.get(role, -1) for role in ("time", "date", "tag"))}
        self._least = 1 + max(needed - {header.roles.get("angle")})
        self._most = max(k for k, cell in enumerate(header.row.cells, start=1) if cell)
        self._name_what_is_left_out()

    def wide(self) -> Iterator[_Draft]:
        columns = self._columns
        for row in self._rows():
            draft = self._start(row)
            if not draft.faults:
                for place, one in columns.readings.items():
                    self._put(draft, one, row.cells[place], row.line)
                for place, (_, meters) in columns.qualities.items():
                    self._judge(draft, meters, row, place)
                for place, owners in columns.units.items():
                    for one in owners:
                        self._check_unit(draft, one._replace(unit=cell_at(row, place)), row.line)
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
        ordered = [drafts[key] for key in sorted(drafts)]
        if any(
            a.names["open"] and a.has_open_row and not b.has_open_row for a, b in pairwise(ordered)
        ):
            self.account.remark("Some times have no row for open: then nothing is taken as open")
        return timeless + ordered

    def _rows(self) -> Iterator[TextRow]:
        return self.header.rows(self._text)

    def _zone(self) -> tzinfo:
        """The zone of times that name none: the table's own, or else the user's, or else UTC."""
        stated, given = self.header.zone, self._options.zone
        if (zone := stated_zone(stated)) is not None:
            if given not in (None, zone):
                self.layout.remark("The table's own time zone overrides the one given", stated)
            return zone
        if stated and not given:
            cause = f"the zone {stated!r:.60} may or may not have summer time: give --time-zone"
            raise InputError(Fault(cause, "time", line=self.header.row.line))
        if not given:
            self.layout.remark("The table has times without a zone, which are read as UTC")
        return given or UTC

    def _judges(self, senses: Mapping[int, Sense]) -> dict[int, Quality]:
        cells: dict[int, set[str]] = {place: set() for place in senses}
        for row in self._rows() if senses else ():
            for place, seen in cells.items():
                seen.add(cell_at(row, place))
        if not self.header.is_long:  # One historian wrote the codes of all the meters.
            cells = dict.fromkeys(cells, set().union(*cells.values()))
        good = self._options.good_qualities or self.header.good_codes
        return {place: Quality(sense, cells[place], good) for place, sense in senses.items()}

    def _name_what_is_left_out(self) -> None:
        header, headings = self.header, self.header.row.cells
        self.layout.unused += [f"the title on line {row.line}" for row in header.titles]
        self.layout.unused += [f"the descriptions on line {r.line}" for r in header.descriptions]
        others = [k for k in header.other_columns if header.is_long and k not in self._qualities]
        nameless = {k for k in range(self._most) if not headings[k]} - {*header.roles.values()}
        filled = {
            k for row in (self._rows() if nameless else ()) for k in nameless if cell_at(row, k)
        }
        for place in sorted([*others, *filled]):
            if word_of(headings[place]) in _REMARKS_ONLY:
                self.layout.unused.append(headings[place])
                continue
            self.layout.remark(NOT_READ, headings[place][:60] or f"column {place + 1}")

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
        value, angle = cell(row, "value"), cell(row, "angle")
        if series.meter.lower() in LISTS:
            draft.names[series.meter.lower()] += value.split()
            draft.has_open_row |= series.meter.lower() == "open"
            return
        if not series.meter:
            draft.faults.append(Fault("the row names no meter", line=row.line))
        for place in self._qualities:
            self._judge(draft, [series.meter], row, place)
        unit = cell(row, "unit") or series.unit or self._heading_units["value"]
        self._check_unit(draft, series._replace(unit=unit), row.line)
        if angle:
            half = Series(series.meter, "ang", self._heading_units["angle"])
            self._check_unit(draft, half, row.line)
            self._put(draft, half, angle, row.line)
        self._put(draft, series._replace(part="mag") if angle else series, value, row.line)

    @cached_property
    def _heading_units(self) -> dict[str, str]:
        """The units in a long table's headings, as in "Value [kW]"."""
        headings = {role: self.header.cell(self.header.row, role) for role in ("value", "angle")}
        series = self._tags.resolve(headings.values())
        return {role: series[heading].unit for role, heading in headings.items()}

    def _check_unit(self, draft: _Draft, series: Series, line: int) -> None:
        if cause := self._tags.unit_fault(series):
            draft.faults.append(Fault(cause, line=line))

    def _judge(self, draft: _Draft, meters: list[str], row: TextRow, place: int) -> None:
        cell, heading = cell_at(row, place), self.header.row.cells[place][:60]
        try:
            if not self._qualities[place].is_good(cell):
                draft.names["invalid"] += meters
                self.account.remark("Readings are invalid where", f"{heading} is {cell:.40}")
        except ValueError as error:
            draft.faults.append(Fault(str(error), heading, line=row.line))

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
            elif value is not None or self._tags.is_foreign(series):
                pass
            elif _MEANT_AS_NUMBER.match(cell) and not _ERROR_WITH_A_CODE.match(cell):
                draft.faults.append(Fault(str(error), series.meter[:60], line=line))
            elif cell.lower() != "nan":
                self.account.remark("These texts are read as missing readings", cell[:60])
        if draft.parts.setdefault((series.meter, series.part), value) != value:
            cause = "it has another value at the same time"
            draft.faults.append(Fault(cause, series.meter[:60], line=line))
