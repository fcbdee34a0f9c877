"""Phasor rows turned to lie along and across each reading, where the two differ in accuracy."""

from functools import cached_property

import numpy as np

from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Complexes, Floats, Matrix, entries_of, with_entries


class PhasorAxes:
    """For one snapshot, the axes in which the errors of phasors with a `sigma_angle` are unrelated.

    A phasor's first row becomes its error along the reading, and the second its error across it.

    Args:
        meters: The meters.
        z: Their readings by row, in pu. NaN where there is none.
    Attributes:
        factors: By row, what its weight 1/sigma is to be multiplied by. It is at most 1: near zero
            a phasor's angle means little, and its error across is as large as its error along.
    """

    def __init__(self, meters: Meters, z: Floats) -> None:
        chosen = (meters.sigma_angle > 0) & ~np.isnan(z[meters.first_row])
        self._first = first = meters.first_row[chosen]
        phasor = z[first] + 1j * z[first + 1]
        self._turn = np.exp(-1j * np.angle(phasor))
        sigma, across = meters.sigma[chosen], abs(phasor) * meters.sigma_angle[chosen]
        self.factors = np.ones(len(z))
        self.factors[first + 1] = sigma / np.maximum(sigma, across)

    @cached_property
    def row_turns(self) -> Complexes:
        """By row, the factor that turns the phasor of which it is a part."""
        turns = np.ones(len(self.factors), complex)
        turns[self._first] = turns[self._first + 1] = self._turn
        return turns

    def turned(self, values: Floats) -> Floats:
        """Values by row, such as residuals, in these axes."""
        turned, first = values.copy(), self._first
        phasor = (values[first] + 1j * values[first + 1]) * self._turn
        turned[first], turned[first + 1] = phasor.real, phasor.imag
        return turned

    def turned_rows(self, jacobian: Matrix) -> Matrix:
        """A Jacobian in these axes. The two rows of each such phasor must have one pattern."""
        first, sizes = entries_of(jacobian, self._first)
        second, entries = first + sizes.repeat(sizes), jacobian.data.copy()
        slopes = (entries[first] + 1j * entries[second]) * self._turn.repeat(sizes)
        entries[first], entries[second] = slopes.real, slopes.imag
        return with_entries(jacobian, entries)
