"""The options and the reader that the commands share for a file of snapshots."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from lavgrid import InputError
from lavstream.cli.common.feed_options import positive
from lavstream.errors import RunError

if TYPE_CHECKING:
    from lavgrid import Meter
    from lavgrid._service import SnapshotLine

STANDARD_INPUT = "-"
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")

SNAPSHOTS = Argument(
    metavar="SNAPSHOTS",
    help="JSON Lines or binary, a historian's CSV or xlsx, or - for standard input.",
)
GRID = Option("--grid", metavar="NAME", help="The snapshots' grid, in place of the file's.")
TIME_ZONE = Option(
    "--time-zone", metavar="ZONE", help="Of a table's times that name none, as Europe/Paris."
)
DATE_ORDER = Option("--date-order", help="Of a table's dates such as 01/02/2026.")
GOOD_QUALITY = Option(
    "--good-quality", metavar="CODES", help="A table's quality codes that mean good, as 0 or 0,133."
)
MAP = Option("--map", metavar="FILE", help="Which of the file's points are meters and breakers.")
SCAN = Option("--scan", metavar="SECONDS", help="Merge readings into one snapshot for each scan.")
MAX_AGE = Option(
    "--max-age", metavar="SECONDS", help="Keep a reading for so long. By default one scan."
)

Snapshots = Annotated[str, SNAPSHOTS]
Grid = Annotated[str | None, GRID]
TimeZone = Annotated[str | None, TIME_ZONE]
DateOrder = Annotated[Literal["dmy", "mdy", "ymd"] | None, DATE_ORDER]
GoodQuality = Annotated[str | None, GOOD_QUALITY]
Map = Annotated[Path | None, MAP]
Scan = Annotated[float | None, SCAN]
MaxAge = Annotated[float | None, MAX_AGE]


@dataclass(frozen=True)
class SnapshotFile:
    """A file of snapshots, or - for standard input, with the options that say how to read it."""

    name: str
    grid: Grid
    time_zone: TimeZone
    date_order: DateOrder
    point_map: Map
    scan: Scan
    max_age: MaxAge
    good_quality: GoodQuality = None

    def lines(self, meters: Iterable["Meter"] = ()) -> Iterator["SnapshotLine"]:
        """Read the file.

        Args:
            meters: The grid's meters, which help to interpret a table's columns.
        Yields:
            Each snapshot, or the error that takes its place, with its line.
        Raises:
            InputError: The file, the map or an option cannot be used.
        """
        from lavgrid._service import (
            TableOptions,
            faults_in,
            read_zone,
            scan_snapshot_file,
            scan_snapshot_stream,
        )
        from lavstream.feeds.scada.assembler import Rules
        from lavstream.feeds.scada.file_source import assemble
        from lavstream.feeds.scada.point_map import read_points

        scan = 0.0 if self.scan is None else positive(self.scan, "--scan")
        age = scan if self.max_age is None else positive(self.max_age, "--max-age")
        zone = None if self.time_zone is None else read_zone(self.time_zone)
        points = read_points(self.point_map) if self.point_map else {}
        breakers = {key: point.words for key, point in points.items() if point.kind == "breaker"}
        unmapped = [meter for meter in meters if meter.id not in points]
        good = self.good_quality.split(",") if self.good_quality else ()
        hints = TableOptions(zone, self.date_order, unmapped, points, breakers, good)
        if self.name == STANDARD_INPUT:
            stream: io.BufferedReader = io.BufferedReader(io.FileIO(0, closefd=False))
            lines = scan_snapshot_stream(stream, self.name, hints)
        else:
            lines = scan_snapshot_file(self.name, hints)
        if points or age:
            lines = assemble(lines, points, Rules(scan, age, settle_seconds=scan or age))
        with faults_in(self.name):
            for line in lines:
                if self.grid and not isinstance(line.snapshot, InputError):
                    line = line._replace(snapshot=replace(line.snapshot, grid=self.grid))
                yield line

    def count_lines(self) -> int | None:
        """Count a plain text file's lines, for a progress bar. None for any other input."""
        path = Path(self.name)
        if path.suffix.lower() not in _TEXT_SUFFIXES or self.scan or not path.is_file():
            return None
        with path.open("rb") as file:
            return (
                sum(block.count(b"\n") for block in iter(lambda: file.read(1 << 20), b"")) or None
            )

    def conclude(self, count: int, rejected: int) -> None:
        """Raise RunError if the `count` of snapshots is 0, or if any were `rejected`."""
        if not count:
            raise RunError(f"{self.name}: there are no snapshots")
        if rejected:
            raise RunError(f"{self.name}: {rejected} of {count} snapshots rejected")
