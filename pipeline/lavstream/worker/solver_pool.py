"""A thread pool with a time limit, in which snapshots are estimated off the event loop."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from lavgrid._service import limit_solves

T = TypeVar("T")

MOST_BY_DEFAULT = 4
"""Part of each snapshot's work holds the GIL. Beyond this, more workers help more than threads."""


GRACE_SECONDS = 1.0
"""The solver gives up this long after the time limit, so that the snapshot is rejected first."""


class TimeLimitExceeded(Exception):
    """A job is past its time limit."""


class SolverPool:
    """Runs jobs in threads, and stops waiting for one that takes too long.

    Args:
        count: The number of threads. 0 means one for each core, up to MOST_BY_DEFAULT.
        time_limit: Seconds that a job may run.
    """

    def __init__(self, count: int, time_limit: float) -> None:
        self.count = count or min(_cores(), MOST_BY_DEFAULT)
        self._time_limit = time_limit
        self._pool = ThreadPoolExecutor(
            self.count, "estimate", limit_solves, (time_limit + GRACE_SECONDS,)
        )
        self._free = asyncio.Semaphore(self.count)
        self._overdue: set[asyncio.Future[object]] = set()

    @property
    def not_ready_reason(self) -> str | None:
        return "every solve is past its time limit" if len(self._overdue) == self.count else None

    async def run(self, job: Callable[[], T]) -> T:
        """Run a job once a thread is free, and return its result.

        Raises:
            TimeLimitExceeded: It is still running. A thread cannot be stopped, so it stays in use
                until the job ends.
        """
        await self._free.acquire()  # Waiting for a thread does not count against the limit.
        running = asyncio.get_running_loop().run_in_executor(self._pool, job)
        running.add_done_callback(self._ended)
        await asyncio.wait([running], timeout=self._time_limit)
        if not running.done():
            self._overdue.add(running)  # type: ignore[arg-type]
            raise TimeLimitExceeded(f"no estimate within the time limit of {self._time_limit:g} s")
        return running.result()

    def _ended(self, running: "asyncio.Future[T]") -> None:
        self._overdue.discard(running)
        self._free.release()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
