"""The latest frames of each stream, in the order of their own times, with frames in flight."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.cache import Cache
from lavgrid.tracking.innovations import FrameMemory

STREAMS_KEPT = 16
FRAMES_KEPT = 8
"""For each stream. A frame that comes late by fewer than these still finds the one before it."""

LEAST_WAIT_SECONDS = 2.0
"""A frame waits for an earlier one that is in flight as long as it has itself taken, or this."""


@dataclass(eq=False)
class _Stream:
    frames: deque[FrameMemory] = field(default_factory=lambda: deque(maxlen=FRAMES_KEPT))
    in_flight: set["Turn"] = field(default_factory=set)
    changed: threading.Condition = field(default_factory=threading.Condition)


class Turn:
    """One snapshot's place in its stream, while it is being estimated."""

    def __init__(self, stream: _Stream, seconds: float, lookback: float) -> None:
        self._stream, self._seconds, self._lookback = stream, seconds, lookback
        self._started = time.monotonic()

    def previous(self) -> FrameMemory | None:
        """The latest earlier frame within the lookback. Blocks while that one is in flight."""
        stream, patience = self._stream, time.monotonic() - self._started
        with stream.changed:
            stream.changed.wait_for(lambda: not self._ahead(), max(patience, LEAST_WAIT_SECONDS))
            stream.in_flight -= self._ahead()  # One that is stuck must not hold up every frame.
            earlier = (frame for frame in reversed(stream.frames) if self._follows(frame.seconds))
            return max(earlier, key=lambda frame: frame.seconds, default=None)

    def remember(self, frame: FrameMemory) -> None:
        """Keep this snapshot's memory for the frames after it, and let them go on."""
        with self._stream.changed:
            self._stream.frames.append(frame)
            self.end()

    def end(self) -> None:
        """Let later frames go on, whether or not this one has left a memory."""
        with self._stream.changed:
            self._stream.in_flight.discard(self)
            self._stream.changed.notify_all()

    def _follows(self, seconds: float) -> bool:
        return 0 < self._seconds - seconds <= self._lookback

    def _ahead(self) -> set["Turn"]:
        return {other for other in self._stream.in_flight if self._follows(other._seconds)}


class Streams:
    """A stream is the snapshots that name one grid. Threads may share this.

    Args:
        lookback: How old a previous frame may be, in seconds by the snapshots' own times.
    """

    def __init__(self, lookback: float) -> None:
        self.lookback = lookback
        self._streams: Cache[_Stream] = Cache(STREAMS_KEPT)
        self._lock = threading.Lock()

    @contextmanager
    def turn(self, snapshot: Snapshot) -> Iterator[Turn]:
        """Put a snapshot in flight for as long as the block lasts."""
        with self._lock:
            stream = self._streams.fetch(snapshot.grid, _Stream)
        turn = Turn(stream, snapshot.time.timestamp(), self.lookback)
        with stream.changed:
            stream.in_flight.add(turn)
        try:
            yield turn
        finally:
            turn.end()
