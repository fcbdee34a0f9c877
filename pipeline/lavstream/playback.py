"""Paces simulated frames in real time, and encodes their true states."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from lavgrid import Network
from lavgrid._service import format_time
from lavgrid.simulation import Frame
from lavstream.messages import encode


def in_real_time(frames: Iterable[Frame], rate: float) -> Iterator[Frame]:
    """Yield frames at a steady rate. After a delay, it does not hurry to catch up.

    Args:
        frames: The simulator's frames.
        rate: Frames per second.
    Yields:
        Each frame, with its snapshot's time set to the present.
    """
    due = time.monotonic()
    for frame in frames:
        now = time.monotonic()
        time.sleep(max(0.0, due - now))
        due = max(due, now) + 1 / rate
        yield replace(frame, snapshot=replace(frame.snapshot, time=datetime.now(UTC)))


def encode_truth(frame: Frame, network: Network) -> bytes:
    """Encode a frame's true state as JSON, with the field names of an estimate.

    Args:
        frame: The simulator's frame.
        network: Gives the buses' ids.
    """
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
