"""The normal equations of least squares at one state: what every back end gives, and scipy's."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.phasor_axes import PhasorAxes
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask
from lavgrid.numerics.gain import Gain

LANES = 8
"""So many right sides are solved for in one pass."""

MIXES_AT_ONCE = 32


class Mixes(NamedTuple):
    """Pairs of weighted sums of rows, as a CSR matrix with a row for each pair.

    The real parts of the amounts make a pair's first sum, and the imaginary parts its second.
    """

    starts: Indices
    rows: Indices
    amounts: Complexes


class NormalEquations(Protocol):
    """G = H' W^2 H on the free columns, factored. H is the Jacobian and W has the weights."""

    @property
    def smallest_pivot(self) -> float:
        """Of G scaled to a unit diagonal. A solve loses about as many digits as this has zeros."""

    @property
    def variances(self) -> Floats:
        """The diagonal of G^-1."""

    @property
    def pair_covariances(self) -> Floats:
        """G^-1 between each even column and the next, in a model that has two parts."""

    @property
    def row_variances(self) -> Floats:
        """The diagonal of H G^-1 H'."""

    def step(self, pulls: Floats) -> Floats:
        """G^-1 H' times a vector by row, or each column of a matrix."""

    def moves(self, step: Floats) -> Floats:
        """H times a vector by state, or each column of a matrix."""

    def spread(self, rows: Indices, pulls: Floats, wanted: Mask) -> Floats:
        """By row, the sum of the squares of H G^-1 H' P. It may be 0 where it is not wanted.

        P is zero but on `rows`, where `pulls` gives its LANES columns.
        """

    def covariances(self, mixes: Mixes, first: Indices, second: Indices) -> Floats:
        """U' H G^-1 H' V, of shape (2, 2), for each U among the `first` mixes and V beside it."""


Factorise = Callable[[MeasurementModel, Floats, Floats, Mask, PhasorAxes | None], NormalEquations]
"""Takes a model, a state, finite weights, the free columns and the axes of the phasors' rows."""


class PortableEquations(Gain):
    """`NormalEquations` in scipy and qdldl. Its arguments are those of `Factorise`."""

    def __init__(
        self,
        model: MeasurementModel,
        state: Floats,
        weights: Floats,
        free: Mask,
        axes: PhasorAxes | None,
    ) -> None:
        jacobian = axes.turned_rows(model.jacobian(state)) if axes else model.jacobian(state)
        super().__init__(jacobian, weights, free, pattern=model.gain_pattern)
        self._transposed = jacobian.T

    def step(self, pulls: Floats) -> Floats:
        gathered = self._transposed @ pulls
        if pulls.ndim == 1:
            return self.solve(gathered)
        steps = [self.solve(each) for each in np.ascontiguousarray(gathered.T)]
        return np.array(steps).reshape(gathered.shape[::-1]).T

    def moves(self, step: Floats) -> Floats:
        return np.asarray(self._matrix @ step)

    def spread(self, rows: Indices, pulls: Floats, wanted: Mask) -> Floats:
        return spread_by(self._response, len(wanted), rows, pulls)

    def covariances(self, mixes: Mixes, first: Indices, second: Indices) -> Floats:
        return covariances_by(self._response, self._matrix.shape[0], mixes, first, second)

    def _response(self, pulls: Floats) -> Floats:
        return self.moves(self.step(pulls))


def warm_up(equations: NormalEquations, rows: int) -> None:
    """Use each method once, so that whatever has to be compiled or loaded is."""
    first = np.zeros(1, int)
    equations.moves(equations.step(equations.row_variances))
    equations.spread(first, np.ones((1, LANES)), np.ones(rows, bool))
    equations.covariances(Mixes(np.arange(2), first, np.ones(1, complex)), first, first)


Response = Callable[[Floats], Floats]
"""H G^-1 H' times the columns of a matrix."""


def spread_by(response: Response, size: int, rows: Indices, pulls: Floats) -> Floats:
    """`NormalEquations.spread` from whole solves, on `size` rows."""
    pulls = pulls[:, pulls.any(axis=0)]
    whole = np.zeros((size, pulls.shape[1]))
    whole[rows] = pulls
    moves = response(whole) if whole.size else whole
    return np.asarray(np.einsum("ij,ij->i", moves, moves))


def covariances_by(
    response: Response, size: int, mixes: Mixes, first: Indices, second: Indices
) -> Floats:
    """`NormalEquations.covariances` from whole solves, on `size` rows."""
    shape = len(mixes.starts) - 1, size
    matrix = sparse.csr_array((mixes.amounts, mixes.rows, mixes.starts), shape)
    found, solved = np.zeros((len(first), 2), complex), np.unique(first)
    for start in range(0, len(solved), MIXES_AT_ONCE):
        group = solved[start : start + MIXES_AT_ONCE]
        pulls = np.ascontiguousarray(matrix[group].toarray().T).view(float)
        mixed, used = np.zeros((shape[0], pulls.shape[1]), complex), pulls.any(axis=0)
        if used.any():
            mixed[:, used] = matrix @ response(pulls[:, used])
        own = (group[0] <= first) & (first <= group[-1])
        found[own] = mixed.reshape(shape[0], -1, 2)[second[own], group.searchsorted(first[own])]
    return found.view(float).reshape(-1, 2, 2)
