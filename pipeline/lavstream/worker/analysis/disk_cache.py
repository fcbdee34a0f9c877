"""A cache of leverage reports in a folder, to outlast a restart. A fault only costs an analysis."""

import hashlib
import logging
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path

import msgspec

from lavgrid import LeverageReport
from lavstream.messages import encode

log = logging.getLogger(__name__)

FOLDER_BYTES = 1 << 30

OUR_FILES = re.compile(r"plan-[0-9a-f]{64}\.(json|\w+\.tmp)")
"""Nothing else in the folder is counted or removed."""


class _File(msgspec.Struct):
    sha256: str
    """A hash of the file's name and the report, so that a renamed file is refused too."""
    report: msgspec.Raw


class DiskCache:
    """Leverage reports as files. Grids and workers may share a folder: writes are atomic.

    Args:
        folder: Where the files are. It is created when needed.
        model: A digest of all that a plan depends on besides its configuration.
        limit: The most bytes for the folder. Beyond it, the least recently used files are removed.
    """

    def __init__(self, folder: Path, model: str, limit: int = FOLDER_BYTES) -> None:
        self._folder, self._model, self._limit = folder, model, limit
        self._logged: set[tuple[str, int | None]] = set()

    def get(self, topology: str) -> LeverageReport | None:
        """The report with this fingerprint, or None. A damaged file is logged and removed."""
        path = self._path(topology)
        try:
            if not path.is_file():
                return None
            if path.stat().st_size > self._limit:
                raise ValueError("it is too large")
            file = msgspec.json.decode(path.read_bytes(), type=_File)
            if file.sha256 != _checksum(path, bytes(file.report)):
                raise ValueError("its checksum does not match")
            report = msgspec.json.decode(file.report, type=LeverageReport)
        except OSError as error:
            self._warn_once("read", error)
            return None
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            log.warning("%s: not a plan for this configuration, and discarded: %s", path, error)
            with suppress(OSError):
                path.unlink()
            return None
        with suppress(OSError):
            os.utime(path)
        return report

    def put(self, report: LeverageReport) -> None:
        """Write a report. A failure is logged, and not raised."""
        path, body = self._path(report.topology), encode(report)
        content = encode(_File(_checksum(path, body), msgspec.Raw(body)))
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._make_room(len(content))
            handle, draft = tempfile.mkstemp(".tmp", f"{path.stem}.", self._folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(content)
                Path(draft).replace(path)
            finally:
                Path(draft).unlink(missing_ok=True)
        except OSError as error:
            self._warn_once("write to", error)

    def _path(self, topology: str) -> Path:
        key = hashlib.sha256(f"{self._model} {topology}".encode()).hexdigest()
        return self._folder / f"plan-{key}.json"

    def _make_room(self, needed: int) -> None:
        """Remove the least recently used files, among them drafts that a crash left behind."""
        files = []
        for path in self._folder.iterdir():
            if OUR_FILES.fullmatch(path.name):
                with suppress(FileNotFoundError):  # Another worker was quicker.
                    status = path.stat()
                    files.append((status.st_mtime_ns, status.st_size, path))
        for _, size, path in sorted(files, reverse=True):
            needed += size
            if needed > self._limit:
                path.unlink(missing_ok=True)

    def _warn_once(self, verb: str, error: OSError) -> None:
        if (verb, error.errno) not in self._logged:
            self._logged.add((verb, error.errno))
            log.warning("cannot %s the cache in %s: %s", verb, self._folder, error.strerror)


def _checksum(path: Path, body: bytes) -> str:
    return hashlib.sha256(path.name.encode() + body).hexdigest()
