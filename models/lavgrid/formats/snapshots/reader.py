"""The reader of snapshot files, which tells JSON Lines, binary messages and tables apart."""

import io
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from lavgrid.dataframes import is_pandas
from lavgrid.errors import InputError
from lavgrid.formats.snapshots.frames import frame_snapshots
from lavgrid.formats.snapshots.historian import TableOptions, scan_table
from lavgrid.formats.snapshots.historian_header import find_header
from lavgrid.formats.snapshots.json_codec import SnapshotLine, scan_snapshots
from lavgrid.formats.snapshots.messages import scan_binary, starts_binary
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text
from lavgrid.formats.tabular.times import DateOrder, is_instant, read_zone
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.snapshot import Snapshot

if TYPE_CHECKING:
    from pandas import DataFrame

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_JSON_LINE = re.compile(rb'(?:^|[\r\n])[\s\[\xef\xbb\xbf\xff\xfe]{0,20}\{\s*"')
_DELIMITER = re.compile(rb"[,;\t|]")


def read_snapshots(
    path: "FilePath | DataFrame",
    meters: Iterable[Meter] = (),
    *,
    time_zone: str | None = None,
    date_order: DateOrder | None = None,
    good_quality: str | None = None,
) -> Iterator[Snapshot]:
    """Read the snapshots in a file.

    Args:
        path: A file of JSON Lines or of binary snapshots, or a historian's table as CSV, xlsx or a
            DataFrame.
        meters: For a table: with these, ids match in any letter case, and stated units are checked.
        time_zone: For a table: the zone of times that name none, such as "Europe/Paris" or
            "+01:00". By default, UTC.
        date_order: For a table: "dmy", "mdy" or "ymd", where its dates do not show the order.
        good_quality: For a table: the quality codes that mean good, such as "0" or "0,133".
    Yields:
        The snapshots in the file's order, or for a table with one reading a row, in order of time.
    Raises:
        InputError: During iteration, if the file or the zone is unusable, and at the first snapshot
            that cannot be read.
    """
    zone = None if time_zone is None else read_zone(time_zone)
    good = good_quality.split(",") if good_quality else ()
    options = TableOptions(zone, date_order, meters, good_qualities=good)
    if is_pandas(path):
        yield from frame_snapshots(path, options)
        return
    for line, _, snapshot in scan_snapshot_file(path, options):
        if isinstance(snapshot, InputError):
            raise snapshot.at(str(path), line)
        yield snapshot


def scan_snapshot_file(
    path: FilePath, options: TableOptions | None = None
) -> Iterator[SnapshotLine]:
    """Read a file's snapshots, and carry on past those that are wrong.

    Args:
        path: A file of JSON Lines or of binary snapshots, or a historian's table as CSV or xlsx.
        options: How to read a table.
    Yields:
        Each snapshot, or the error in its place, with its line.
    Raises:
        InputError: The file as a whole cannot be read.
    """
    with faults_in(path), Path(path).open("rb") as stream:
        if Path(path).is_file() and _is_table(stream, str(path)):
            yield from scan_table(read_text(path, _is_sheet), options or TableOptions())
        else:
            yield from scan_snapshot_stream(stream, str(path), options or TableOptions())


def scan_snapshot_stream(
    stream: io.BufferedReader, name: str, options: TableOptions
) -> Iterator[SnapshotLine]:
    """Read a stream's snapshots, and carry on past those that are wrong.

    Args:
        stream: JSON Lines or binary snapshots, which are yielded as they arrive, or a table, which
            is first read to its end.
        name: The stream's name, for messages.
        options: How to read a table.
    Yields:
        Each snapshot, or the error in its place, with its line.
    Raises:
        InputError: The stream as a whole cannot be read.
    """
    with faults_in(name):
        if not _is_table(stream, name):
            yield from scan_binary(stream) if starts_binary(stream) else scan_snapshots(stream)
            return
        with tempfile.TemporaryDirectory() as folder:
            with (copy := Path(folder, "table")).open("wb") as file:
                shutil.copyfileobj(stream, file)
            text = read_text(copy, _is_sheet)
        yield from scan_table(text, options)


def _is_sheet(text: str) -> bool:
    """Whether a workbook's sheet has a header, and a time below it."""
    try:
        header = find_header(text)
        return any(is_instant(header.time(row)) for row in islice(header.rows(text), 1))
    except InputError:
        return False


def _is_table(stream: io.BufferedReader, name: str) -> bool:
    """Tell a table from JSON Lines, even if the first line of JSON is damaged."""
    if starts_binary(stream):
        return False
    start = stream.peek().replace(b"\0", b"")
    if start.startswith(b"PK\x03\x04"):
        return True
    if _JSON_LINE.search(start) or start.startswith(b"{") or name.lower().endswith(_JSON_SUFFIXES):
        return False
    return _DELIMITER.search(start) is not None
