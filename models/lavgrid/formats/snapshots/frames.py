"""Snapshots from what a notebook holds: a mapping, a Series or a DataFrame."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

from lavgrid.dataframes import is_pandas, pandas
from lavgrid.errors import Fault, InputError
from lavgrid.formats.snapshots.historian import TableOptions, scan_table
from lavgrid.formats.snapshots.historian_header import names_a_time
from lavgrid.formats.tabular.frames import faults_in_frame, frame_as_csv
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.wording import listed

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Readings: TypeAlias = "Snapshot | Mapping[Any, Any] | Series"

NO_TIME = datetime(1970, 1, 1, tzinfo=UTC)
"""The time of readings that have none. As all share it, none is another's previous frame, and a
notebook's cell gives the same result however often it is run."""


def as_snapshot(readings: Readings, meters: Meters) -> Snapshot:
    """Take readings by meter id, or one row of a DataFrame, as a snapshot.

    Raises:
        InputError: No reading is of one of the meters, or a row cannot be read.
        TypeError: The readings are of another type.
    """
    if isinstance(readings, Snapshot):
        return readings
    if is_pandas(readings, "Series"):
        snapshot = _of_series(readings, meters)
    elif isinstance(readings, Mapping):
        snapshot = Snapshot({str(name): value for name, value in readings.items()}, time=NO_TIME)
    elif is_pandas(readings):
        raise TypeError("estimate takes one snapshot: give a DataFrame to estimate_many")
    else:
        kind = type(readings).__name__
        raise TypeError(f"estimate takes a Snapshot, a mapping or a Series, and not a {kind}")
    return _of_these(snapshot, meters)


def frame_snapshots(frame: "DataFrame", options: TableOptions) -> Iterator[Snapshot]:
    """Read a DataFrame as a historian's table, wide or long.

    The times are in a column or in the index. Without any, each row stands alone.

    Raises:
        InputError: The table is unusable, or one of its snapshots cannot be read.
    """
    timed = frame
    if not _has_time_column(frame) and not any(map(names_a_time, map(str, frame.index.names))):
        index = frame.index.to_timestamp() if frame.index.inferred_type == "period" else frame.index
        is_timed = index.inferred_type in ("datetime64", "datetime", "date")
        timed = frame.set_axis(index if is_timed else [NO_TIME] * len(frame)).rename_axis("time")
    with faults_in_frame(frame):
        for line, _, snapshot in scan_table(frame_as_csv(timed), options):
            if isinstance(snapshot, InputError):
                raise snapshot.at(None, line)
            yield snapshot


def labelled_snapshots(source: Any, meters: Meters) -> tuple[Iterable[Readings], Any]:
    """The snapshots of a DataFrame or an iterable, and the index that labels them, if one does.

    Raises:
        InputError: A DataFrame cannot be read.
        TypeError: The source is one snapshot, or the name of a file.
    """
    if isinstance(source, str | PathLike | Snapshot | Mapping) or is_pandas(source, "Series"):
        wanted = "a DataFrame or several snapshots, such as read_snapshots(path)"
        raise TypeError(f"estimate_many takes {wanted}, and not a {type(source).__name__}")
    if not is_pandas(source):
        return source, None
    snapshots = list(frame_snapshots(source, TableOptions(meters=meters)))
    is_labelled = len(snapshots) == len(source) and not _has_time_column(source)
    if all(meters.index.keys().isdisjoint(one.values) for one in snapshots):
        snapshots = [_of_these(one, meters) for one in snapshots]
    return snapshots, source.index if is_labelled else None


def _of_these(snapshot: Snapshot, meters: Meters) -> Snapshot:
    if snapshot.values and meters.index.keys().isdisjoint(snapshot.values):
        given, known = listed([*snapshot.values], 3), listed(meters.ids, 3)
        raise InputError(Fault(f"the readings are of {given}, but the meters are {known}"))
    return snapshot


def _has_time_column(frame: "DataFrame") -> bool:
    return any(map(names_a_time, map(str, frame.columns)))


def _of_series(series: Any, meters: Meters) -> Snapshot:
    names = [*map(str, series.index)]
    if len({*names} & meters.index.keys()) < len(names):
        # It has more than readings, such as open branches or a phasor's halves.
        return next(frame_snapshots(series.to_frame().T, TableOptions(meters=meters)), _EMPTY)
    values = dict(zip(names, series.astype(object).where(series.notna(), None), strict=True))
    is_timed = isinstance(series.name, datetime) and series.name is not pandas().NaT
    time = datetime.fromisoformat(series.name.isoformat()) if is_timed else NO_TIME
    return replace(_EMPTY, values=values, time=time if time.tzinfo else time.replace(tzinfo=UTC))


_EMPTY = Snapshot({}, time=NO_TIME)
