"""Stores frames and events within bounds of age and size, and finds them again by time."""

import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from hashlib import sha256
from threading import Lock
from typing import Any, Literal

import numpy as np
from cachetools import LRUCache
from msgspec import DecodeError

from lavgrid._service import Floats
from lavstream.monitor.history import rows
from lavstream.monitor.history.database import cause_of, connect, refusal
from lavstream.monitor.history.rows import FRAME_CELLS, StoredFrame
from lavstream.monitor.state.events import MOST_EVENTS, Event
from lavstream.monitor.state.frames import from_microseconds, to_microseconds
from lavstream.monitor.state.values import COLUMNS, NUMBER, Names

MEMORY_MB = 64
"""The size of the archive that a page has in memory when it is given no file."""

BYTES_FOR_AN_EVENT = 4096
"""Events outlast frames, but their number is bounded: they take about a tenth of the size."""

MOST_PRUNED = 2_000
"""Frames deleted in one transaction, so that a far smaller bound does not hold up the page."""

READ_SECONDS = 0.5
"""How long the page waits for a write, before it goes on without history."""

POINTS_CACHED = 4_000

Seek = Literal["at", "from", "before", "after"]
_SEEKS = {"at": ("<=", "DESC"), "before": ("<", "DESC"), "from": (">=", ""), "after": (">", "")}
_FAILURES = (sqlite3.Error, DecodeError, ValueError, TypeError, OverflowError)


class ArchiveError(Exception):
    """The archive cannot be read or written at present. The text is the cause, for a user."""


class Archive:
    """Frames and events in SQLite. Times are microseconds since 1970, on the data's clock.

    Any thread may call it, but not the event loop once that serves: a call can wait for the disk.
    Every method but `close` raises ArchiveError if it fails.

    Args:
        path: The file, or "" to keep MEMORY_MB in memory.
        days: What was stored longer ago than this is deleted.
        megabytes: Beyond this size, the frames that were stored first are deleted.
    Raises:
        InputError: The file cannot be the archive.
    """

    def __init__(self, path: str = "", days: float = 30.0, megabytes: float = MEMORY_MB) -> None:
        self.path, self._seconds = path, days * 86_400
        self._bytes = 1e6 * (megabytes if path else min(megabytes, MEMORY_MB))
        self._stack, self._lock = ExitStack(), Lock()
        self._sql = connect(path, self._stack)
        self._digests: LRUCache[Names, tuple[bytes, str]] = LRUCache(64)
        self._names: LRUCache[int, Names] = LRUCache(16)
        self._points: LRUCache[tuple[int, str, int], Floats] = LRUCache(POINTS_CACHED)
        try:
            self.earlier_events = self._read_earlier_events()
            """The latest events that the file had when it was opened, by grid."""
        except _FAILURES as error:
            self._stack.close()
            raise refusal(path, error) from None

    def close(self) -> None:
        with self._lock:
            self._stack.close()

    def write(
        self,
        frames: Sequence[StoredFrame],
        events: Iterable[tuple[str, Event]],
        acknowledged: Iterable[tuple[str, str, datetime]] = (),
    ) -> None:
        """Store all of these or none, and delete what is beyond the bounds.

        Args:
            frames: Each replaces any that its grid has for the same time.
            events: Each with its grid. It replaces any with the same id.
            acknowledged: A grid, an event's id, and when that event was acknowledged.
        """
        now = time.time()
        with self._using(patient=True) as sql, sql:
            sql.execute("BEGIN IMMEDIATE")
            for each in frames:
                key = each.frame.estimate.grid, to_microseconds(each.frame.time)
                cells = *key, now, self._names_id(each.values.names), *rows.frame_cells(each)
                sql.execute(f"REPLACE INTO frames VALUES (NULL{', ?' * len(cells)})", cells)
            for grid, event in events:
                self._put_event(grid, event, now)
            for grid, name, when in acknowledged:
                for event in self._events("grid = ? AND id = ?", grid, name):
                    first = event.acknowledged or when
                    self._put_event(grid, replace(event, acknowledged=first), now)
            self._prune(now - self._seconds)

    def find(self, grid: str, seek: Seek, when: int, skip: int = 0) -> int | None:
        """The time of the frame that is nearest to `when` on one side, or `skip` frames further."""
        with self._using():
            found = self._seek(grid, seek, when, 1, skip)
        return found[0][0] if found else None

    def frame(self, grid: str, when: int) -> StoredFrame | None:
        """The frame that has exactly this time."""
        query = f"SELECT names, {', '.join(FRAME_CELLS)} FROM frames WHERE grid = ? AND time = ?"
        with self._using() as sql:
            for names, *cells in sql.execute(query, (grid, when)).fetchall():
                return rows.read_frame(when, self._names_with(names), cells)
        return None

    def events(self, grid: str, start: int, end: int, most: int = MOST_EVENTS) -> list[Event]:
        """The last events that began in a period, the newest first."""
        condition = "grid = ? AND time BETWEEN ? AND ? ORDER BY time DESC LIMIT ?"
        with self._using():
            return self._events(condition, grid, start, end, most)

    def trend(
        self, grid: str, table: str, name: str, period: tuple[int, int], most: int
    ) -> tuple[list[int], Floats]:
        """One element's numbers over a period.

        Args:
            grid: The grid's name.
            table: "buses", "branches" or "meters".
            name: The element's name.
            period: The first and the last time.
            most: If there are more frames, about so many are taken, at even steps and at events.
        Returns:
            The frames' times, and their numbers, of shape (frames, the table's columns).
        """
        with self._using():
            frames, place = self._sampled(grid, *period, most), {}
            for names in {names for *_, names in frames}:
                known = self._names_with(names).of(table)
                place[names] = known.index(name) if name in known else None
            points = [self._point(frame, table, place[names]) for _, frame, names in frames]
            return [when for when, *_ in frames], np.reshape(points, (-1, len(COLUMNS[table])))

    @contextmanager
    def _using(self, *, patient: bool = False) -> Iterator[sqlite3.Connection]:
        if not self._lock.acquire(timeout=-1 if patient else READ_SECONDS):
            raise ArchiveError("the disk is slow")
        try:
            yield self._sql
        except _FAILURES as error:
            known = isinstance(error, sqlite3.Error)
            raise ArchiveError(cause_of(error) if known else f"it is damaged: {error}") from None
        finally:
            self._lock.release()

    def _seek(
        self, grid: str, seek: Seek, when: int, most: int, skip: int = 0
    ) -> list[tuple[int, int, int]]:
        side, order = _SEEKS[seek]
        query = (
            f"SELECT time, id, names FROM frames WHERE grid = ? AND time {side} ?"
            f" ORDER BY time {order} LIMIT ? OFFSET ?"
        )
        return self._sql.execute(query, (grid, when, most, skip)).fetchall()

    def _sampled(self, grid: str, start: int, end: int, most: int) -> list[tuple[int, int, int]]:
        frames = self._seek(grid, "from", start, most + 1)
        if len(frames) > most and frames[-1][0] <= end:
            # A power of two, so that the same frames are chosen while the period moves on.
            step = 1 << ((end - start) // most).bit_length()
            query = "SELECT time FROM events WHERE grid = ? AND time BETWEEN ? AND ? LIMIT ?"
            began = [when for (when,) in self._sql.execute(query, (grid, start, end, most // 4))]
            steps = start, *range(start - start % step + step, end, step), *began
            frames = [each for when in steps for each in self._seek(grid, "from", when, 1)]
            frames += [each for when in began for each in self._seek(grid, "before", when, 1)]
        return sorted({each for each in frames if start <= each[0] <= end})

    def _point(self, frame: int, table: str, row: int | None) -> Floats:
        if row is None:
            return np.full(len(COLUMNS[table]), np.nan)
        if (point := self._points.get((frame, table, row))) is None:
            size = len(COLUMNS[table]) * NUMBER.itemsize
            with self._sql.blobopen("frames", table, frame, readonly=True) as blob:
                blob.seek(row * size)
                point = self._points[frame, table, row] = rows.read_numbers(blob.read(size))
        return point

    def _names_id(self, names: Names) -> int:
        if (known := self._digests.get(names)) is None:
            text = rows.as_json(names)
            known = self._digests[names] = sha256(text.encode()).digest(), text
        found = self._sql.execute("SELECT id FROM names WHERE digest = ?", known[:1]).fetchone()
        insert = "INSERT INTO names VALUES (NULL, ?, ?)"
        return int(found[0] if found else self._sql.execute(insert, known).lastrowid or 0)

    def _names_with(self, names_id: int) -> Names:
        if (names := self._names.get(names_id)) is None:
            (text,) = self._one("SELECT names FROM names WHERE id = ?", names_id)
            names = self._names[names_id] = rows.read_names(text)
        return names

    def _events(self, condition: str, *values: object) -> list[Event]:
        found = self._sql.execute(f"SELECT event FROM events WHERE {condition}", values).fetchall()
        return [rows.read_event(text) for (text,) in found]

    def _put_event(self, grid: str, event: Event, now: float) -> None:
        goes_on = event.lasting and event.until is None
        cells = grid, event.id, to_microseconds(event.time), now, goes_on, rows.as_json(event)
        self._sql.execute("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?)", cells)

    def _read_earlier_events(self) -> dict[str, list[Event]]:
        """End the events that went on when the last run stopped, at their grid's last frame."""
        earlier, last_frame = {}, "SELECT time FROM frames WHERE id = (SELECT max(id) FROM frames"
        with self._sql as sql:
            sql.execute("BEGIN IMMEDIATE")
            grids = "SELECT DISTINCT grid FROM frames UNION SELECT DISTINCT grid FROM events"
            for (grid,) in sql.execute(grids).fetchall():
                last = sql.execute(f"{last_frame} WHERE grid = ?)", (grid,)).fetchone()
                for event in self._events("grid = ? AND goes_on", grid):
                    until = max(event.time, from_microseconds(last[0])) if last else event.time
                    ended = replace(event, until=until, interrupted=True)
                    self._put_event(grid, ended, time.time())
                events = self._events("grid = ? ORDER BY rowid DESC LIMIT ?", grid, MOST_EVENTS)
                earlier[grid] = events[::-1]
        return earlier

    def _prune(self, oldest: float) -> None:
        sql, query = self._sql, "SELECT id, stored FROM frames ORDER BY id LIMIT 1"
        sql.execute("DELETE FROM events WHERE goes_on = 0 AND stored < ?", (oldest,))
        if (over := self._one("SELECT count(*) FROM events")[0] - self._most_events) > 0:
            first = "SELECT rowid FROM events WHERE goes_on = 0 ORDER BY stored LIMIT ?"
            sql.execute(f"DELETE FROM events WHERE rowid IN ({first})", (over,))
        for _ in range(MOST_PRUNED):
            frame = sql.execute(query).fetchone()
            if frame is None or (frame[1] >= oldest and self._used_bytes() <= self._bytes):
                break
            sql.execute("DELETE FROM frames WHERE id = ?", frame[:1])
        sql.execute(
            "DELETE FROM names WHERE NOT EXISTS (SELECT 1 FROM frames WHERE names = names.id)"
        )
        # Free pages are used again, so only those beyond the bound are given back.
        pages, size = self._one("SELECT * FROM pragma_page_count, pragma_page_size")
        for _ in range(min(pages - int(self._bytes // size), self._free_pages())):
            sql.execute("PRAGMA incremental_vacuum(1)").fetchall()

    @property
    def _most_events(self) -> int:
        return int(self._bytes // BYTES_FOR_AN_EVENT)

    def _free_pages(self) -> int:
        return int(self._one("PRAGMA freelist_count")[0])

    def _used_bytes(self) -> int:
        pages, size = self._one("SELECT * FROM pragma_page_count, pragma_page_size")
        return int((pages - self._free_pages()) * size)

    def _one(self, query: str, *values: object) -> tuple[Any, ...]:
        return tuple(self._sql.execute(query, values).fetchone())
