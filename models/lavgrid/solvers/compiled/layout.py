"""The order of rows and variables, and the factor's pattern: all that one topology fixes."""

from weakref import WeakKeyDictionary

import numpy as np
import qdldl
from scipy import sparse

from lavgrid.measurement.base import POWER, MeasurementModel
from lavgrid.numerics.arrays import Indices, Matrix, entries_of, entry_rows, pairs_within, pattern
from lavgrid.solvers.compiled.cholesky import BLOCK, PAIR, Cholesky
from lavgrid.solvers.compiled.jacobian import Jacobian


class Layout:
    def __init__(self, model: MeasurementModel) -> None:
        forms = model.forms()
        lower, self.variables = _eliminate(pattern(forms.matrix))
        place = np.argsort(self.variables)
        matrix = sparse.csr_array(forms.matrix[:, self.variables])
        matrix.sort_indices()
        self.rows, groups = _group(matrix)
        matrix, reads = sparse.csr_array(matrix[self.rows]), forms.reads[self.rows]

        own, row = np.full(len(reads), matrix.nnz), entry_rows(matrix)
        at_own = (reads[row] == POWER) & (matrix.indices == place[forms.own[self.rows]][row])
        own[row[at_own]] = np.flatnonzero(at_own)

        size, column = len(place), entry_rows(lower)
        entries, widths = entries_of(matrix, groups[:-1])
        variable = matrix.indices[entries].astype(np.int64)
        first, second = pairs_within(np.r_[0, widths.cumsum()])
        keys = column * size + lower.indices
        targets = keys.searchsorted(variable[second] * size + variable[first])

        in_row = np.flatnonzero(lower.indices != column)
        in_row = in_row[np.argsort(lower.indices[in_row], kind="stable")]
        row_starts = lower.indices[in_row].searchsorted(np.arange(size + 1))
        ends = lower.indptr[column[in_row] + 1]
        self._factor = _unsigned(lower.indptr, lower.indices, row_starts, in_row, ends)
        self._matrix = _unsigned(matrix.indptr, matrix.indices)
        self._coefficient = matrix.data.astype(complex)
        self._rest = _unsigned(reads, own, np.sort(place[: forms.polar]), groups, targets)

    def jacobian(self) -> Jacobian:
        """New buffers around the shared pattern."""
        rows, size = len(self.rows), len(self.variables)
        starts, below, row_starts, in_row, ends = self._factor
        blocks, scratch = np.zeros(len(below), BLOCK), np.zeros(size, np.uint32)
        reads, own, polar, groups, targets = self._rest
        return Jacobian(
            starts=self._matrix[0],
            variable=self._matrix[1],
            coefficient=self._coefficient,
            reads=reads,
            own=own,
            polar=polar,
            groups=groups,
            targets=targets,
            readings=np.zeros(rows),
            weights=np.zeros(rows),
            free=np.zeros(size, PAIR),
            state=np.zeros(size, PAIR),
            step=np.zeros(size, PAIR),
            values=np.zeros(size, complex),
            forms=np.zeros(rows, complex),
            slopes=np.zeros(size, BLOCK),
            entries=np.zeros(len(self._coefficient), PAIR),
            factors=Cholesky(starts, below, row_starts, in_row, ends, blocks, scratch),
        )


_layouts: WeakKeyDictionary[MeasurementModel, Layout] = WeakKeyDictionary()


def layout_of(model: MeasurementModel) -> Layout:
    """What all solves on one model share. It is kept for as long as the model."""
    if (layout := _layouts.get(model)) is None:
        layout = _layouts[model] = Layout(model)
    return layout


def _eliminate(looks_at: Matrix) -> tuple[Matrix, Indices]:
    """The pattern of L' with its diagonal, and the order of variables that keeps it sparse."""
    identity = sparse.eye_array(looks_at.shape[1])
    gain = sparse.csc_matrix(looks_at.T @ looks_at + identity)
    lower, _, order = qdldl.Solver(gain).factors()
    lower.data[:] = 1.0
    upper = sparse.csr_array(lower.T + identity)
    upper.sort_indices()
    return upper, np.asarray(order)


def _group(matrix: Matrix) -> tuple[Indices, Indices]:
    """An order of rows that puts those with the same variables together, and where runs start.

    Short rows come first, so that the processor can foresee the length of each loop.
    """
    widths = np.diff(matrix.indptr)
    codes = np.random.default_rng(0).integers(2**64, size=matrix.shape[1], dtype=np.uint64)
    sums = np.r_[np.uint64(0), codes[matrix.indices].cumsum()]
    signature = np.diff(sums[matrix.indptr])
    order = np.lexsort((signature, np.r_[matrix.indices, 0][matrix.indptr[:-1]], widths))
    changes = np.flatnonzero(np.diff(signature[order])) + 1
    return order, np.r_[0, changes, len(order)]


def _unsigned(*arrays: Indices) -> tuple[Indices, ...]:
    """numba tests every signed index for being negative."""
    return tuple(array.astype(np.uint32) for array in arrays)
