"""One grid's latest result, reports and events. It is updated cheaply, on the event loop."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal, Protocol

from lavgrid import Switching
from lavgrid.health import HealthReport
from lavstream.messages import KafkaSource, Origin, ReportMessage
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.conditions import lasting_conditions
from lavstream.monitor.state.events import Event, EventList
from lavstream.monitor.state.frames import (
    SAMPLE_SECONDS,
    JoinedReport,
    Moment,
    Pace,
    PacePoint,
    ReportJoiner,
    ResultFrame,
)
from lavstream.monitor.state.limits import LimitAlarms
from lavstream.monitor.state.snapshots import KeptSnapshot, RawSnapshot
from lavstream.monitor.state.values import fitting
from lavstream.monitor.state.wording import duration

RESTART_SECONDS = 5.0
RESTART_FRAMES = 3
"""When only older results have come for so long, and so many, time has gone back for good."""

Replay = Literal["running", "ended"] | None
"""None for a live source."""


class History(Protocol):
    """Where frames and events are kept. It is called on the event loop, and must not wait."""

    def keep_frame(self, frame: ResultFrame, display: DisplayData | None) -> None:
        """Keep a frame, in place of any that its grid has for the same time."""

    def keep_events(self, grid: str, events: Iterable[Event]) -> None:
        """Keep events that are new, or have changed."""

    def earlier_events(self) -> Mapping[str, Sequence[Event]]:
        """The latest events of earlier runs, by grid, the oldest first."""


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
    points: tuple[PacePoint, ...]
    events: tuple[Event, ...]
    replay: Replay
    health: HealthReport | None

    @property
    def stalled(self) -> bool:
        """A replay never is: its file has gaps of its own, and an end."""
        return not self.replay and self.age is not None and self.age > self.stall_seconds


class GridState:
    """What the page knows of one grid.

    Args:
        grid: Its name.
        display: Gives its current display data, or None without its files.
        lag: Gives the number of its snapshots that wait.
        history: Keeps a frame each second, the frames on both sides of a change, and the events.
    """

    def __init__(
        self,
        grid: str,
        display: Callable[[], DisplayData | None],
        lag: Callable[[], int],
        history: History | None,
    ) -> None:
        self.grid, self._display, self._lag, self._history = grid, display, lag, history
        self._frame: ResultFrame | None = None
        self._kept: ResultFrame | None = None
        self._pace, self._reports, self._event_list = Pace(), ReportJoiner(), EventList()
        self._limits, self._results = LimitAlarms(), 0
        self._older: tuple[float, int] | None = None
        """Since when only older results have come, and how many."""
        self._sampled: Moment | None = None
        self._listed_topology: str | None = None
        self._switching: tuple[str, Switching | None] = "", None
        """A topology, and the switching state of a snapshot that had it."""
        self._rejected: float | None = None
        self._replay: Replay = None
        self.sent_from_file = False
        self.health: HealthReport | None = None

    def add_frame(self, frame: ResultFrame) -> None:
        """Take a result. An out-of-date one is ignored, unless time has gone back for good."""
        before, noted = self._frame, self._event_list.noted
        self._results += before is None or frame.estimate.source != before.estimate.source
        if before is not None:
            if not _is_later(frame, before) and not self._restarts(frame, before):
                return
            silence = frame.arrival - before.arrival
            if silence > self._pace.stall_seconds and not (self._replay or self.sent_from_file):
                text = f"No estimate for {duration(silence)}"
                self._event_list.note(before.time, "warning", text)
        self._frame, self._older = frame, None
        display = fitting(self._display(), frame.estimate)
        switching = self._follow_switching(frame, display)
        switched = before is None or frame.flags.topology != before.flags.topology
        if sampled := switched or self._is_due(frame):
            self._limits.check(frame, display, switching)
            self._sampled = frame.moment
        self._frame = frame = replace(frame, violations=self._limits.standing)
        self._event_list.follow(frame, display)
        if changed := self._event_list.noted > noted:
            self._keep(before)
        if changed or sampled:
            self._keep(frame)
        self._keep_events()
        if self._pace.is_due(frame):
            self._pace.add(frame, self._results, self._lag())

    def set_replay(self, ended: bool) -> None:
        self._replay = "ended" if ended else "running"
        self._keep(self._frame)

    def set_health(self, report: HealthReport) -> None:
        self.health = report
        if self._frame is not None:
            self._event_list.follow_health(lasting_conditions(report), self._frame.moment)
            self._keep_events()

    def restore(self, events: Sequence[Event]) -> None:
        """Take up the events of an earlier run, the oldest first."""
        self._event_list.restore(events)

    def acknowledge(self, ids: set[str], when: datetime) -> set[str]:
        """Acknowledge events by their ids, and return those that are not on the list."""
        self._event_list.acknowledge(ids, when)
        self._keep_events()
        return ids - {event.id for event in self._event_list.events()}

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
            if isinstance(snapshot, RawSnapshot):
                snapshot = replace(snapshot, overruled=frame.flags.overruled)
            self._frame = replace(frame, snapshot=snapshot)
            self._follow_switching(self._frame, fitting(self._display(), frame.estimate))
            if frame is self._kept:
                self._keep(self._frame)
            self._keep_events()

    def add_rejection(self, reason: str, now: float, ago: float) -> None:
        self._rejected = now
        self._event_list.rejected(datetime.now(UTC) - timedelta(seconds=ago), now, reason)
        self._keep_events()

    def summary(self, now: float, *, whole: bool = True) -> GridSummary:
        """Copy the state at `now` (monotonic seconds). Unless `whole`, omit pace and events."""
        frame, replay = self._frame, self._replay
        if self.sent_from_file:
            silent = frame is not None and now - frame.arrival > self._pace.stall_seconds
            replay = "ended" if silent else "running"
        return GridSummary(
            self.grid,
            self._display(),
            frame,
            report=self._reports.get(frame.flags.topology) if frame else None,
            age=now - frame.arrival if frame else None,
            stall_seconds=self._pace.stall_seconds,
            rejected_ago=None if self._rejected is None else now - self._rejected,
            lag=self._lag(),
            points=tuple(self._pace.points) if whole else (),
            events=tuple(map(copy, self._event_list.events())) if whole else (),
            replay=replay,
            health=self.health,
        )

    def _is_due(self, frame: ResultFrame) -> bool:
        return self._sampled is None or frame.moment.seconds_since(self._sampled) >= SAMPLE_SECONDS

    def _keep(self, frame: ResultFrame | None) -> None:
        if self._history and frame is not None and frame is not self._kept:
            self._kept = frame
            self._history.keep_frame(frame, self._display())

    def _keep_events(self) -> None:
        if (changed := self._event_list.take_changed()) and self._history:
            self._history.keep_events(self.grid, changed)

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

    def _follow_switching(
        self, frame: ResultFrame, display: DisplayData | None
    ) -> Switching | None:
        """List a change of switching, and give the frame's switching state if it is known."""
        topology = frame.flags.topology
        report = self._reports.get(topology)  # Being asked for keeps it in the cache.
        if self._switching[0] != topology and frame.snapshot:
            network = display.network if display else None
            self._switching = topology, frame.snapshot.switching_in(network)
        switching = self._switching[1] if self._switching[0] == topology else None
        if topology != self._listed_topology:
            listed = switching or (Switching(open=report.open) if report else None)
            if listed is not None:
                self._listed_topology = topology
                self._event_list.switched(frame, listed, display)
        return switching


def _is_later(frame: ResultFrame, before: ResultFrame) -> bool:
    new, old = frame.estimate.source, before.estimate.source
    if frame.time == before.time and isinstance(new, KafkaSource) and isinstance(old, KafkaSource):
        return new.partition == old.partition and new.offset > old.offset
    return frame.time > before.time
