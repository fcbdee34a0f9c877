"""Holds each grid's current model, and replaces it on SIGHUP if its files have changed."""

import asyncio
import logging
from collections.abc import Iterable

from lavgrid import InputError
from lavstream.errors import cause_of
from lavstream.worker.analysis.scheduler import AnalysisScheduler
from lavstream.worker.loaded_grid import LoadedGrid, load_grid
from lavstream.worker.metrics import Metrics
from lavstream.worker.ports import ResultSink

log = logging.getLogger(__name__)


class ModelRegistry:
    """Each grid's `AnalysisScheduler`. A new model shares nothing with the one before.

    Args:
        grids: The grids as first loaded.
        sink: Where leverage reports go.
        metrics: Counts reloads and analyses.
    """

    def __init__(self, grids: Iterable[LoadedGrid], sink: ResultSink, metrics: Metrics) -> None:
        self._sink, self._metrics = sink, metrics
        self.schedulers: dict[str, AnalysisScheduler] = {}
        for grid in grids:
            self._install(grid)
        self._asked = {name: asyncio.Event() for name in self.schedulers}

    def reload(self) -> None:
        """Ask for every grid's files to be read again. `run` does the reading."""
        for asked in self._asked.values():
            asked.set()

    async def run(self, name: str) -> None:
        """Run the analyses of the grid with this name, and its reloads, until cancelled."""
        while True:
            scheduler = self.schedulers[name]
            running = asyncio.create_task(scheduler.run())
            next_model = asyncio.create_task(self._next_model(scheduler.grid))
            try:
                await asyncio.wait([running, next_model], return_when=asyncio.FIRST_COMPLETED)
                if running.done():
                    running.result()  # It only ends by a fault.
                self._install(next_model.result())
                scheduler.idle.set()  # A drain may be waiting for reports that will not come.
            finally:
                running.cancel()
                next_model.cancel()
                await asyncio.wait([running, next_model])
            log.info("grid %s: the new model is in force", name)
            self._metrics.reloaded(name, "loaded")

    def _install(self, grid: LoadedGrid) -> None:
        self.schedulers[grid.name] = scheduler = AnalysisScheduler(grid, self._sink, self._metrics)
        self._metrics.analyses_due.labels(grid.name).set_function(scheduler.due)
        self._metrics.outages_due.labels(grid.name).set_function(scheduler.outages_due)

    async def _next_model(self, old: LoadedGrid) -> LoadedGrid:
        """Read the files whenever asked, until they hold another model that can be used."""
        name = old.name
        while True:
            await self._asked[name].wait()
            self._asked[name].clear()
            try:
                new = await asyncio.to_thread(load_grid, name, old.settings)
            except Exception as error:
                # Whatever the files do to their reader, the model in force is still good.
                for fault in error.faults if isinstance(error, InputError) else [cause_of(error)]:
                    log.error("grid %s: %s", name, fault)
                log.error("grid %s: the files are refused, and the old model keeps running", name)
                self._metrics.reloaded(name, "refused")
                continue
            if new.digest != old.digest:
                return new
            log.info("grid %s: the files hold the model that is in force", name)
            self._metrics.reloaded(name, "unchanged")
