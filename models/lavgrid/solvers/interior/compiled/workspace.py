"""The way into the compiled loops, and back."""

from collections.abc import Callable

import numpy as np

from lavgrid.numerics.arrays import Floats, Indices, Matrix
from lavgrid.solvers.interior import method
from lavgrid.solvers.interior.compiled import jit, rows
from lavgrid.solvers.interior.compiled.cholesky import Cholesky
from lavgrid.solvers.interior.compiled.jacobian import Jacobian
from lavgrid.solvers.interior.compiled.layout import Layout
from lavgrid.solvers.interior.compiled.system import System
from lavgrid.solvers.interior.point import Point
from lavgrid.solvers.problem import Problem

__all__ = ["Layout", "Workspace"]

jit.methods(Point, rows.Loops, jit.REORDERED, unchecked=("predict", "correct"))
jit.methods(Cholesky, Cholesky, jit.IN_ORDER)
jit.methods(System, Jacobian, jit.IN_ORDER)
jit.methods(System, System, jit.IN_ORDER)

_MINIMISE_LINEAR, _MINIMISE, _FACTOR, _SOLVE, _EXPLAIN = range(5)
_NO_VECTORS = np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros(0), np.zeros(0)
_Vectors = tuple[Indices, Indices, Floats, Floats]


def _project(task: int, system: System, point: Point, vectors: _Vectors) -> None:
    if task == _FACTOR:
        system.linearise(point.r)
        system.factor(point, False, 0.0)
    elif task == _SOLVE:
        system.solve(point.pull, point.move)
    else:
        system.explain(vectors[0], vectors[1], vectors[2], vectors[3])


def _entry(sources: int) -> Callable[[int, System, Point, _Vectors], tuple[bool, int]]:
    """One entry for all tasks, as each would be compiled with its own copy of the loops."""

    def run(task: int, system: System, point: Point, vectors: _Vectors) -> tuple[bool, int]:
        if task <= _MINIMISE:
            return method.minimise(system, point, task == _MINIMISE_LINEAR)
        _project(task, system, point, vectors)
        return True, sources  # What a closure uses is part of numba's key to its cache.

    return jit.entry(run)


for _function in (method.minimise, method.approach, method.proves, _project):
    jit.function(_function)
_run = _entry(jit.sources())


class Workspace:
    """The buffers and factors of one solve at a time."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._system = layout, layout.system()
        self._point = Point.of(len(layout.rows))

    def minimise(
        self, problem: Problem, weights: Floats, start: Floats
    ) -> tuple[Floats, bool, int]:
        model, system = problem.model, self._system
        # A linear model is solved for the step, in which offsets and wrapped angles have no part.
        origin = start * model.linear
        readings = model.residual(problem.z, start) if model.linear else problem.z
        np.take(np.where(weights > 0, readings, 0.0), self._layout.rows, out=system.readings)
        self._load(problem, weights, start - origin)
        task = _MINIMISE_LINEAR if model.linear else _MINIMISE
        proven, steps = _run(task, system, self._point, _NO_VECTORS)
        state = np.empty((len(system.state), 2))
        state[self._layout.variables] = system.state.view(float).reshape(-1, 2)
        return origin + state[:, : model.parts].ravel(), proven, steps

    def projection(self, problem: Problem, state: Floats) -> "Workspace":
        self._load(problem, problem.weights, state)
        self._point.d[:] = 1.0
        _run(_FACTOR, self._system, self._point, _NO_VECTORS)
        return self

    def fitted(self, sigmas: Floats) -> Floats:
        np.take(sigmas, self._layout.rows, out=self._point.pull)
        _run(_SOLVE, self._system, self._point, _NO_VECTORS)
        return self._point.move.take(self._layout.row_place)

    def explained(self, vectors: Matrix) -> Floats:
        starts, places = vectors.indptr.astype(np.uint32), self._layout.row_place[vectors.indices]
        squares = np.empty(vectors.shape[0])
        amounts = np.ascontiguousarray(vectors.data, float)
        _run(_EXPLAIN, self._system, self._point, (starts, places, amounts, squares))
        return squares

    def _load(self, problem: Problem, weights: Floats, state: Floats) -> None:
        system, order, parts = self._system, self._layout.variables, problem.model.parts
        np.take(weights, self._layout.rows, out=system.weights)
        for pairs, values in ((system.state, state), (system.free, problem.free)):
            pairs.view(float).reshape(-1, 2)[:, :parts] = values.reshape(-1, parts).take(order, 0)
