"""Certificates stacked into sparse matrices, and the bounds that they give under any weights."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, entries_of, entry_rows

Hashes = NDArray[np.uint64]

STILL = 1e-10
"""A row that a direction moves by this share of its largest move is not moved."""

HIGHEST_EDGE = 3.0
"""No question is about a margin above this, so no direction is read for one."""

STACKED = 40
"""How many earlier answers the supports keep; see `Supports._loads`."""


class Directions:
    """Directions v. Each bounds from above the margin of every meter that it moves."""

    def __init__(self, rows: WeightedJacobian, vectors: Matrix) -> None:
        self.vectors = vectors
        self.used = np.zeros(vectors.shape[0], bool)
        moves = abs(vectors @ rows.by_column)
        mover, largest = entry_rows(moves), np.zeros(len(self.used))
        np.maximum.at(largest, mover, moves.data)
        sizes = np.where(moves.data > STILL * largest[mover], moves.data, 0.0)
        by_meter = sizes, rows.row_meter[moves.indices], moves.indptr
        self.moves = sparse.csr_array(by_meter, shape=(len(largest), len(rows)))
        self.moves.eliminate_zeros()
        self.moves.sum_duplicates()
        self._mover, self._exact = entry_rows(self.moves), rows.exact

    def tighten(self, upper: Floats, weights: Floats) -> None:
        """Lower each meter's bound to what these directions prove."""
        meter = self.moves.indices
        own, total = self.moves.data * weights[meter], self._totals(weights)[self._mover]
        telling = np.flatnonzero((1 + HIGHEST_EDGE) * own > total)
        bound, meter = total[telling] / own[telling] - 1, meter[telling]
        np.minimum.at(upper, meter, bound)
        self.used[self._mover[telling[bound <= upper[meter]]]] = True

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
    """Multiples y of other rows that add up to a target. Its margin is at least 1/max|y|.

    Each is signed with the hashes of its rows, and holds in any H that has those same rows.
    """

    def __init__(
        self,
        rows: WeightedJacobian,
        multiples: Matrix,
        target: Indices,
        signed: Hashes | None = None,
    ) -> None:
        signature = rows.meter_hashes[rows.row_meter[target]]
        if len(target):
            signature += np.add.reduceat(rows.hashes[multiples.indices], multiples.indptr[:-1])
        self.multiples, self.target = multiples, target
        self.signature = signature if signed is None else signed
        self.holds: Mask = self.signature == signature
        self.used = np.zeros(len(target), bool)
        self._by_row = sparse.csr_array(abs(multiples).T)
        self._loaded: list[tuple[Floats, Floats]] = []

    def strengths(self, ease: Floats) -> Floats:
        """The bound that each gives. `ease` is 1 over each row's capacity."""
        with np.errstate(divide="ignore", invalid="ignore"):
            bound = ease[self.target] / self._loads(ease)
        return np.where(self.holds & (bound > 0), bound, 0.0)

    def _loads(self, ease: Floats) -> Floats:
        """Each support's largest |y| over capacity.

        Planning mostly lowers a few weights at a time, which can only raise loads. So the answers
        for ever lower weights are stacked, and only the rows that fell since are read.
        """
        while self._loaded and (ease < self._loaded[-1][0]).any():
            self._loaded.pop()
        before, loads = self._loaded[-1] if self._loaded else (0.0, np.zeros(len(self.target)))
        if len(fallen := np.flatnonzero(ease > before)):
            stored, sizes = entries_of(self._by_row, fallen)
            load = self._by_row.data[stored] * ease[fallen].repeat(sizes)
            np.maximum.at(loads := loads.copy(), self._by_row.indices[stored], load)
            self._loaded[STACKED:] = [(ease, loads)]
        return loads

    def tighten(self, lower: Floats, ease: Floats) -> None:
        """Raise each target's bound to what these supports prove."""
        bound = self.strengths(ease)
        np.maximum.at(lower, self.target, bound)
        self.used |= (bound >= lower[self.target]) & (bound > 0)
