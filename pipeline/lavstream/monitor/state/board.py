"""One grid's state on the page. It lives on the event loop, and nothing here is heavy."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from lavgrid.errors import InputError
from lavgrid.formats.snapshots.json_codec import decode_snapshot
from lavgrid.grid.switching import Switching
from lavstream.messages import KafkaSource, ReportMessage
from lavstream.monitor.diagram.display_data import Site
from lavstream.monitor.state.events import Event, Journal
from lavstream.monitor.state.frames import Frame, History, Point, Report, Reports
from lavstream.monitor.state.wording import duration

RESTART_SECONDS = 5.0
RESTART_FRAMES = 3
"""When only older results have come for so long, and so many, time has gone back for good."""


@dataclass(frozen=True, eq=False)
class Glance:
    """A board at one moment. Nothing in it changes, so it can be handed to a thread."""

    grid: str
    site: Site | None
    frame: Frame | None
    report: Report | None
    age: float | None
    patience: float
    rejected_ago: float | None
    lag: int
    points: tuple[Point, ...]
    events: tuple[Event, ...]

    @property
    def stalled(self) -> bool:
        return self.age is not None and self.age > self.patience


class Board:
    def __init__(self, grid: str, site: Callable[[], Site | None], lag: Callable[[], int]) -> None:
        self.grid, self._site, self._lag = grid, site, lag
        self._frame: Frame | None = None
        self._history, self._reports, self._journal = History(), Reports(), Journal()
        self._results = 0
        self._older: tuple[float, int] | None = None
        """Since when only older results have come, and how many."""
        self._told_topology: str | None = None
        self._rejected: float | None = None

    def add_frame(self, frame: Frame) -> None:
        before = self._frame
        self._results += before is None or frame.estimate.source != before.estimate.source
        if before is not None:
            if not _is_later(frame, before) and not self._restarts(frame, before):
                return
            if (silence := frame.arrival - before.arrival) > self._history.patience:
                self._journal.note(before.time, "warning", f"No estimate for {duration(silence)}")
        self._frame, self._older = frame, None
        report = self._reports.get(frame.flags.topology)  # Being asked for keeps it in the cache.
        if frame.flags.topology != self._told_topology:
            self._follow_switching(frame, report)
        self._journal.follow(frame)
        if self._history.is_due(frame):
            self._history.add(frame, self._results, self._lag())

    def add_report(self, part: ReportMessage) -> None:
        self._reports.add(part)
        if self._frame is not None:
            self._reports.get(self._frame.flags.topology)

    def add_late_snapshot(self, source: KafkaSource, payload: bytes) -> None:
        """Topics are not read in step, so a snapshot may come after its results."""
        if (frame := self._frame) and frame.payload is None and frame.estimate.source == source:
            self._frame = replace(frame, payload=payload)

    def add_rejection(self, reason: str, now: float, ago: float) -> None:
        self._rejected = now
        self._journal.rejected(datetime.now(UTC) - timedelta(seconds=ago), now, reason)

    def glance(self, now: float, *, whole: bool = True) -> Glance:
        """Unless `whole`, without the trends and the events."""
        frame = self._frame
        return Glance(
            self.grid,
            self._site(),
            frame,
            report=self._reports.get(frame.flags.topology) if frame else None,
            age=now - frame.arrival if frame else None,
            patience=self._history.patience,
            rejected_ago=None if self._rejected is None else now - self._rejected,
            lag=self._lag(),
            points=tuple(self._history.points) if whole else (),
            events=tuple(map(copy, self._journal.events())) if whole else (),
        )

    def _restarts(self, frame: Frame, before: Frame) -> bool:
        if frame.estimate.source == before.estimate.source and frame.time == before.time:
            return False
        since, frames = self._older or (frame.arrival, 0)
        self._older = since, frames + 1
        if frames + 1 < RESTART_FRAMES or frame.arrival - since < RESTART_SECONDS:
            return False
        back = duration((before.time - frame.time).total_seconds())
        self._journal.note(frame.time, "warning", f"The data's time went back by {back}")
        return True

    def _follow_switching(self, frame: Frame, report: Report | None) -> None:
        switching = frame.switching or _switching_in(frame.payload)
        if switching is None and report is not None:
            switching = Switching(open=report.open)
        if switching is not None:
            site, self._told_topology = self._site(), frame.flags.topology
            self._journal.switched(frame, switching, site.branch_name if site else str)


def _is_later(frame: Frame, before: Frame) -> bool:
    new, old = frame.estimate.source, before.estimate.source
    if frame.time == before.time and isinstance(new, KafkaSource) and isinstance(old, KafkaSource):
        return new.partition == old.partition and new.offset > old.offset
    return frame.time > before.time


def _switching_in(payload: bytes | None) -> Switching | None:
    try:
        return decode_snapshot(payload).switching if payload else None
    except InputError:
        return None
