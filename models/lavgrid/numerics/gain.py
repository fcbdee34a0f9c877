"""The gain matrix of least squares, and the variances that follow from it."""

from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse

from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, entry_rows, pairs_within
from lavgrid.numerics.selected_inverse import SelectedInverse

RIDGE = 1e-15
"""Added to the unit diagonal, so that a singular gain still factors: a few ulps."""

LOST_PIVOT = 1e-15
"""A pivot below this share of its diagonal entry is round-off, and counts as failed."""

EXACT_WEIGHT = 30.0
"""Where weights must be finite, an exact constraint weighs this many times the best meter."""


def cap_exact_weights(weights: Floats) -> Floats:
    """Replace the infinite weight of each exact constraint by 30 times the largest finite one."""
    if not (exact := np.isinf(weights)).any():
        return weights
    return np.where(exact, EXACT_WEIGHT * (weights[~exact].max(initial=0.0) or 1.0), weights)


def without_exact_weights(weights: Floats) -> Floats:
    """Replace the infinite weight of each exact constraint by 0, which leaves the readings'."""
    return np.where(exact, 0.0, weights) if (exact := np.isinf(weights)).any() else weights


class GainPattern:
    """Where the product of each two entries in a row of H goes in the upper triangle of H'H.

    Gains that share one also share the symbolic work of inverting them.

    Args:
        pattern: That of H.
        paired: Whether to give each even column an entry with the next, even if no row has both.
    """

    def __init__(self, pattern: Matrix, paired: bool = False) -> None:
        self.pattern = pattern
        size, columns = pattern.shape[1], pattern.indices.astype(np.int64)
        self.entry_row = entry_rows(pattern)
        self.first, self.second = pairs_within(pattern.indptr)
        ends = columns[self.first], columns[self.second]
        keys = np.maximum(*ends) * size + np.minimum(*ends)
        diagonal = np.arange(size) * (size + 1)
        beside = diagonal[1::2] - 1 if paired else diagonal[:0]
        entries, place = np.unique(np.r_[keys, diagonal, beside], return_inverse=True)
        self.target, self.diagonal, self.beside = np.split(place, [len(keys), len(keys) + size])
        self.column, self.row = np.divmod(entries, size)
        starts = np.searchsorted(self.column, np.arange(size + 1))
        self._layout = self.row.astype(np.int32), starts.astype(np.int32)

    def upper_triangle(self, entries: Floats) -> "sparse.csc_matrix[np.float64]":
        """The matrix that holds these entries, in the order of `row` and `column`."""
        return sparse.csc_matrix((entries, *self._layout), shape=(len(self.diagonal),) * 2)

    @cached_property
    def pair_row(self) -> Indices:
        """The row of H that each pair lies in."""
        return self.entry_row[self.first]

    @cached_property
    def inversion(self) -> tuple[SelectedInverse, Indices]:
        """The recurrence for the factors' pattern, and where it puts each entry of the gain."""
        identity = self.upper_triangle((self.row == self.column).astype(float))
        lower, _, order = qdldl.Solver(identity, upper=True).factors()
        inverse, place = SelectedInverse(lower.indptr, lower.indices), np.argsort(order)
        return inverse, inverse.places(place[self.row], place[self.column])


class Gain:
    """G = (W H)'(W H) on the free columns, factored. All other columns are held at zero.

    Args:
        matrix: H.
        weights: The diagonal of W. Infinite weights are capped.
        free: The columns that are solved for.
        ridge: Added to the diagonal, once G is scaled to a diagonal of ones.
        pattern: That of `matrix`, where many gains have the same one.
    """

    def __init__(
        self,
        matrix: Matrix,
        weights: Floats,
        free: Mask,
        ridge: float = RIDGE,
        pattern: GainPattern | None = None,
    ) -> None:
        self._matrix, self._pattern = matrix, pattern
        self.free, self.ridge = free, ridge
        entries = matrix.data * np.repeat(cap_exact_weights(weights), np.diff(matrix.indptr))
        norms = np.sqrt(np.bincount(matrix.indices, entries**2, len(free)))
        self._scale = free / np.where(norms > 0, norms, RIDGE)
        entries *= self._scale[matrix.indices]
        diagonal = np.where(free & (norms > 0), ridge, 1.0)
        if pattern is None:
            scaled = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
            self._solver = qdldl.Solver(
                sparse.csc_matrix(scaled.T @ scaled + sparse.diags_array(diagonal))
            )
        else:
            products = entries.take(pattern.first) * entries.take(pattern.second)
            gain = np.bincount(pattern.target, products, len(pattern.row)).astype(float, copy=False)
            gain[pattern.diagonal] += diagonal
            self._solver = qdldl.Solver(pattern.upper_triangle(gain), upper=True)

    def solve(self, right_side: Floats) -> Floats:
        """G^-1 times a vector."""
        solution: Floats = self._scale * self._solver.solve(self._scale * right_side)
        return solution

    @cached_property
    def smallest_pivot(self) -> float:
        """Of G scaled to a unit diagonal. A solve loses about as many digits as this has zeros."""
        return float(self._factors[1].min(initial=1.0))

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of G^-1: the variance of each state."""
        if self._pattern is not None:
            return abs(self._inverse[self._pattern.diagonal])
        lower, pivots, order = self._factors
        inverse = SelectedInverse(lower.indptr, lower.indices).values(lower.data, pivots)
        variances = np.empty(len(order))
        variances[order] = abs(inverse[-len(order) :])
        return variances * self._scale**2

    @property
    def pair_covariances(self) -> Floats:
        """G^-1 between each even column and the next. It needs a `pattern` that is paired."""
        assert self._pattern is not None
        return self._inverse[self._pattern.beside]

    @cached_property
    def row_variances(self) -> Floats:
        """The diagonal of H G^-1 H': the variance of each row's estimate. It needs a `pattern`."""
        pattern, entries = self._pattern, self._matrix.data
        assert pattern is not None
        doubled = 2 * self._inverse
        doubled[pattern.diagonal] /= 2
        terms = entries.take(pattern.first) * entries.take(pattern.second)
        terms *= doubled.take(pattern.target)
        return np.fabs(np.bincount(pattern.pair_row, terms, self._matrix.shape[0]))

    @cached_property
    def _factors(self) -> tuple["sparse.csc_matrix[np.float64]", Floats, Indices]:
        lower, pivots, order = self._solver.factors()
        return lower, pivots, order

    @cached_property
    def _inverse(self) -> Floats:
        """G^-1 at the entries of the pattern."""
        pattern, (lower, pivots, _) = self._pattern, self._factors
        assert pattern is not None
        inverse, places = pattern.inversion
        scales = self._scale[pattern.row] * self._scale[pattern.column]
        return inverse.values(lower.data, pivots).take(places) * scales
