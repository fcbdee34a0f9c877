"""The weighted Jacobian: the rows of H over their sigmas, grouped by meter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, entries_of, entry_rows, ranges

Hashes = NDArray[np.uint64]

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
        first: Indices = self.row_counts.cumsum() - self.row_counts
        return first

    @cached_property
    def row_counts(self) -> Indices:
        return np.bincount(self.row_meter, minlength=len(self))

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
    def hashes(self) -> Hashes:
        """A hash of each row, which tells whether a cached certificate still applies to it."""
        columns = mix(np.arange(self.matrix.shape[1], dtype=np.uint64))
        entries = mix(self.matrix.data.view(np.uint64) ^ columns.take(self.matrix.indices))
        rows = np.arange(1, len(self.row_meter) + 1, dtype=np.uint64)
        return mix(rows + sums_by_row(self.matrix, entries))

    @cached_property
    def meter_hashes(self) -> Hashes:
        if len(self) == len(self.row_meter):
            return self.hashes
        return np.add.reduceat(self.hashes, self.first_row)

    @cached_property
    def strain(self) -> Floats:
        """For each row 1; or next to 0 if it is exact, since it then bears any multiple."""
        return np.where(self.exact, 1e-100, 1.0)[self.row_meter]

    @cached_property
    def empty_targets(self) -> Mask:
        return np.equal(np.diff(self.targets.indptr), 0)

    def capacity(self, weights: Floats, rows: Indices | slice = slice(None)) -> Floats:
        """The weight of some rows, or of all: infinite for an exact constraint that takes part."""
        meters = self.row_meter[rows]
        return np.where(self.exact[meters] & (weights[meters] > 0), np.inf, weights[meters])

    def rows_of(self, meters: Indices) -> Indices:
        """The rows of some meters, in the meters' order."""
        if len(self) == len(self.row_meter):
            return meters
        return ranges(self.first_row[meters], self.row_counts[meters])

    def columns_of(self, meters: Indices) -> Indices:
        """The columns on which some meters depend, in rising order."""
        return distinct(self.matrix.indices[entries_of(self.matrix, self.rows_of(meters))[0]])

    def meters_on(self, columns: Indices) -> Indices:
        """The meters that depend on some columns, in rising order."""
        rows = self.by_column.indices[entries_of(self.by_column, columns)[0]]
        return distinct(self.row_meter[rows])


def distinct(numbers: Indices) -> Indices:
    """As `np.unique`, and several times quicker on a few numbers."""
    numbers = np.sort(numbers)
    first = np.ones(len(numbers), bool)
    first[1:] = numbers[1:] != numbers[:-1]
    return numbers[first]


def sums_by_row(matrix: Matrix, entries: Hashes) -> Hashes:
    """For each row of a matrix, the sum of the hashes that stand for its entries."""
    sums = np.zeros(len(entries) + 1, np.uint64)
    np.cumsum(entries, out=sums[1:])
    return np.diff(sums.take(matrix.indptr))


def mix(values: Hashes) -> Hashes:
    """Hash each of some 64-bit numbers."""
    for _ in range(2):
        values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return values
