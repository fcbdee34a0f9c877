"""The gain matrix of least squares, and the variances that follow from it."""

from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse

from lavgrid.numerics.arrays import Floats, Mask, Matrix, scale_rows

RIDGE = 1e-15
"""Added to the unit diagonal, so that a singular gain still factors: a few ulps."""

EXACT_WEIGHT = 30.0
"""Where weights must be finite, an exact constraint weighs this many of the best meter."""


def cap_exact_weights(weights: Floats) -> Floats:
    exact = np.isinf(weights)
    return np.where(exact, EXACT_WEIGHT * (weights[~exact].max(initial=0.0) or 1.0), weights)


class Gain:
    """G = (W H)'(W H) on the free columns, factored. All other columns are held at zero."""

    def __init__(self, matrix: Matrix, weights: Floats, free: Mask, ridge: float = RIDGE) -> None:
        weighted = scale_rows(matrix, cap_exact_weights(weights))
        norms = np.sqrt(np.bincount(weighted.indices, weighted.data**2, len(free)))
        self._scale = free / np.where(norms > 0, norms, RIDGE)
        weighted.data *= self._scale[weighted.indices]
        diagonal = sparse.diags_array(np.where(free & (norms > 0), ridge, 1.0))
        self._factors = qdldl.Solver(sparse.csc_matrix(weighted.T @ weighted + diagonal))

    def solve(self, right_side: Floats) -> Floats:
        solution: Floats = self._scale * self._factors.solve(self._scale * right_side)
        return solution

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of G's inverse, by Takahashi's recurrence, in time like the factoring's.

        With G = L D L' and s the rows below the diagonal in column k of L, the inverse Z has
        Z[s,k] = -Z[s,s] L[s,k] and Z[k,k] = 1/D[k] - L[s,k]'Z[s,k]. Z[s,s] always lies within
        the block of k's parent s[0], so each block is kept only until its last child is done.
        """
        lower, pivots, order = self._factors.factors()
        starts, below, entries = lower.indptr.tolist(), lower.indices, lower.data
        children = np.bincount(
            below[lower.indptr[:-1][np.diff(lower.indptr) > 0]], None, len(order)
        )
        diagonal = 1 / pivots
        blocks: dict[int, Floats] = {}
        for k in reversed(range(len(order))):
            s, column = below[starts[k] : starts[k + 1]], entries[starts[k] : starts[k + 1]]
            block = np.empty((len(s) + 1, len(s) + 1))
            if len(s):
                parent = int(s[0])
                place = below[starts[parent] : starts[parent + 1]].searchsorted(s, "right")
                block[1:, 1:] = inner = blocks[parent].take(place, 0).take(place, 1)
                block[0, 1:] = block[1:, 0] = side = -inner.dot(column)
                diagonal[k] -= column.dot(side)
                children[parent] -= 1
                if not children[parent]:
                    del blocks[parent]
            if children[k]:
                block[0, 0] = diagonal[k]
                blocks[k] = block
        variances = np.empty(len(order))
        variances[order] = abs(diagonal)
        return variances * self._scale**2
