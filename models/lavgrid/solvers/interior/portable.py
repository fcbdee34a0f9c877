"""The method's linear algebra in scipy and qdldl, for an installation without numba."""

import numpy as np
import qdldl

from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, with_entries
from lavgrid.numerics.gain import LOST_PIVOT, GainPattern
from lavgrid.solvers.interior import method
from lavgrid.solvers.interior.point import Point
from lavgrid.solvers.normal_equations import PortableEquations
from lavgrid.solvers.problem import Problem

Equations = PortableEquations


def layout_of(model: MeasurementModel) -> GainPattern:
    """What all solves on one model share."""
    return model.gain_pattern


class Workspace:
    """The buffers and factors of one solve at a time. It is its own `method.System`."""

    def __init__(self, layout: GainPattern) -> None:
        self._layout = layout
        rows, size = layout.pattern.shape
        self._point, self._step = Point.of(rows), np.zeros(size)
        self._matrix = with_entries(layout.pattern, np.zeros(len(layout.entry_row)))
        self._transposed = self._matrix.T
        self._transposed.data = self._matrix.data
        self._gain = layout.upper_triangle((layout.row == layout.column).astype(float))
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
        terms = self._products * (point.d + damping)[layout.pair_row]
        entries = np.bincount(layout.target, terms, len(layout.row)).astype(float)
        if curved and isinstance(model := self._problem.model, AcModel):
            hessian = model.curvature(self._state, (point.s - 1) * self._weights)
            free = self._problem.free[layout.row] & self._problem.free[layout.column]
            entries += hessian[layout.row, layout.column] * free
        diagonal = entries[layout.diagonal]
        entries[layout.diagonal] = np.where(diagonal > 0, diagonal * (1 + LOST_PIVOT), 1.0)
        self._gain.data = entries
        self._factors.update(self._gain, upper=True)
        _, pivots, order = self._factors.factors()
        return bool((pivots > 2 * LOST_PIVOT * abs(diagonal[order])).all())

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
