"""One grid's latest result, trend, reports and events. It is updated cheaply, on the event loop."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

from lavgrid import Switching
from lavstream.messages import KafkaSource, Origin, ReportMessage
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.events import Event, EventList
from lavstream.monitor.state.frames import (
    JoinedReport,
    ReportJoiner,
    ResultFrame,
    TrendBuffer,
    TrendPoint,
)
from lavstream.monitor.state.snapshots import KeptSnapshot
from lavstream.monitor.state.wording import duration

RESTART_SECONDS = 5.0
RESTART_FRAMES = 3
"""When only older results have come for so long, and so many, time has gone back for good."""

Replay = Literal["running", "ended"] | None
"""None for a live source."""


@dataclass(frozen=True, eq=False)
class GridSummary:
    """An immutable copy of a `GridState`, which can be handed to a thread."""

    grid: str
    display: DisplayData | None
    frame: ResultFrame | None
    report: JoinedReport | None
    age: float | None
    stall_seconds: float
    rejected_ago: float | None
    lag: int
    points: tuple[TrendPoint, ...]
    events: tuple[Event, ...]
    replay: Replay

    @property
    def stalled(self) -> bool:
        return self.replay != "ended" and self.age is not None and self.age > self.stall_seconds


class GridState:
    """What the page knows of one grid.

    Args:
        grid: Its name.
        display: Gives its current display data, or None without its files.
        lag: Gives the number of its snapshots that wait.
    """

    def __init__(
        self, grid: str, display: Callable[[], DisplayData | None], lag: Callable[[], int]
    ) -> None:
        self.grid, self._display, self._lag = grid, display, lag
        self._frame: ResultFrame | None = None
        self._trend, self._reports, self._event_list = TrendBuffer(), ReportJoiner(), EventList()
        self._results = 0
        self._older: tuple[float, int] | None = None
        """Since when only older results have come, and how many."""
        self._listed_topology: str | None = None
        self._rejected: float | None = None
        self.replay: Replay = None

    def add_frame(self, frame: ResultFrame) -> None:
        """Take a result. An out-of-date one is ignored, unless time has gone back for good."""
        before = self._frame
        self._results += before is None or frame.estimate.source != before.estimate.source
        if before is not None:
            if not _is_later(frame, before) and not self._restarts(frame, before):
                return
            if (silence := frame.arrival - before.arrival) > self._trend.stall_seconds:
                self._event_list.note(
                    before.time, "warning", f"No estimate for {duration(silence)}"
                )
        self._frame, self._older = frame, None
        report = self._reports.get(frame.flags.topology)  # Being asked for keeps it in the cache.
        if frame.flags.topology != self._listed_topology:
            self._follow_switching(frame, report)
        self._event_list.follow(frame)
        if self._trend.is_due(frame):
            self._trend.add(frame, self._results, self._lag())

    def add_report(self, part: ReportMessage) -> None:
        self._reports.add(part)
        if self._frame is not None:
            self._reports.get(self._frame.flags.topology)

    @property
    def topology(self) -> str | None:
        """That of the latest result."""
        return self._frame.flags.topology if self._frame else None

    def has_report(self, topology: str) -> bool:
        return self._reports.get(topology) is not None

    def add_late_snapshot(self, source: Origin, snapshot: KeptSnapshot) -> None:
        """Topics are not read in step, so a snapshot may come after its results."""
        if (frame := self._frame) and frame.snapshot is None and frame.estimate.source == source:
            self._frame = replace(frame, snapshot=snapshot)

    def add_rejection(self, reason: str, now: float, ago: float) -> None:
        self._rejected = now
        self._event_list.rejected(datetime.now(UTC) - timedelta(seconds=ago), now, reason)

    def summary(self, now: float, *, whole: bool = True) -> GridSummary:
        """Copy the state at `now` (monotonic seconds). Unless `whole`, omit trend and events."""
        frame = self._frame
        return GridSummary(
            self.grid,
            self._display(),
            frame,
            report=self._reports.get(frame.flags.topology) if frame else None,
            age=now - frame.arrival if frame else None,
            stall_seconds=self._trend.stall_seconds,
            rejected_ago=None if self._rejected is None else now - self._rejected,
            lag=self._lag(),
            points=tuple(self._trend.points) if whole else (),
            events=tuple(map(copy, self._event_list.events())) if whole else (),
            replay=self.replay,
        )

    def _restarts(self, frame: ResultFrame, before: ResultFrame) -> bool:
        if frame.estimate.source == before.estimate.source and frame.time == before.time:
            return False
        since, frames = self._older or (frame.arrival, 0)
        self._older = since, frames + 1
        if frames + 1 < RESTART_FRAMES or frame.arrival - since < RESTART_SECONDS:
            return False
        back = duration((before.time - frame.time).total_seconds())
        self._event_list.note(frame.time, "warning", f"The data's time went back by {back}")
        return True

    def _follow_switching(self, frame: ResultFrame, report: JoinedReport | None) -> None:
        switching = frame.snapshot.switching if frame.snapshot else None
        if switching is None and report is not None:
            switching = Switching(open=report.open)
        if switching is not None:
            display, self._listed_topology = self._display(), frame.flags.topology
            self._event_list.switched(frame, switching, display.branch_name if display else str)


def _is_later(frame: ResultFrame, before: ResultFrame) -> bool:
    new, old = frame.estimate.source, before.estimate.source
    if frame.time == before.time and isinstance(new, KafkaSource) and isinstance(old, KafkaSource):
        return new.partition == old.partition and new.offset > old.offset
    return frame.time > before.time
