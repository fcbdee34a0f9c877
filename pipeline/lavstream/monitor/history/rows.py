"""Converts frames and events to the cells of the archive's rows, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from msgspec import UNSET

from lavgrid._service import Floats
from lavstream.messages import EstimateMessage, FlagsMessage, encode
from lavstream.monitor.state.events import Event
from lavstream.monitor.state.frames import (
    DecodedBadMeter,
    ResultFrame,
    Violations,
    from_microseconds,
)
from lavstream.monitor.state.values import COLUMNS, NUMBER, FrameValues, Names

FRAME_CELLS = ("estimate", "flags", "violations", *COLUMNS)


@dataclass(frozen=True, eq=False)
class StoredFrame:
    """A frame of the archive. Its estimate has no lists of numbers: they are in `values`."""

    frame: ResultFrame
    values: FrameValues


class _Estimate(EstimateMessage, frozen=True, kw_only=True):
    source: Any = UNSET


class _Flags(FlagsMessage, frozen=True, kw_only=True):
    source: Any = UNSET
    bad: Sequence[DecodedBadMeter]  # type: ignore[assignment]


def as_json(value: object) -> str:
    return encode(value).decode()


def frame_cells(stored: StoredFrame) -> tuple[str | bytes, ...]:
    """The cells that FRAME_CELLS names."""
    frame = stored.frame
    lists = dict.fromkeys(("buses", *COLUMNS["buses"][:4]), ())
    estimate = msgspec.structs.replace(frame.estimate, flows=UNSET, angle_references=UNSET, **lists)
    blobs = [stored.values.tables[table].astype(NUMBER).tobytes() for table in COLUMNS]
    return *map(as_json, (estimate, frame.flags, frame.violations)), *blobs


def read_frame(time: int, names: Names, cells: Sequence[Any]) -> StoredFrame:
    """The inverse of `frame_cells`. Raises ValueError or TypeError for cells that are damaged."""
    estimate, flags, violations, *blobs = cells
    frame = ResultFrame(
        msgspec.json.decode(estimate, type=_Estimate),
        msgspec.json.decode(flags, type=_Flags),
        from_microseconds(time),
        violations=msgspec.json.decode(violations, type=Violations),
    )
    tables = {
        table: read_numbers(blob).reshape(len(names.of(table)), len(COLUMNS[table]))
        for table, blob in zip(COLUMNS, blobs, strict=True)
    }
    return StoredFrame(frame, FrameValues(names, tables))


def read_numbers(blob: bytes) -> Floats:
    return np.frombuffer(blob, NUMBER).astype(float)


def read_event(text: str) -> Event:
    return msgspec.json.decode(text, type=Event)


def read_names(text: str) -> Names:
    return msgspec.json.decode(text, type=Names)
