"""Finds the past frame that a browser asks for, and the period that its slider and trend span."""

from dataclasses import dataclass
from datetime import datetime

from lavstream.monitor.api.query import Query
from lavstream.monitor.history.archive import Archive
from lavstream.monitor.history.rows import StoredFrame
from lavstream.monitor.state.frames import to_microseconds

PERIOD_FRAMES = 300
"""The usual period is a number of frames, so that it suits fast and slow feeds alike."""

_EVER = 2**62


@dataclass(frozen=True)
class Timeline:
    """Where a browser is in a grid's history. Times are microseconds since 1970."""

    period: tuple[int, int] | None = None
    """None if there is no frame at all."""
    past: StoredFrame | None = None
    """None for the present."""
    notice: str = ""


def find_timeline(archive: Archive, grid: str, query: Query, latest: datetime | None) -> Timeline:
    """Answer a query's `at`, `seek`, `end` and `span`.

    Args:
        archive: The history.
        grid: The grid's name.
        query: What the browser asks for.
        latest: The time of the grid's latest frame, if one has come in this run.
    Raises:
        ArchiveError: The archive cannot be read.
    """
    now = None if latest is None else to_microseconds(latest)
    first, last = archive.find(grid, "from", -_EVER), archive.find(grid, "at", _EVER)
    if first is None or last is None:
        return Timeline(None if now is None else (now, now))
    now, when, notice = last if now is None else now, None, ""
    if query.at is not None:
        when = archive.find(grid, query.seek, at := to_microseconds(query.at))
        if at < first or (when is None and query.seek == "before"):
            when, notice = first, "The history goes no further back."

    def period_to(end: int) -> tuple[int, int]:
        if query.span < 0:
            return min(first, now), max(last, now)
        start = end - query.span * 10**6
        if not query.span:
            start = _or(archive.find(grid, "at", end, PERIOD_FRAMES - 1), first)
        return min(max(first, start), end), end

    start, end = period_to(now if when is None or query.end is None else to_microseconds(query.end))
    if when is not None and not start <= when <= end:
        end = when + query.span * 10**6 // 2
        if not query.span:
            end = _or(archive.find(grid, "from", when, PERIOD_FRAMES // 2), last)
        start, end = period_to(min(end, max(last, now)))
    return Timeline((start, end), None if when is None else archive.frame(grid, when), notice)


def _or(time: int | None, otherwise: int) -> int:
    return otherwise if time is None else time
