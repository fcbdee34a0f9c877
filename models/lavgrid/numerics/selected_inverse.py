"""The entries of a sparse matrix's inverse that lie on the pattern of its factor."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lavgrid.numerics.arrays import Floats, Indices, ranges

DENSE_COLUMNS = 40
"""At least this many of the last columns are inverted as one dense block, which is quicker."""


class _Level(NamedTuple):
    """Columns of L that need only entries of Z which are already known."""

    columns: Indices
    column_starts: Indices
    entries: Indices
    term_starts: Indices
    factors: Indices
    sources: Indices


class SelectedInverse:
    """Takahashi's recurrence for one pattern of L, in time like that of the factoring.

    With G = L D L' and s the rows below the diagonal in column k of L, the inverse Z has
    Z[s,k] = -Z[s,s] L[s,k] and Z[k,k] = 1/D[k] - L[s,k]'Z[s,k]. Z[s,s] lies on the pattern, in
    columns nearer the root of the elimination tree. So each level of that tree is done at once.

    Args:
        starts: Where each column of the strictly lower triangle starts, as in CSC.
        below: The row of each entry, ascending within a column.
    """

    def __init__(self, starts: Indices, below: Indices) -> None:
        self._size = size = len(starts) - 1
        self._starts, self._below, counts = starts, below.astype(np.int64), np.diff(starts)
        column = np.repeat(np.arange(size), counts)
        self._keys = column * size + self._below
        sparse_columns = np.flatnonzero(2 * counts < size - 1 - np.arange(size))
        self._split = split = max(0, min(size - DENSE_COLUMNS, sparse_columns.max(initial=-1) + 1))
        self._in_block = self._below[starts[split] :] - split, column[starts[split] :] - split
        depth = [0] * size
        for k in np.flatnonzero(counts[:split])[::-1].tolist():
            depth[k] = depth[below[starts[k]]] + 1
        order = np.argsort(depth, kind="stable")
        ends = np.cumsum(np.bincount(depth)).tolist()
        self._levels = [self._level(order[first:last]) for first, last in pairwise(ends)]

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Where `values` puts these entries of Z. Each must be on the pattern or the diagonal."""
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        found = self._keys.searchsorted(low.astype(np.int64) * self._size + high)
        return np.where(low == high, len(self._keys) + low, found)

    def values(self, lower: Floats, pivots: Floats) -> Floats:
        """Z on the entries of L, and then its diagonal, given the entries of L and of D."""
        z = np.concatenate([np.empty(len(lower)), 1 / pivots])
        diagonal, split, first = z[len(lower) :], self._split, self._starts[self._split]
        block = np.eye(self._size - split)
        block[self._in_block] = lower[first:]
        inverse = lapack.dtrtri(block, lower=1, unitdiag=1)[0]
        block = inverse.T @ (inverse / pivots[split:, None])
        z[first : len(lower)], diagonal[split:] = block[self._in_block], block.diagonal()
        for level in self._levels:
            terms = z.take(level.sources) * lower.take(level.factors)
            z[level.entries] = side = -np.add.reduceat(terms, level.term_starts)
            terms = side * lower.take(level.entries)
            diagonal[level.columns] -= np.add.reduceat(terms, level.column_starts)
        return z

    def _level(self, columns: Indices) -> _Level:
        firsts = self._starts[columns]
        counts = self._starts[columns + 1] - firsts
        entries, terms = ranges(firsts, counts), np.repeat(counts, counts)
        factors = ranges(np.repeat(firsts, counts), terms)
        sources = self.places(np.repeat(self._below[entries], terms), self._below[factors])
        starts = counts.cumsum() - counts, terms.cumsum() - terms
        return _Level(columns, starts[0], entries, starts[1], factors, sources)
