"""The state file: positions and Kafka offsets, so that a restart survives topic retention."""

import os
from pathlib import Path

import msgspec

from lavgrid import Fault, InputError
from lavgrid._service import faults_in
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
