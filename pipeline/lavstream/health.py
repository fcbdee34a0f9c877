"""Follows each grid's lasting faults while estimates come, for a worker or a monitor."""

import asyncio
import logging
import math
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from threading import Thread

from lavgrid import Meters, Result
from lavgrid._service import ModelName, ZeroInjectionRule
from lavgrid.health import Health, HealthReport

log = logging.getLogger(__name__)

WINDOW_SECONDS = 24 * 3600.0
"""By the snapshots' own times."""

FIRST_FRAMES = 10
"""In fewer, a passing error cannot be told from one that lasts."""

LEAST_REST_SECONDS = 5.0
REST_FACTOR = 50.0
"""The rest after a report, over the processor time that it took: 2% of a core for each grid."""

MOST_METERS = 20_000
"""With twice as many, and 1% of them bad, a report takes minutes and over 2 GB."""

FAILURE_SECONDS = 2.0
"""What a report that failed counts as having taken."""

QUIET_SECONDS = 1.0
QUIET_GAPS = 5.0
"""A stream has stopped after this long, and this many usual gaps. Its last report does not wait."""

POLL_SECONDS = 0.25

MOST_METERS_IN_A_THREAD = 1000
"""A larger grid's report takes seconds, for much of which a thread would hold the GIL and delay
the estimates. It is made in a child process."""


@dataclass(eq=False)
class _Tracked:
    meters: Meters
    health: Health
    frames: int = 0
    reported: int = 0
    """How many of the frames the last report covered."""
    arrived: float = -math.inf
    gap: float = 0.0
    rested: float = 0.0
    """When the next report may start, on the monotonic clock."""

    def is_due(self, now: float) -> bool:
        if self.frames == self.reported or self.frames < FIRST_FRAMES:
            return False
        return now >= self.rested or now - self.arrived > QUIET_SECONDS + QUIET_GAPS * self.gap


class LiveHealth:
    """Sums each grid's estimates, and reports on them now and then. Use it on the event loop.

    Args:
        *listeners: Each is called on the event loop with a grid's name and each new report.
    """

    def __init__(self, *listeners: Callable[[str, HealthReport], None]) -> None:
        self._listeners = listeners
        self._grids: dict[str, _Tracked] = {}
        self._too_large: set[str] = set()

    def add(
        self,
        result: Result,
        meters: Meters,
        model: ModelName = "auto",
        zero_injection: ZeroInjectionRule = "off",
    ) -> None:
        """Add an estimate. It never raises. The other arguments are as for `next_frame`."""
        try:
            if self.follows(result.grid, meters):
                self.next_frame(result.grid, meters, model, zero_injection).add(result)
        except Exception:
            log.exception("grid %s: an estimate could not be added to its health", result.grid)

    def follows(self, grid: str, meters: Meters) -> bool:
        """Whether a grid is small enough to be followed. If not, the log says so once."""
        if len(meters) > MOST_METERS and grid not in self._too_large:
            self._too_large.add(grid)
            self._grids.pop(grid, None)
            text = "grid %s has over %d meters, so lasting faults are not followed live: %s"
            log.warning(text, grid, MOST_METERS, "run lavstream health on stored snapshots")
        return len(meters) <= MOST_METERS

    def next_frame(
        self,
        grid: str,
        meters: Meters,
        model: ModelName = "auto",
        zero_injection: ZeroInjectionRule = "off",
    ) -> Health:
        """Count a frame, and give the sums to which the caller adds it.

        Args:
            grid: The grid's name.
            meters: Its meters. Another object than the last, as after a reload, starts afresh.
            model: Its estimator's measurement model.
            zero_injection: Its estimator's rule for zero injections.
        """
        tracked, now = self._grids.get(grid), time.monotonic()
        if tracked is None or tracked.meters is not meters:
            health = Health(
                meters, model=model, zero_injection=zero_injection, window=WINDOW_SECONDS
            )
            self._grids[grid] = tracked = _Tracked(meters, health, arrived=now)
        tracked.gap = max(now - tracked.arrived, 0.9 * tracked.gap)
        tracked.frames, tracked.arrived = tracked.frames + 1, now
        return tracked.health

    async def run(self) -> None:
        """Make the reports that are due, one at a time and off the loop, until cancelled."""
        while True:
            for grid, tracked in list(self._grids.items()):
                if tracked.is_due(time.monotonic()):
                    await self._report(grid, tracked)
            await asyncio.sleep(POLL_SECONDS)

    async def _report(self, grid: str, tracked: _Tracked) -> None:
        tracked.reported, done = tracked.frames, Future[tuple[HealthReport | None, float]]()

        small = len(tracked.meters) <= MOST_METERS_IN_A_THREAD

        def work() -> None:
            try:
                done.set_result((_in_this_thread if small else _in_a_process)(tracked.health))
            except Exception:
                log.exception("grid %s: its health could not be judged", grid)
                done.set_result((None, FAILURE_SECONDS))

        done.set_running_or_notify_cancel()
        # Not in an executor, for whose threads a stopping process would wait.
        Thread(target=work, name="health", daemon=True).start()
        report, seconds = await asyncio.wrap_future(done)
        tracked.rested = time.monotonic() + max(LEAST_REST_SECONDS, REST_FACTOR * seconds)
        if report is not None and self._grids[grid] is tracked:
            for listener in self._listeners:
                listener(grid, report)


def _in_this_thread(health: Health) -> tuple[HealthReport, float]:
    """The report, and the processor time that the thread has used."""
    return health.report(), time.thread_time()


def _in_a_process(health: Health) -> tuple[HealthReport, float]:
    # -P keeps the working folder off the import path, and a process group keeps Ctrl-C off. In a
    # session of its own, Linux would give it an equal share of the cores however nice it was.
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__, str(os.getpid())],
        input=pickle.dumps(health),
        capture_output=True,
        process_group=0,
        check=False,
    )
    if child.returncode:
        words = child.stderr.decode(errors="replace")[-2000:]
        raise RuntimeError(f"its process ended with {child.returncode}: {words}")
    answer: tuple[HealthReport, float] = pickle.loads(child.stdout)
    return answer


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(POLL_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    os.nice(19)
    Thread(target=_end_with, args=(int(sys.argv[1]),), daemon=True).start()
    pickle.dump(_in_this_thread(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
