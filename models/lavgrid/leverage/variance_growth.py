"""The growth of the states' variances, and the loss of observability, as meters are removed."""

import numpy as np

from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats
from lavgrid.numerics.gain import Gain

LEAST_REDUNDANCY = 1e-9
"""A row whose hat value is this close to 1 is needed for observability."""


class VarianceGrowth:
    """The states' variances as meters are taken out one by one.

    Without row h the inverse gain grows by g g'/(1 - h g), with g = G^-1 h'. Those terms are kept,
    so the gain is factored only once.
    """

    def __init__(self, jacobian: WeightedJacobian, gain: Gain, limit: Floats) -> None:
        """Variances may grow up to `limit`."""
        self._jacobian, self._gain = jacobian, gain
        self._room = limit - gain.variances
        self._terms = np.empty((16, jacobian.matrix.shape[1]))
        self._count = 0

    def remove(self, meter: int) -> bool:
        """Take a meter out if the grid stays observable and variances in bounds, and say so."""
        matrix, count, room = self._jacobian.matrix, self._count, self._room
        if count + 2 > len(self._terms):
            self._terms = np.vstack([self._terms, np.empty_like(self._terms)])
        for row in self._jacobian.rows_of(np.array([meter])):
            entries = slice(*matrix.indptr[row : row + 2])
            columns, h = matrix.indices[entries], matrix.data[entries]
            dense = np.zeros(matrix.shape[1])
            dense[columns] = h
            terms = self._terms[:count]
            g = self._gain.solve(dense) + (terms[:, columns] @ h) @ terms
            slack = 1 - h @ g[columns]
            if slack <= LEAST_REDUNDANCY:
                return False
            self._terms[count] = g / np.sqrt(slack)
            count, room = count + 1, room - g * g / slack
        if allowed := bool((room >= 0).all()):
            self._count, self._room = count, room
        return allowed
