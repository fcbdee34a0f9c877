"""Least squares on the part of the grid around one meter."""

import numpy as np
from scipy.linalg import lapack

from lavgrid.leverage.draft import Draft
from lavgrid.leverage.weighted_jacobian import distinct
from lavgrid.numerics.arrays import Floats, Indices, Mask, entries_of

RIDGE = 1e-10
"""The weight of an added row for each column, since a neighbourhood's rows seldom determine all of
it. Columns have length 1, and rows differ by up to 1e6, so the normal equations would not do."""


class Neighbourhood:
    """The rows of H that depend on some columns, cut down to those columns.

    Args:
        draft: Gives H, and the meters that take part.
        columns: In rising order. They include the meter's own.
        meter: The one in the middle. Its rows are included even if it takes no part.
    Attributes:
        meter: The meter of each row.
        inside: Whether the row depends on no other column.
    """

    def __init__(self, draft: Draft, columns: Indices, meter: int) -> None:
        jacobian, by_column = draft.jacobian, draft.jacobian.by_column
        stored, sizes = entries_of(by_column, columns)
        row, column = by_column.indices[stored], np.arange(len(columns)).repeat(sizes)
        wanted = draft.active[owner := jacobian.row_meter[row]] | (owner == meter)
        row, column, entries = row[wanted], column[wanted], by_column.data[stored[wanted]]
        self._jacobian, self._rows, self.columns = jacobian, distinct(row), columns
        self.meter: Indices = jacobian.row_meter[self._rows]
        place, starts = self._rows.searchsorted(row), jacobian.matrix.indptr
        self.inside: Mask = np.bincount(place) == starts[self._rows + 1] - starts[self._rows]
        self._matrix = np.zeros((len(self._rows), len(columns)))
        self._matrix[place, column] = entries / np.sqrt(np.bincount(column, entries**2))[column]
        self._own = self._matrix[self.meter == meter].T

    def prediction(self, rows: Mask) -> tuple[float, Floats]:
        """The largest variance with which some rows predict one of the meter's own, and the part
        that each row has in that prediction."""
        factor = _triangular_factor(self._matrix[rows])
        half = lapack.dtrtrs(factor, self._own, trans=1)[0]
        parts = abs(self._matrix @ lapack.dtrtrs(factor, half)[0]).sum(axis=1)
        return float((half * half).sum(axis=0).max()), parts * rows

    def state_variances(self, rows: Mask, free: Mask) -> Floats:
        """In units of no meaning, the variances that some rows leave to the free columns."""
        inverse = np.triu(lapack.dtrtri(_triangular_factor(self._matrix[rows][:, free]))[0])
        variances: Floats = (inverse * inverse).sum(axis=1)
        return variances

    def grown(self, parts: Floats, most: int) -> Indices:
        """Up to `most` columns: these, and those of the rows that have the greatest parts."""
        matrix, reaching = self._jacobian.matrix, (~self.inside & (parts > 0)).nonzero()[0]
        rows = self._rows[reaching[np.argsort(-parts[reaching], kind="stable")]]
        reached = matrix.indices[entries_of(matrix, rows)[0]]
        ranked = dict.fromkeys([*self.columns.tolist(), *reached.tolist()])
        return np.array(sorted([*ranked][: max(most, len(self.columns))]))


def _triangular_factor(matrix: Floats) -> Floats:
    """R of the QR factors of the matrix with its ridge. What lies below the diagonal is not 0."""
    count, size = matrix.shape
    stacked = np.zeros((count + size, size), order="F")
    stacked[:count] = matrix
    np.fill_diagonal(stacked[count:], RIDGE)
    factor: Floats = lapack.dgeqrf(stacked, overwrite_a=True)[0][:size]
    return factor
