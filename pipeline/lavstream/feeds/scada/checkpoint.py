"""The state file: positions and Kafka offsets, so that they last over a restart."""

import os
from dataclasses import replace
from pathlib import Path

import msgspec

from lavgrid import Fault, InputError
from lavgrid._service import faults_in
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.assembler import Position
from lavstream.feeds.scada.point_map import PointMap


class Checkpoint(msgspec.Struct, frozen=True):
    """The positions of a grid's breakers, taps and shunts, as of some Kafka offsets."""

    grid: str
    points: PointMap
    """The map's breakers, taps and shunts. The positions are valid only for the same map."""
    offsets: dict[str, dict[int, int]]
    """By topic and partition, the first message that the positions do not include."""
    positions: dict[str, Position]


def read_checkpoint(path: Path) -> Checkpoint | None:
    """Return the saved state, or None if there is no file. Raises InputError if it is invalid."""
    with faults_in(path):
        try:
            return msgspec.json.decode(path.read_bytes(), type=Checkpoint)
        except FileNotFoundError:
            return None
        except (msgspec.DecodeError, UnicodeError):
            cause = "this is no state file of lavstream's: delete it, or name another"
            raise InputError(Fault(cause)) from None


def write_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    """Replace the file atomically, so that a crash leaves either the old state or the new."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    with faults_in(path):
        with draft.open("wb") as file:
            file.write(msgspec.json.encode(checkpoint))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


class PositionFile:
    """Keeps the last known positions in the feed's state file, if it has one.

    A position may change while the feed is down, so each comes back as not sure.

    Args:
        feed: Gives the file and the grid.
        positions: By key. Those that the file has for the same point are filled in.
    Raises:
        InputError: The file is invalid, or cannot be written.
    """

    def __init__(self, feed: Feed, positions: dict[str, Position]) -> None:
        self._feed, self._positions, self._path = feed, positions, feed.settings.state
        self._saved: list[float | None] | None = None
        if self._path and (saved := read_checkpoint(self._path)):
            if saved.grid != feed.settings.grid:
                cause = f"it is of grid {saved.grid!r:.60}: delete it, or name another"
                raise InputError(Fault(cause, None, str(self._path)))
            for key, held in saved.positions.items():
                if key in positions and positions[key].point == held.point:
                    positions[key] = Position(held.point, held.value)
        self._write()

    def save(self) -> None:
        """Write the file if a position has changed. A failure is logged, and tried again."""
        try:
            self._write()
        except InputError as error:
            self._feed.warnings.warn(self, f"positions are not saved: {error}")

    def _write(self) -> None:
        if self._path and (values := [p.value for p in self._positions.values()]) != self._saved:
            points = {key: held.point for key, held in self._positions.items()}
            last = {k: replace(p, sure=False, time=None) for k, p in self._positions.items()}
            write_checkpoint(Checkpoint(self._feed.settings.grid, points, {}, last), self._path)
            self._saved = values
