"""The model in force for each grid, and its replacement when the files have changed."""

import asyncio
import logging
from collections.abc import Iterable

from lavgrid import InputError
from lavstream.worker.analysis.scheduler import Analyses
from lavstream.worker.loaded_grid import Grid, load_grid
from lavstream.worker.metrics import Metrics
from lavstream.worker.transport.kafka_sink import Outbox

log = logging.getLogger(__name__)


class Models:
    """A model has its own estimator, backlog and analysis process: the next shares none."""

    def __init__(self, grids: Iterable[Grid], outbox: Outbox, metrics: Metrics) -> None:
        self._outbox, self._metrics = outbox, metrics
        self.in_force: dict[str, Analyses] = {}
        for grid in grids:
            self._install(grid)
        self._asked = {name: asyncio.Event() for name in self.in_force}

    def reload(self) -> None:
        for asked in self._asked.values():
            asked.set()

    async def run(self, name: str) -> None:
        """Run the analyses of a grid's model in force, until cancelled."""
        while True:
            analyses = self.in_force[name]
            running = asyncio.create_task(analyses.run())
            successor = asyncio.create_task(self._successor(analyses.grid))
            try:
                await asyncio.wait([running, successor], return_when=asyncio.FIRST_COMPLETED)
                if running.done():
                    running.result()  # It only ends by a fault.
                self._install(successor.result())
                analyses.idle.set()  # A drain may be waiting for reports that will not come.
            finally:
                running.cancel()
                successor.cancel()
                await asyncio.wait([running, successor])
            log.info("grid %s: the new model is in force", name)
            self._metrics.reloaded(name, "loaded")

    def _install(self, grid: Grid) -> None:
        self.in_force[grid.name] = analyses = Analyses(grid, self._outbox, self._metrics)
        self._metrics.analyses_due.labels(grid.name).set_function(analyses.due)
        self._metrics.outages_due.labels(grid.name).set_function(analyses.outages_due)

    async def _successor(self, old: Grid) -> Grid:
        """Read the files whenever asked, until they hold another model that can be used."""
        name = old.name
        while True:
            await self._asked[name].wait()
            self._asked[name].clear()
            try:
                new = await asyncio.to_thread(load_grid, name, old.settings)
            except Exception as error:
                # Whatever the files do to their reader, the model in force is still good.
                for fault in error.faults if isinstance(error, InputError) else [repr(error)]:
                    log.error("grid %s: %s", name, fault)
                log.error("grid %s: the files are refused, and the old model keeps running", name)
                self._metrics.reloaded(name, "refused")
                continue
            if new.digest != old.digest:
                return new
            log.info("grid %s: the files hold the model that is in force", name)
            self._metrics.reloaded(name, "unchanged")
