"""The method's linear algebra in scipy and qdldl, for an installation without numba."""

import numpy as np
import qdldl
from scipy import sparse

from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, entry_rows, with_entries
from lavgrid.solvers.interior import method
from lavgrid.solvers.interior.pairs import pairs_within
from lavgrid.solvers.interior.point import Point
from lavgrid.solvers.problem import Problem
from lavgrid.solvers.projection import GainProjection


class Layout:
    """Where the product of each two entries in a row of H goes in the upper triangle of H'D H."""

    def __init__(self, model: MeasurementModel) -> None:
        self.pattern = pattern = model.pattern
        size, columns = pattern.shape[1], pattern.indices.astype(np.int64)
        self.entry_row = entry_rows(pattern)
        self.first, self.second = pairs_within(pattern.indptr)
        ends = columns[self.first], columns[self.second]
        keys = np.maximum(*ends) * size + np.minimum(*ends)
        entries, place = np.unique(np.r_[keys, np.arange(size) * (size + 1)], return_inverse=True)
        self.target, self.diagonal = place[: len(keys)], place[len(keys) :]
        self.column, self.row = np.divmod(entries, size)


class Workspace:
    """The buffers and factors of one solve at a time. It is its own `method.System`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        rows, size = layout.pattern.shape
        self._point, self._step = Point.of(rows), np.zeros(size)
        self._matrix = with_entries(layout.pattern, np.zeros(len(layout.entry_row)))
        self._transposed = self._matrix.T
        self._transposed.data = self._matrix.data
        starts = np.searchsorted(layout.column, np.arange(size + 1))
        identity = (layout.row == layout.column).astype(float)
        self._gain = sparse.csc_matrix((identity, layout.row, starts), shape=(size, size))
        self._factors = qdldl.Solver(self._gain, upper=True)

    def minimise(
        self, problem: Problem, weights: Floats, start: Floats
    ) -> tuple[Floats, bool, int]:
        self._problem, self._weights, self._state = problem, weights, start.copy()
        try:
            with np.errstate(all="ignore"):
                return self._state, *method.minimise(self, self._point, problem.model.linear)
        finally:
            del self._problem  # or the model, which is the key to this layout, would live for ever

    def projection(self, problem: Problem, state: Floats) -> GainProjection:
        return GainProjection(problem, state)

    def linearise(self, residual: Floats) -> float:
        problem, layout, entries = self._problem, self._layout, self._matrix.data
        residual[:] = self._weights * problem.model.residual(problem.z, self._state)
        entries[:] = problem.model.jacobian(self._state).data * self._weights[layout.entry_row]
        entries *= problem.free[layout.pattern.indices]
        self._products = entries[layout.first] * entries[layout.second]
        return float(abs(entries).sum())

    def stiffness(self, squares: Floats) -> None:
        squares[:] = np.bincount(self._layout.entry_row, self._matrix.data**2, len(squares))

    def factor(self, point: Point, curved: bool, damping: float) -> bool:
        layout = self._layout
        terms = self._products * (point.d + damping)[layout.entry_row][layout.first]
        entries = np.bincount(layout.target, terms, len(layout.row)).astype(float)
        if curved and isinstance(model := self._problem.model, AcModel):
            hessian = model.curvature(self._state, (point.s - 1) * self._weights)
            free = self._problem.free[layout.row] & self._problem.free[layout.column]
            entries += hessian[layout.row, layout.column] * free
        diagonal = entries[layout.diagonal]
        entries[layout.diagonal] = np.where(diagonal > 0, diagonal * (1 + method.LOST_PIVOT), 1.0)
        self._gain.data = entries
        self._factors.update(self._gain, upper=True)
        _, pivots, order = self._factors.factors()
        return bool((pivots > 2 * method.LOST_PIVOT * abs(diagonal[order])).all())

    def solve(self, pull: Floats, move: Floats) -> None:
        self._step[:] = self._factors.solve(self._transposed @ pull)
        move[:] = self._matrix @ self._step

    def longest(self) -> float:
        model = self._problem.model
        return 0.0 if model.linear else float(abs(self._step[: 2 * len(model.topology.node)]).max())

    def shift(self, share: float) -> None:
        self._state += share * self._step

    def imbalance(self, y: Floats) -> float:
        return float(abs(self._transposed @ y).sum())
