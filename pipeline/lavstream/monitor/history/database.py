"""Opens an archive's SQLite file, and checks that it is ours. See docs/reference/archive.md."""

import errno
import fcntl
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

from lavgrid import Fault, InputError

APPLICATION_ID = int.from_bytes(b"LAVS")
VERSION = 1

LOG_BYTES = 4 << 20
"""SQLite's write-ahead log is cut back to this."""

BUSY_SECONDS = 1.0

_SCHEMA = f"""
BEGIN;
CREATE TABLE names (id INTEGER PRIMARY KEY AUTOINCREMENT, digest BLOB NOT NULL UNIQUE,
    names TEXT NOT NULL);
CREATE TABLE frames (id INTEGER PRIMARY KEY AUTOINCREMENT, grid TEXT NOT NULL,
    time INTEGER NOT NULL, stored REAL NOT NULL, names INTEGER NOT NULL REFERENCES names,
    estimate TEXT NOT NULL, flags TEXT NOT NULL, violations TEXT NOT NULL,
    buses BLOB NOT NULL, branches BLOB NOT NULL, meters BLOB NOT NULL, UNIQUE (grid, time));
CREATE INDEX frames_by_names ON frames (names);
CREATE TABLE events (grid TEXT NOT NULL, id TEXT NOT NULL, time INTEGER NOT NULL,
    stored REAL NOT NULL, goes_on INTEGER NOT NULL, event TEXT NOT NULL, UNIQUE (grid, id));
CREATE INDEX events_by_time ON events (grid, time);
CREATE INDEX events_by_age ON events (goes_on, stored);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""

_CAUSES = {
    sqlite3.SQLITE_FULL: "the disk is full",
    sqlite3.SQLITE_NOTADB: "it is not a lavstream archive",
    sqlite3.SQLITE_CORRUPT: "it is damaged",
    sqlite3.SQLITE_READONLY: "it is read-only",
    sqlite3.SQLITE_BUSY: "another program holds it locked",
    sqlite3.SQLITE_IOERR: "the disk fails, or has no room for it",
    sqlite3.SQLITE_CANTOPEN: "it cannot be opened as a file",
}


def cause_of(error: Exception) -> str:
    """Why an archive cannot be used, in a user's words."""
    if isinstance(error, OSError):
        return "the disk is full" if error.errno == errno.ENOSPC else str(error.strerror).lower()
    return _CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, str(error))


def connect(path: str, stack: ExitStack) -> sqlite3.Connection:
    """Open an archive for writing, and create it if the file is absent or empty.

    Args:
        path: The file, or "" for an archive in memory.
        stack: Closing it closes the archive.
    Returns:
        A connection that any thread may use, one at a time. It starts no transaction by itself.
    Raises:
        InputError: The file is something else, is of a newer version, is in use, or cannot be
            written. It is left as it was.
    """
    try:
        # An absolute path, so that SQLite takes no name for a URI or for ":memory:".
        file = Path(path).resolve() if path else None
        if file:
            file.parent.stat()
        connection = sqlite3.connect(
            file or ":memory:", BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        stack.enter_context(closing(connection))
        _is_new(connection, file)  # Before the lock, to leave nothing beside a foreign file.
        if file:
            _lock(file, stack)
        new = _is_new(connection, file)
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        # With these, a crash or a power cut loses the last transactions at most.
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
        connection.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
        if new:
            connection.executescript(_SCHEMA)
    except (sqlite3.Error, OSError, ValueError) as error:
        stack.close()
        raise refusal(path, error) from None
    return connection


def refusal(path: str, error: Exception) -> InputError:
    """The error for a file that cannot serve as the archive."""
    return InputError(Fault(f"cannot be the archive: {cause_of(error)}", file=path))


def _is_new(connection: sqlite3.Connection, file: Path | None) -> bool:
    """Raises ValueError unless the database is empty, or an archive of this version."""
    owner, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    # SQLite takes a file of one byte for an empty database.
    if (owner, version, tables) == (0, 0, 0) and not (file and file.stat().st_size == 1):
        return True
    if owner != APPLICATION_ID:
        raise ValueError(_CAUSES[sqlite3.SQLITE_NOTADB])
    if version != VERSION:
        raise ValueError(
            f"its format has version {version}, and this lavstream reads version {VERSION}. "
            "Upgrade lavstream, or give another file"
        )
    return False


def _lock(file: Path, stack: ExitStack) -> None:
    """Two writers would prune each other's frames, and end each other's events."""
    lock = stack.enter_context(file.with_name(f"{file.name}-lock").open("ab"))
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError("another lavstream is writing it. Give each its own --archive") from None
