"""Measurement residuals: each meter's reading, its estimated value, and their difference."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, wrap


@dataclass(frozen=True, eq=False)
class Residuals:
    """Readings, estimates and their differences, in the meters' order. NaN stands for unknown.

    Each array is computed when it is first read.
    """

    _meters: Meters = field(repr=False)
    _z: Floats = field(repr=False)
    _predicted: Floats = field(repr=False)
    """Like `_z`, by row and in per unit."""

    @cached_property
    def measured(self) -> Floats:
        """The readings in their own units, of shape (meters, 2): a value, and a phasor's angle."""
        return self._meters.in_own_units(self._z)

    @cached_property
    def estimated(self) -> Floats:
        """What the meters would read at the estimate, in the form of `measured`."""
        return self._meters.in_own_units(self._predicted)

    @cached_property
    def sigmas(self) -> Floats:
        """Reading less estimate over sigma. A phasor's is a distance, and so never negative."""
        meters, residual = self._meters, self._z - self._predicted
        signed = residual[meters.first_row]
        signed = np.where(meters.kind == "va", wrap(signed), signed) * meters.polarity
        size = np.where(meters.is_phasor, meters.sizes(residual), signed)
        return size / np.where(meters.sigma > 0, meters.sigma, np.nan)

    def __repr__(self) -> str:
        return f"<Residuals of {len(self._meters)} meters: measured, estimated, sigmas>"


def rows_of(residuals: Residuals) -> tuple[Floats, Floats]:
    """The readings and their estimates by row, in pu and radians, for the library's studies."""
    return residuals._z, residuals._predicted
