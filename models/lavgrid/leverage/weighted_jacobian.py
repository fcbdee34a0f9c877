"""The weighted Jacobian: the rows of H over their sigmas, grouped by meter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, entry_rows, pattern

LEVERAGE_MARGIN = 1 + 1e-7
"""A meter with a margin up to this is a leverage point. Exactly 1 counts, and LPs have
round-off."""

CRITICAL_MARGIN = 1e-7
"""A margin up to this is zero: the meter is critical."""


@dataclass(frozen=True, eq=False)
class WeightedJacobian:
    """The rows h_i of H, each divided by its sigma, and the meters that they belong to.

    A meter's margin is the minimum of sum |h_i v| over the other rows, among the directions v that
    move its own rows by 1 in total. For a phasor that constraint is |h_1 v| + |h_2 v| = 1, so its
    margin is the lesser of the margins of h_1 + h_2 and h_1 - h_2. These two are its `targets`, and
    they cover an error at any angle. Any other meter's one target is its row.

    Attributes:
        matrix: The weighted rows, of shape (rows, states).
        row_meter: The meter of each row, in rising order, of shape (rows,).
        exact: Whether each meter is an exact constraint, which no direction may move, of shape
            (meters,).
    """

    matrix: Matrix
    row_meter: Indices
    exact: Mask

    @classmethod
    def plain(cls, matrix: Matrix) -> "WeightedJacobian":
        """Make each row of a matrix a meter of its own, with no exact constraints."""
        rows = matrix.astype(np.float64, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return cls(rows, np.arange(rows.shape[0]), np.zeros(rows.shape[0], bool))

    def __len__(self) -> int:
        return len(self.exact)

    @cached_property
    def first_row(self) -> Indices:
        return np.searchsorted(self.row_meter, np.arange(len(self)))

    @cached_property
    def targets(self) -> Matrix:
        """The matrix with each phasor's two rows replaced by their sum and their difference."""
        second = np.flatnonzero(np.diff(self.row_meter) == 0) + 1
        if not len(second):
            return self.matrix
        own = np.arange(len(self.row_meter))
        signs = np.ones(len(own) + 2 * len(second))
        signs[second] = -1
        places = np.r_[own, second, second - 1], np.r_[own, second - 1, second]
        return sparse.csr_array(sparse.csr_array((signs, places)) @ self.matrix)

    @cached_property
    def by_column(self) -> Matrix:
        """The transpose."""
        return sparse.csr_array(self.matrix.T)

    @cached_property
    def lengths(self) -> Floats:
        """Each row's largest entry."""
        lengths = np.zeros(len(self.row_meter))
        np.maximum.at(lengths, entry_rows(self.matrix), abs(self.matrix.data))
        return lengths

    @cached_property
    def meter_rows(self) -> Matrix:
        """The matrix that sums each meter's rows."""
        count = len(self.row_meter)
        starts = np.append(self.first_row, count)
        return sparse.csr_array((np.ones(count), np.arange(count), starts), (len(self), count))

    @cached_property
    def reach(self) -> Matrix:
        """For each meter, the columns that it depends on."""
        return pattern(sparse.csr_array(self.meter_rows @ pattern(self.matrix)))

    @cached_property
    def hashes(self) -> NDArray[np.uint64]:
        """A hash of each row, which tells whether a cached certificate still applies to it."""
        mixed = self.matrix.data.view(np.uint64) ^ _mix(self.matrix.indices.astype(np.uint64))
        hashes = np.arange(len(self.row_meter), dtype=np.uint64)
        np.add.at(hashes, entry_rows(self.matrix), _mix(mixed))
        return _mix(hashes)

    @cached_property
    def meter_hashes(self) -> NDArray[np.uint64]:
        return np.add.reduceat(self.hashes, self.first_row)

    @cached_property
    def empty_targets(self) -> Mask:
        return np.equal(np.diff(self.targets.indptr), 0)

    def capacity(self, weights: Floats) -> Floats:
        """Each row's weight: infinite for an exact constraint that takes part."""
        return np.where(self.exact & (weights > 0), np.inf, weights)[self.row_meter]

    def near(self, meters: Mask) -> Mask:
        """These meters, and those that share a column with one of them."""
        near: Mask = meters | (self.reach @ (meters @ self.reach) > 0)
        return near

    def nearest(self, meters: Mask, among: Mask) -> Mask:
        """The meters in `among` that are closest to `meters`, or all if none is connected."""
        while not (among & (wider := self.near(meters))).any():
            if (wider == meters).all():
                return among
            meters = wider
        found: Mask = among & wider
        return found

    def local_minima(self, meters: Mask, priority: Floats | Indices) -> Mask:
        """Those of `meters` with the lowest `priority` among all that share a column with them.

        Of two with equal priority, the earlier one counts as lower.
        """
        chosen = np.flatnonzero(meters)
        chosen = chosen[np.argsort(priority[chosen], kind="stable")]
        reach = self.reach[chosen]
        rank = entry_rows(reach)
        best = np.full(reach.shape[1], len(chosen))
        np.minimum.at(best, reach.indices, rank)
        local_minima = meters.copy()
        local_minima[chosen[rank[best[reach.indices] < rank]]] = False
        return local_minima


def _mix(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for _ in range(2):
        values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return values
