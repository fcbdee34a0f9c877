"""All grids' boards, and the joining of a snapshot with its estimate and its flags."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from lavgrid.errors import InputError
from lavgrid.formats.snapshots.json_codec import read_time
from lavgrid.grid.switching import Switching
from lavstream.messages import (
    EstimateMessage,
    FlagsMessage,
    KafkaSource,
    Message,
    RejectedMessage,
    ReportMessage,
)
from lavstream.monitor.diagram.display_data import Site
from lavstream.monitor.state.board import Board
from lavstream.monitor.state.frames import Frame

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
class _Snapshot:
    payload: bytes
    sent: float | None
    switching: Switching | None


class Overview:
    """For the event loop. `site` gives a grid's files, and `lag` its snapshots that wait."""

    def __init__(
        self,
        grids: Iterable[str] = (),
        site: Callable[[str], Site | None] = lambda _: None,
        lag: Callable[[str], int] = lambda _: 0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._site, self._lag, self.clock = site, lag, clock
        self.boards = {grid: self._new_board(grid) for grid in grids}
        self._most_grids = len(self.boards) + MOST_UNKNOWN_GRIDS
        self._snapshots: OrderedDict[KafkaSource, _Snapshot] = OrderedDict()
        self._bytes = 0
        self._halves: OrderedDict[object, EstimateMessage | FlagsMessage] = OrderedDict()

    def expect(
        self,
        source: KafkaSource,
        payload: bytes,
        sent: float | None,
        switching: Switching | None = None,
    ) -> None:
        """Keep a snapshot until its results come. `sent` is its Kafka timestamp, in seconds."""
        for board in self.boards.values():
            board.add_late_snapshot(source, payload)
        self._take(source)
        self._snapshots[source] = _Snapshot(payload, sent, switching)
        self._bytes += len(payload)
        while self._bytes > WAITING_BYTES or len(self._snapshots) > WAITING_SNAPSHOTS:
            self._take(next(iter(self._snapshots)))

    def hear(self, message: Message, published: float | None = None, ago: float = 0.0) -> None:
        """Take a result that was `published` at this time of day, and came `ago` seconds ago."""
        try:
            self._hear(message, published or time.time(), ago)
        except Exception:
            # A fault of the page must not cost a worker its snapshot, or a monitor its life.
            log.exception("the page could not take a result")

    def _hear(self, message: Message, published: float, ago: float) -> None:
        now = self.clock() - ago
        if isinstance(message, RejectedMessage):
            self._take(message.source)
            boards = self.boards.values() if message.grid is None else self._boards(message.grid)
            for board in boards:
                board.add_rejection(message.reason, now, ago)
            return
        for board in self._boards(message.grid):
            if isinstance(message, ReportMessage):
                board.add_report(message)
            elif frame := self._join(message, published, now):
                board.add_frame(frame)

    def _boards(self, grid: str) -> list[Board]:
        """The grid's board, if there is room for it."""
        room = len(self.boards) < self._most_grids and len(grid) <= LONGEST_NAME
        if grid not in self.boards and room:
            self.boards[grid] = self._new_board(grid)
        return [self.boards[grid]] if grid in self.boards else []

    def _new_board(self, grid: str) -> Board:
        return Board(grid, partial(self._site, grid), partial(self._lag, grid))

    def _join(
        self, half: EstimateMessage | FlagsMessage, published: float, now: float
    ) -> Frame | None:
        key = half.grid, half.source, half.time, half.topology
        other = self._halves.pop(key, None)
        estimate, flags = (half, other) if isinstance(half, EstimateMessage) else (other, half)
        if not isinstance(estimate, EstimateMessage) or not isinstance(flags, FlagsMessage):
            self._halves[key] = half
            if len(self._halves) > WAITING_RESULTS:
                self._halves.popitem(last=False)
            return None
        try:
            when = read_time(estimate.time)
        except InputError:
            return None
        if (snapshot := self._take(estimate.source)) is None:
            return Frame(estimate, None, when, now, None, flags)
        latency = max(0.0, published - snapshot.sent) if snapshot.sent else None  # Clocks differ.
        return Frame(estimate, snapshot.payload, when, now, latency, flags, snapshot.switching)

    def _take(self, source: object) -> _Snapshot | None:
        snapshot = self._snapshots.pop(source, None) if isinstance(source, KafkaSource) else None
        self._bytes -= len(snapshot.payload) if snapshot else 0
        return snapshot
