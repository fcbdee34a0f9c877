"""Files of snapshots in any form: JSON Lines, or a historian's table."""

import io
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from lavgrid.errors import InputError
from lavgrid.formats.snapshots.historian import Hints, scan_table
from lavgrid.formats.snapshots.json_codec import SnapshotLine, scan_snapshots
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text
from lavgrid.formats.tabular.times import DateOrder, read_zone
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.snapshot import Snapshot

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_JSON_LINE = re.compile(rb'(?:^|[\r\n])[\s\[\xef\xbb\xbf\xff\xfe]{0,20}\{\s*"')
_DELIMITER = re.compile(rb"[,;\t|]")


def read_snapshots(
    path: FilePath,
    meters: Iterable[Meter] = (),
    *,
    time_zone: str | None = None,
    date_order: DateOrder | None = None,
) -> Iterator[Snapshot]:
    """The snapshots in a file. Raises InputError at the first that cannot be read.

    The other arguments are for tables. With `meters`, ids match in any letter case and stated
    units are checked.
    """
    hints = Hints(None if time_zone is None else read_zone(time_zone), date_order, meters)
    for line, _, snapshot in scan_snapshot_file(path, hints):
        if isinstance(snapshot, InputError):
            raise snapshot.at(str(path), line)
        yield snapshot


def scan_snapshot_file(path: FilePath, hints: Hints | None = None) -> Iterator[SnapshotLine]:
    """Each snapshot, good or bad. Raises InputError if the file cannot be read."""
    with faults_in(path), Path(path).open("rb") as stream:
        if Path(path).is_file() and _is_table(stream, str(path)):
            yield from scan_table(read_text(path), str(path), hints or Hints())
        else:
            yield from scan_snapshot_stream(stream, str(path), hints or Hints())


def scan_snapshot_stream(
    stream: io.BufferedReader, name: str, hints: Hints
) -> Iterator[SnapshotLine]:
    """JSON Lines come as they arrive. A table is read to its end first."""
    with faults_in(name):
        if not _is_table(stream, name):
            yield from scan_snapshots(stream)
            return
        with tempfile.TemporaryDirectory() as folder:
            with (copy := Path(folder, "table")).open("wb") as file:
                shutil.copyfileobj(stream, file)
            text = read_text(copy)
        yield from scan_table(text, name, hints)


def _is_table(stream: io.BufferedReader, name: str) -> bool:
    """The content decides, so that a damaged first line of JSON costs only itself."""
    start = stream.peek().replace(b"\0", b"")
    if start.startswith(b"PK\x03\x04"):
        return True
    if _JSON_LINE.search(start) or start.startswith(b"{") or name.lower().endswith(_JSON_SUFFIXES):
        return False
    return _DELIMITER.search(start) is not None
