"""The state of all grids, and the joining of each snapshot with its estimate and its flags."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from lavgrid import InputError, Result
from lavgrid._service import read_time
from lavgrid.health import HealthReport
from lavstream.messages import (
    EstimateMessage,
    FlagsMessage,
    Message,
    Origin,
    RejectedMessage,
    ReportMessage,
)
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import ResultFrame
from lavstream.monitor.state.grid_state import GridState, History
from lavstream.monitor.state.snapshots import KeptSnapshot, RawSnapshot, SolvedSnapshot

log = logging.getLogger(__name__)

MOST_UNKNOWN_GRIDS = 32
LONGEST_NAME = 200
"""Grids that only messages name. With no limit, input could fill the memory."""

WAITING_BYTES = 64 << 20
WAITING_SNAPSHOTS = 20_000
"""For snapshots whose results have not come. A worker further behind is shown without readings."""

WAITING_RESULTS = 512
"""Estimates that wait for their flags, and flags for their estimate."""


@dataclass(frozen=True)
class _WaitingSnapshot:
    snapshot: KeptSnapshot
    sent: float | None


class Overview:
    """Takes snapshots and messages, and updates each grid's state. Use it on the event loop only.

    Args:
        grids: The names of the grids that are known from the start.
        display: Gives a grid's display data, or None without its files.
        lag: Gives the number of a grid's snapshots that wait.
        clock: Gives the time in seconds.
        history: Keeps frames and events, and gives back the events of earlier runs.
    """

    def __init__(
        self,
        grids: Iterable[str] = (),
        display: Callable[[str], DisplayData | None] = lambda _: None,
        lag: Callable[[str], int] = lambda _: 0,
        clock: Callable[[], float] = time.monotonic,
        history: History | None = None,
    ) -> None:
        self._display, self._lag, self.clock, self._history = display, lag, clock, history
        self.states = {grid: self._new_state(grid) for grid in grids}
        self._most_grids = len(self.states) + MOST_UNKNOWN_GRIDS
        self._snapshots: OrderedDict[object, _WaitingSnapshot] = OrderedDict()
        self._bytes = 0
        self._unpaired: OrderedDict[object, EstimateMessage | FlagsMessage] = OrderedDict()
        for grid, events in history.earlier_events().items() if history else ():
            for grid_state in self._states_of(grid):
                grid_state.restore(events)

    def on_result(
        self, source: Origin, result: Result, meter_ids: tuple[str, ...], sent: float | None
    ) -> None:
        """In a worker: keep a result's residuals and switching state until its messages come.

        Args:
            source: Where its snapshot was read.
            result: The estimator's result.
            meter_ids: The estimator's meters, in the order of the residuals.
            sent: When the snapshot was sent, in seconds since 1970, if that is known.
        """
        switching = result.configuration.switching
        self._keep(source, SolvedSnapshot(switching, meter_ids, result.residuals), sent)

    def on_snapshot(self, source: Origin, payload: bytes, sent: float | None) -> None:
        """In the standalone monitor: keep a snapshot, undecoded, until its messages come.

        Args:
            source: Where it was read.
            payload: The snapshot as it was sent.
            sent: When it was sent, in seconds since 1970, if that is known.
        """
        self._keep(source, RawSnapshot(payload), sent)

    def on_replay(self, grid: str, ended: bool) -> None:
        """Say that a grid's snapshots are stored ones, so that old times are no fault.

        Args:
            grid: The grid's name.
            ended: False before the first snapshot. True once the last one's messages have been
                given to `on_message`: the page then says that the replay has ended, and not that
                the feed has stalled.
        """
        for grid_state in self._states_of(grid):
            grid_state.set_replay(ended)

    def on_sender(self, grid: str, replayed: bool) -> None:
        """Say whether a grid's latest snapshot was sent from a file. If so, silence is its end."""
        if replayed or grid in self.states:
            for grid_state in self._states_of(grid):
                grid_state.sent_from_file = replayed

    def on_health(self, grid: str, report: HealthReport) -> None:
        """Keep a grid's latest report of lasting faults."""
        for grid_state in self._states_of(grid):
            grid_state.set_health(report)

    def health(self, grid: str) -> HealthReport | None:
        """A grid's latest report of lasting faults, or None before the first."""
        return self.states[grid].health if grid in self.states else None

    def has_report(self, grid: str, topology: str) -> bool:
        """Whether the whole leverage report of this grid and topology is at hand."""
        return grid in self.states and self.states[grid].has_report(topology)

    def lacking_reports(self) -> list[tuple[str, str]]:
        """The grid and topology of each latest result whose leverage report is not at hand."""
        in_force = ((grid, state.topology) for grid, state in self.states.items())
        return [(grid, each) for grid, each in in_force if each and not self.has_report(grid, each)]

    def _keep(self, source: Origin, snapshot: KeptSnapshot, sent: float | None) -> None:
        for grid_state in self.states.values():
            grid_state.add_late_snapshot(source, snapshot)
        self._take(source)
        self._snapshots[source] = _WaitingSnapshot(snapshot, sent)
        self._bytes += snapshot.size
        while self._bytes > WAITING_BYTES or len(self._snapshots) > WAITING_SNAPSHOTS:
            self._take(next(iter(self._snapshots)))

    def on_message(
        self, message: Message, published: float | None = None, ago: float = 0.0
    ) -> None:
        """Take a published message. It never raises.

        Args:
            message: An estimate, flags, a part of a leverage report, or a rejection.
            published: When it was published, in seconds since 1970. By default, now.
            ago: How many seconds ago it counts as having arrived.
        """
        try:
            self._on_message(message, published or time.time(), ago)
        except Exception:
            # A bug in the page must not reject a worker's snapshot, or stop a monitor.
            log.exception("the page could not take a result")

    def _on_message(self, message: Message, published: float, ago: float) -> None:
        now = self.clock() - ago
        if isinstance(message, RejectedMessage):
            self._take(message.source)
            states = self.states.values() if message.grid is None else self._states_of(message.grid)
            for grid_state in states:
                grid_state.add_rejection(message.reason, now, ago)
            return
        for grid_state in self._states_of(message.grid):
            if isinstance(message, ReportMessage):
                grid_state.add_report(message)
            elif frame := self._join(message, published, now):
                grid_state.add_frame(frame)

    def _states_of(self, grid: str) -> list[GridState]:
        """The grid's state, in a list that is empty if there is no room for another grid."""
        room = len(self.states) < self._most_grids and len(grid) <= LONGEST_NAME
        if grid not in self.states and room:
            self.states[grid] = self._new_state(grid)
        return [self.states[grid]] if grid in self.states else []

    def _new_state(self, grid: str) -> GridState:
        display, lag = partial(self._display, grid), partial(self._lag, grid)
        return GridState(grid, display, lag, self._history)

    def _join(
        self, message: EstimateMessage | FlagsMessage, published: float, now: float
    ) -> ResultFrame | None:
        key = message.grid, message.source, message.time, message.topology
        other = self._unpaired.pop(key, None)
        estimate, flags = (
            (message, other) if isinstance(message, EstimateMessage) else (other, message)
        )
        if not isinstance(estimate, EstimateMessage) or not isinstance(flags, FlagsMessage):
            self._unpaired[key] = message
            if len(self._unpaired) > WAITING_RESULTS:
                self._unpaired.popitem(last=False)
            return None
        try:
            when = read_time(estimate.time)
        except InputError:
            return None
        if (waiting := self._take(estimate.source)) is None:
            return ResultFrame(estimate, flags, when, now)
        latency = max(0.0, published - waiting.sent) if waiting.sent else None  # Clocks differ.
        if isinstance(snapshot := waiting.snapshot, RawSnapshot):
            snapshot = RawSnapshot(snapshot.payload, flags.overruled)
        return ResultFrame(estimate, flags, when, now, snapshot, latency)

    def _take(self, source: object) -> _WaitingSnapshot | None:
        waiting = self._snapshots.pop(source, None)
        self._bytes -= waiting.snapshot.size if waiting else 0
        return waiting
