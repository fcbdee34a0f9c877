"""Runs a worker: starts its parts, watches them, and drains on SIGTERM."""

import asyncio
import gc
import logging
import math
import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Timer
from typing import Any

from lavgrid import InputError
from lavstream.errors import RunError, cause_of
from lavstream.health import LiveHealth
from lavstream.messages import Message
from lavstream.monitor.api.routes import Page
from lavstream.monitor.history.archive import Archive
from lavstream.monitor.history.recorder import Recorder
from lavstream.monitor.state.overview import Overview
from lavstream.settings import Settings
from lavstream.web import web_server
from lavstream.worker.display_cache import DisplayCache
from lavstream.worker.loaded_grid import LoadedGrid, load_grid
from lavstream.worker.metrics import Metrics
from lavstream.worker.ports import Handler, RecordSource, ResultSink
from lavstream.worker.processor import SnapshotProcessor
from lavstream.worker.registry import ModelRegistry
from lavstream.worker.solver_pool import SolverPool

log = logging.getLogger(__name__)

WATCH_SECONDS = 0.1

STUCK_SECONDS = 90.0
"""A worker that is stuck for this long needs a restart. Several slow rebalances fit in it."""

CLOSE_SECONDS = 5.0
"""After the drain, the time that connections and threads get to close."""


NewSource = Callable[[Settings, Handler[Any], int], RecordSource]
"""Builds a source from the settings, its handler, and the most records to have in flight."""

NewSink = Callable[[Callable[[Message], None]], ResultSink]
"""Builds a sink that calls the given function with each message that it has delivered."""


def serve(
    settings: Settings,
    new_source: NewSource,
    new_sink: NewSink,
    loaded: list[LoadedGrid] | None = None,
) -> None:
    """Run a worker in this process until SIGTERM or SIGINT.

    Args:
        settings: The grids to serve, and how.
        new_source: Builds the source of snapshots. It is called inside the event loop.
        new_sink: Builds the sink for results, likewise.
        loaded: The settings' grids, if their files have been read already.
    Raises:
        InputError: A grid's files or the archive cannot be used.
        RunError: The HTTP port is taken, or a part of the worker failed.
    """
    early_hangup = Event()
    signal.signal(signal.SIGHUP, lambda *_: early_hangup.set())
    grids = loaded or [load_grid(name, grid) for name, grid in settings.grids.items()]
    gc.freeze()  # Otherwise each full collection walks all imports, and delays a snapshot.

    async def main() -> None:
        await _Worker(settings, grids, new_source, new_sink, recorder).run(early_hangup)

    archive = Archive(settings.archive, settings.archive_days, settings.archive_mb)
    with Recorder(archive) as recorder:
        asyncio.run(main())


class _Worker:
    def __init__(
        self,
        settings: Settings,
        grids: list[LoadedGrid],
        new_source: NewSource,
        new_sink: NewSink,
        recorder: Recorder,
    ) -> None:
        self._settings = settings
        self._stopping = asyncio.Event()
        self._stuck_since = math.inf
        self._metrics = metrics = Metrics(settings.grids)
        displays = DisplayCache(grids)
        overview = Overview(
            settings.grids, displays.latest.get, lambda _: self._source.lag(), history=recorder
        )
        self._page = Page(overview, self._not_ready_reason, recorder)
        self._sink = sink = new_sink(overview.on_message)
        self._registry = ModelRegistry(grids, sink, metrics)
        self._schedulers = self._registry.schedulers
        self._solvers = solvers = SolverPool(settings.threads, settings.time_limit)
        self._health = LiveHealth(overview.on_health, metrics.judged)
        processor = SnapshotProcessor(
            self._schedulers, solvers, sink, metrics, displays, overview, health=self._health
        )
        # While every thread solves, one more record is being delivered and one is ready to start.
        self._source: RecordSource = new_source(settings, processor, solvers.count + 2)

        metrics.lag.set_function(self._lag)
        metrics.ready.set_function(lambda: self._not_ready_reason() is None)

    def _not_ready_reason(self) -> str | None:
        """Why the worker is not ready."""
        if self._stopping.is_set():
            return "stopping"
        return (
            self._sink.not_ready_reason
            or self._solvers.not_ready_reason
            or self._source.not_ready_reason
            or self._source.stuck_reason
        )

    def _lag(self) -> float:
        """Never 0 unless the worker is ready: it may not see what waits."""
        return self._source.lag() or (math.nan if self._not_ready_reason() else 0)

    def _restart_reason(self) -> str | None:
        """Why a restart would help. It never would while the broker is absent or refuses."""
        stuck = self._solvers.not_ready_reason
        if not stuck and not self._sink.not_ready_reason:
            stuck = self._source.stuck_reason
        now = time.monotonic()
        self._stuck_since = min(self._stuck_since, now) if stuck else math.inf
        if now > self._stuck_since + STUCK_SECONDS:
            return f"stuck for over {STUCK_SECONDS:g} s: {stuck}"
        return self._sink.restart_reason

    async def run(self, early_hangup: Event) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stopping.set)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._registry.reload)
        if early_hangup.is_set():
            self._registry.reload()
        address, registry = self._settings.http_address, self._metrics.registry
        routes = self._page.routes()
        async with web_server(
            address, registry, self._not_ready_reason, routes, self._restart_reason
        ):
            tasks = [asyncio.create_task(self._registry.run(name)) for name in self._schedulers]
            tasks += map(asyncio.create_task, (self._consume(), self._health.run()))
            fault = await self._watch(tasks)
            if fault:
                log.error("stopping after a failure: %s", cause_of(fault))
            self._stopping.set()
            _exit_within(self._settings.drain_seconds + CLOSE_SECONDS, code=1 if fault else 0)
            await self._drain()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._sink.close()
        if isinstance(fault, InputError):
            raise fault
        if fault:
            raise RunError(f"the worker failed: {cause_of(fault)}")
        log.info("stopped")

    async def _consume(self) -> None:
        await self._sink.connect()
        if not self._stopping.is_set():
            await asyncio.gather(self._sink.watch(), self._source.start())

    async def _watch(self, tasks: list[asyncio.Task[None]]) -> BaseException | None:
        """Log each change of readiness, until a signal comes or a part fails."""
        logged = None
        while not self._stopping.is_set():
            faults = [self._source.fault, *(task.exception() for task in tasks if task.done())]
            if fault := next(filter(None, faults), None):
                return fault
            restart = self._restart_reason()
            state = f"restart this worker: {restart}" if restart else self._not_ready_reason()
            if (state := state or "ready") != logged:
                log.log(logging.ERROR if restart else logging.INFO, "%s", logged := state)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), WATCH_SECONDS)
        return None

    async def _drain(self) -> None:
        """Finish the snapshots in flight, commit and leave; then publish the reports due."""
        deadline = asyncio.get_running_loop().time() + self._settings.drain_seconds
        await self._source.drain(deadline)
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                for scheduler in self._schedulers.values():
                    await scheduler.idle.wait()
        due = sum(scheduler.due() for scheduler in self._schedulers.values())
        if due and self._settings.drain_seconds:
            log.warning("the drain ran out of time, with %d leverage reports still due", due)


def _exit_within(seconds: float, code: int) -> None:
    """Exit by force after this time: a running solve or a stuck client cannot be interrupted."""

    def give_up() -> None:
        log.warning("stopped without closing everything; what is not committed will be repeated")
        os._exit(code)

    timer = Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
