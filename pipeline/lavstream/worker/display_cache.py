"""Each grid's limits and coordinates, kept in step with its model."""

import logging
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from lavgrid import Estimator, InputError
from lavstream.monitor.diagram.display_data import Site
from lavstream.worker.loaded_grid import Grid

log = logging.getLogger(__name__)


class Sites:
    """Raises InputError if a coordinates file cannot be used at the start."""

    def __init__(self, grids: Iterable[Grid] = ()) -> None:
        self._of_model: WeakKeyDictionary[Estimator, Site] = WeakKeyDictionary()
        self.latest = {grid.name: self._read(grid, grid.settings.coordinates) for grid in grids}

    def of(self, grid: Grid) -> Site:
        """For a thread, since the first call after a reload reads files."""
        if (site := self._of_model.get(grid.estimator)) is None:
            try:
                site = self._read(grid, grid.settings.coordinates)
            except InputError as error:
                log.error("grid %s: drawn without coordinates: %s", grid.name, error.faults[0])
                site = self._read(grid, "")
            self.latest[grid.name] = site
        return site

    def _read(self, grid: Grid, coordinates: str) -> Site:
        site = Site.read(grid.estimator.meters, grid.settings.network, coordinates)
        self._of_model[grid.estimator] = site
        return site
