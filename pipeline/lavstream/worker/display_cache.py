"""Each grid's display data for the page, read again when its model is reloaded."""

import logging
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from lavgrid import Estimator, InputError
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.worker.loaded_grid import LoadedGrid

log = logging.getLogger(__name__)


class DisplayCache:
    """The `DisplayData` of each loaded model. `latest` has the newest, by the grid's name.

    Args:
        grids: The grids at the start.
    Raises:
        InputError: One of their coordinates files cannot be used.
    """

    def __init__(self, grids: Iterable[LoadedGrid] = ()) -> None:
        self._of_model: WeakKeyDictionary[Estimator, DisplayData] = WeakKeyDictionary()
        self.latest = {grid.name: self._read(grid, grid.settings.coordinates) for grid in grids}

    def of(self, grid: LoadedGrid) -> DisplayData:
        """A grid's display data. The first call after a reload reads a file: use a thread."""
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
