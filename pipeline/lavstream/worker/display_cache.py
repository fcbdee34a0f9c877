"""Each grid's limits and coordinates, kept in step with its model."""

import logging
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from lavgrid import Estimator, InputError
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.worker.loaded_grid import LoadedGrid

log = logging.getLogger(__name__)


class DisplayCache:
    """Raises InputError if a coordinates file cannot be used at the start."""

    def __init__(self, grids: Iterable[LoadedGrid] = ()) -> None:
        self._of_model: WeakKeyDictionary[Estimator, DisplayData] = WeakKeyDictionary()
        self.latest = {grid.name: self._read(grid, grid.settings.coordinates) for grid in grids}

    def of(self, grid: LoadedGrid) -> DisplayData:
        """For a thread, since the first call after a reload reads files."""
        if (display := self._of_model.get(grid.estimator)) is None:
            try:
                display = self._read(grid, grid.settings.coordinates)
            except InputError as error:
                log.error("grid %s: drawn without coordinates: %s", grid.name, error.faults[0])
                display = self._read(grid, "")
            self.latest[grid.name] = display
        return display

    def _read(self, grid: LoadedGrid, coordinates: str) -> DisplayData:
        display = DisplayData.read(grid.estimator.meters, coordinates)
        self._of_model[grid.estimator] = display
        return display
