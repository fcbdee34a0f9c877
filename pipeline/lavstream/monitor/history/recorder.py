"""Writes frames and events to the archive in a thread, so that no estimate waits for the disk."""

import logging
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from threading import Event as Signal
from threading import Lock, Thread

import numpy as np

from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.history.archive import Archive, ArchiveError
from lavstream.monitor.history.rows import StoredFrame
from lavstream.monitor.state.alarms import Alarm
from lavstream.monitor.state.events import Event
from lavstream.monitor.state.frames import ResultFrame
from lavstream.monitor.state.values import derive_values, solved_snapshot
from lavstream.monitor.state.wording import count, sentence

log = logging.getLogger(__name__)

WAITING_BYTES = 32 << 20
WAITING_EVENTS = 10_000
"""What may wait for the disk. Beyond this, frames are left out, and the oldest events."""

LONGEST_ID = 1_000

PAUSE_SECONDS = 0.25
DUTY = 0.1
"""The share of one core that the thread may take."""

BATCH_SECONDS = 0.03
"""The CPU time after which a transaction takes no more frames."""

IDLE_SECONDS = 60.0
"""With nothing to write, old frames are still deleted this often."""

CLOSE_SECONDS = 3.0

LOSS_SHOWN_SECONDS = 60.0


class Recorder:
    """A `History` that writes to an archive. As a context, it runs its thread, and then closes it.

    Args:
        archive: Where to write.
    """

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.on_solved: Callable[[ResultFrame], object] = lambda _: None
        """Is called in the thread with each frame, once its snapshot's residuals are derived."""
        self._lock, self._closing = Lock(), Signal()
        self._thread = Thread(target=self._run, name="archive", daemon=True)
        self._frames: deque[tuple[ResultFrame, DisplayData | None]] = deque()
        self._events: dict[tuple[str, str], Event] = {}
        self._acknowledged: deque[tuple[str, str, datetime]] = deque(maxlen=WAITING_EVENTS)
        self._bytes = self._lost = 0
        self._lost_at = -np.inf
        self._failure: str | None = None

    def __enter__(self) -> "Recorder":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(CLOSE_SECONDS)
        if self._thread.is_alive():
            log.warning("stopped with %s not archived", count(len(self._frames), "frame"))

    def earlier_events(self) -> Mapping[str, Sequence[Event]]:
        return self.archive.earlier_events

    def keep_frame(self, frame: ResultFrame, display: DisplayData | None) -> None:
        with self._lock:
            if self._frames and self._bytes + frame.size > WAITING_BYTES:
                self._lose(1)
            else:
                self._frames.append((frame, display))
                self._bytes += frame.size

    def keep_events(self, grid: str, events: Iterable[Event]) -> None:
        with self._lock:
            self._events.update(((grid, event.id), event) for event in events)
            while len(self._events) > WAITING_EVENTS:
                del self._events[next(iter(self._events))]

    def acknowledge(self, grid: str, ids: Collection[str], when: datetime) -> None:
        """Acknowledge events that only the archive still has."""
        with self._lock:
            self._acknowledged.extend((grid, each[:LONGEST_ID], when) for each in ids)

    def alarms(self) -> list[Alarm]:
        """What the page says while the archive is not written, and for a minute after a loss."""
        lost = f"{count(self._lost, 'frame')} could not be kept."
        if (failure := self._failure) is not None:
            text = f"{sentence(failure)} {lost} Estimates go on."
            return [Alarm("warning", "The archive is not being written", text)]
        if time.monotonic() - self._lost_at < LOSS_SHOWN_SECONDS:
            return [Alarm("normal", "The history has gaps", lost)]
        return []

    def write(self) -> bool:
        """Write one batch of what waits. Returns whether it succeeded, and frames still wait."""
        frames, deadline = [], time.thread_time() + BATCH_SECONDS
        while self._frames and time.thread_time() < deadline:
            with self._lock:
                frame, display = self._frames.popleft()
                self._bytes -= frame.size
            with np.errstate(all="ignore"):  # What overflows is kept as unknown.
                frame = replace(frame, snapshot=solved_snapshot(frame, display))
                frames.append(StoredFrame(frame, derive_values(frame, display)))
            self.on_solved(frame)
        with self._lock:
            events, acknowledged = dict(self._events), list(self._acknowledged)
        try:
            self.archive.write(frames, [(g, each) for (g, _), each in events.items()], acknowledged)
        except ArchiveError as error:
            self._report(str(error))
            with self._lock:
                self._lose(len(frames))
            return False
        if frames or events:
            self._report(None)
        with self._lock:
            self._events = {k: e for k, e in self._events.items() if events.get(k) is not e}
            for _ in acknowledged:
                self._acknowledged.popleft()
            return bool(self._frames)

    def _run(self) -> None:
        pause, closing, more, pruned = 0.0, False, False, -np.inf
        while more or not closing:
            closing, started, more = self._closing.wait(pause), time.thread_time(), False
            waits = self._frames or self._events or self._acknowledged
            if waits or time.monotonic() > pruned + IDLE_SECONDS:
                pruned = time.monotonic()
                try:
                    more = self.write()
                except Exception:  # A bug loses one batch, and not all later history.
                    log.exception("the archive could not take a frame")
            pause = max(PAUSE_SECONDS, (time.thread_time() - started) * (1 / DUTY - 1))
        self.archive.close()

    def _lose(self, frames: int) -> None:
        if not frames:
            return
        now = time.monotonic()
        if self.archive.path and not self._failure and now - self._lost_at > LOSS_SHOWN_SECONDS:
            log.warning("%s: frames come faster than they can be archived", self.archive.path)
        self._lost, self._lost_at = self._lost + frames, now

    def _report(self, failure: str | None) -> None:
        if failure and failure != self._failure:
            log.error("%s: the archive is not being written: %s", self.archive.path, failure)
        elif self._failure and not failure:
            log.info("%s: the archive is being written again", self.archive.path)
        self._failure = failure
