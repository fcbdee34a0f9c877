"""Simulated frames on their way out: at their pace, and with their truth in writing."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from lavgrid.formats.snapshots.json_codec import format_time
from lavgrid.grid.network import Network
from lavgrid.simulation import Frame
from lavstream.messages import encode


def in_real_time(frames: Iterable[Frame], rate: float) -> Iterator[Frame]:
    """The frames, `rate` to a second and stamped with the present. A stall brings no burst."""
    due = time.monotonic()
    for frame in frames:
        now = time.monotonic()
        time.sleep(max(0.0, due - now))
        due = max(due, now) + 1 / rate
        yield replace(frame, snapshot=replace(frame.snapshot, time=datetime.now(UTC)))


def encode_truth(frame: Frame, network: Network) -> bytes:
    """A frame's true state as one line of JSON, under the names that an estimate uses."""
    return encode(
        {
            "grid": frame.snapshot.grid,
            "time": format_time(frame.snapshot.time),
            "id": frame.snapshot.id,
            "buses": network.buses.ids,
            "vm_pu": abs(frame.voltage).tolist(),
            "va_deg": np.angle(frame.voltage, deg=True).tolist(),
            "gross": frame.gross,
        }
    )
