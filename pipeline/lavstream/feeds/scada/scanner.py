"""The scan timer: emits a snapshot each scan, and at once when a breaker moves."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NoReturn, get_args

from lavgrid._service import listed
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.assembler import Assembler, UpdateOutcome

log = logging.getLogger(__name__)


class Scanner:
    """Emits an assembler's snapshots to a feed.

    Args:
        feed: Takes the snapshots and the metrics.
        assembler: Holds the points.
        clock: Gives the assembler's time in seconds.
        on_scan: Called before each snapshot.
    """

    def __init__(
        self,
        feed: Feed,
        assembler: Assembler,
        clock: Callable[[], float],
        on_scan: Callable[[], None] = lambda: None,
    ) -> None:
        self._feed, self._assembler, self._clock, self._on_scan = feed, assembler, clock, on_scan
        metrics = feed.metrics
        points = metrics.counter("points", "Reports of a point, by what came of them.", "outcome")
        self._points = {outcome: points.labels(outcome) for outcome in get_args(UpdateOutcome)}
        self._held = metrics.counter("held_scans", "Scans that gave no snapshot.")
        doubtful = metrics.gauge("doubtful_positions", "Breakers, taps and shunts not known.")
        doubtful.set_function(lambda: len(assembler.uncertain_positions()))
        self._wake = asyncio.Event()
        self._current = False
        self._scanned = False
        self._moves = 0
        self._logged: str | None = None

    def count(self, outcome: UpdateOutcome) -> None:
        self._points[outcome].inc()

    def up_to_date(self) -> None:
        """Mark the source as caught up. Call it after each batch of points."""
        if not self._current or self._moves != self._assembler.moves:
            self._wake.set()
        if not self._current:
            self._current, self._moves = True, self._assembler.moves

    def behind(self) -> None:
        """Suspend snapshots until `up_to_date`, because the assembler may lack updates."""
        self._current = False

    async def run(self, *sources: Coroutine[Any, Any, None]) -> None:
        """Scan while the sources run. Raises what one of them raises."""
        tasks = [asyncio.create_task(work) for work in (self._scan(), *sources)]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _scan(self) -> NoReturn:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._assembler.rules.scan_seconds):
                    await self._wake.wait()
            moved, self._moves = self._moves != self._assembler.moves, self._assembler.moves
            # The first points only start the clock, so that the first snapshot is a full one.
            due = moved or not self._wake.is_set()
            self._wake.clear()
            if due and self._current:
                self._emit(moved)

    def _emit(self, moved: bool) -> None:
        if not self._scanned and (unreported := self._assembler.unreported_points()):
            log.warning("no report yet from these points of the map: %s", listed(unreported))
        self._scanned = True
        self._on_scan()
        snapshot = self._assembler.snapshot(self._clock())
        uncertain, reason = self._assembler.uncertainty(), None
        if snapshot is None:
            reason = f"holding snapshots back: {uncertain}"
        elif not snapshot.values and not moved:
            age = self._assembler.rules.max_age_seconds
            reason = f"holding snapshots back: no meter has a reading from the last {age:g} s"
        else:
            self._feed.emit(snapshot)
        self._held.inc(reason is not None)
        self._feed.source_not_ready_reason = reason
        message = reason or (
            f"{uncertain}: going on with the last known, if any" if uncertain else None
        )
        if message != self._logged:
            log.log(
                logging.WARNING if message else logging.INFO, "%s", message or "all is known again"
            )
            self._logged = message
