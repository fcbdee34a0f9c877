"""Upper and lower bounds on margins, from certificates stacked into sparse matrices."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, entries_of, entry_rows

Hashes = NDArray[np.uint64]

NEGLIGIBLE_MOVE = 1e-10
"""A move below this share of a direction's largest move is round-off."""

HIGHEST_EDGE = 3.0
"""No margin is compared with a threshold above this, so higher upper bounds are skipped."""

STACKED = 40
"""How many earlier results `Supports._loads` keeps."""


class Directions:
    """Directions v in state space. Each gives an upper bound for every meter that it moves."""

    def __init__(self, jacobian: WeightedJacobian, vectors: Matrix) -> None:
        self.vectors = vectors
        self.used = np.zeros(vectors.shape[0], bool)
        moves = abs(vectors @ jacobian.by_column)
        mover, largest = entry_rows(moves), np.zeros(len(self.used))
        np.maximum.at(largest, mover, moves.data)
        sizes = np.where(moves.data > NEGLIGIBLE_MOVE * largest[mover], moves.data, 0.0)
        by_meter = sizes, jacobian.row_meter[moves.indices], moves.indptr
        self.moves = sparse.csr_array(by_meter, shape=(len(largest), len(jacobian)))
        self.moves.eliminate_zeros()
        self.moves.sum_duplicates()
        self._mover, self._exact = entry_rows(self.moves), jacobian.exact

    def tighten(self, upper: Floats, weights: Floats) -> None:
        """Lower each meter's bound to what these directions prove."""
        meter = self.moves.indices
        own, total = self.moves.data * weights[meter], self._totals(weights)[self._mover]
        useful = np.flatnonzero((1 + HIGHEST_EDGE) * own > total)
        bound, meter = total[useful] / own[useful] - 1, meter[useful]
        np.minimum.at(upper, meter, bound)
        self.used[self._mover[useful[bound <= upper[meter]]]] = True

    def bounds_on(self, meter: int, weights: Floats) -> tuple[Indices, Floats]:
        """The directions that move a meter, and the bound that each gives it."""
        entries = np.flatnonzero(self.moves.indices == meter)
        movers, own = self._mover[entries], self.moves.data[entries] * weights[meter]
        return movers, self._totals(weights)[movers] / own - 1

    def _totals(self, weights: Floats) -> Floats:
        totals: Floats = np.asarray(self.moves @ weights)
        if self._exact.any():
            totals[self.moves @ (self._exact & (weights > 0)) > 0] = np.inf
        return totals


class Supports:
    """Combinations y of other rows that add up to a target, whose margin is then >= 1/max|y|.

    Each carries a signature, the sum of its rows' hashes, and holds in any H with those same rows.
    `original` gives the signatures of supports that were found in an earlier H.
    """

    def __init__(
        self,
        jacobian: WeightedJacobian,
        multiples: Matrix,
        target: Indices,
        original: Hashes | None = None,
    ) -> None:
        signature = jacobian.meter_hashes[jacobian.row_meter[target]]
        if len(target):
            signature += np.add.reduceat(jacobian.hashes[multiples.indices], multiples.indptr[:-1])
        self.multiples, self.target = multiples, target
        self.signature = signature if original is None else original
        self.holds: Mask = self.signature == signature
        self.used = np.zeros(len(target), bool)
        self._by_row = sparse.csr_array(abs(multiples).T)
        self._loaded: list[tuple[Floats, Floats]] = []

    def lower_bounds(self, inverse_capacity: Floats) -> Floats:
        """The lower bound that each support gives, or 0 if it no longer holds."""
        with np.errstate(divide="ignore", invalid="ignore"):
            bound = inverse_capacity[self.target] / self._loads(inverse_capacity)
        return np.where(self.holds & (bound > 0), bound, 0.0)

    def _loads(self, inverse_capacity: Floats) -> Floats:
        """Each support's largest |y| over capacity.

        Planning mostly lowers a few weights at a time, which can only raise loads. So results
        for successively lower weights are kept on a stack, and only the rows whose weight has
        fallen since the top one are read.
        """
        while self._loaded and (inverse_capacity < self._loaded[-1][0]).any():
            self._loaded.pop()
        before, loads = self._loaded[-1] if self._loaded else (0.0, np.zeros(len(self.target)))
        if len(fallen := np.flatnonzero(inverse_capacity > before)):
            stored, sizes = entries_of(self._by_row, fallen)
            load = self._by_row.data[stored] * inverse_capacity[fallen].repeat(sizes)
            np.maximum.at(loads := loads.copy(), self._by_row.indices[stored], load)
            self._loaded[STACKED:] = [(inverse_capacity, loads)]
        return loads

    def tighten(self, lower: Floats, inverse_capacity: Floats) -> None:
        """Raise each target's bound to what these supports prove."""
        bound = self.lower_bounds(inverse_capacity)
        np.maximum.at(lower, self.target, bound)
        self.used |= (bound >= lower[self.target]) & (bound > 0)
