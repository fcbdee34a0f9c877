"""The compiled solver's entry point, and the buffers that it works in."""

import numpy as np

from lavgrid.numerics.arrays import Floats
from lavgrid.solvers.compiled import jit
from lavgrid.solvers.compiled.equations import CompiledEquations
from lavgrid.solvers.compiled.layout import Layout, layout_of
from lavgrid.solvers.interior import method
from lavgrid.solvers.interior.compiled import rows
from lavgrid.solvers.interior.compiled.system import System
from lavgrid.solvers.interior.point import Point
from lavgrid.solvers.problem import Problem

__all__ = ["Equations", "Workspace", "layout_of"]

Equations = CompiledEquations

jit.methods(Point, rows.Loops, jit.REORDERED, unchecked=("predict", "correct"))
jit.methods(System, System, jit.IN_ORDER)
for _function in (method.minimise, method.approach, method.proves):
    jit.function(_function)


@jit.entry
def _run(system: System, point: Point, linear: bool) -> tuple[bool, int]:
    return method.minimise(system, point, linear)


class Workspace:
    """The buffers and factors of one solve at a time."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._system = layout, System(*layout.jacobian())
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
        proven, steps = _run(system, self._point, model.linear)
        state = np.empty((len(system.state), 2))
        state[self._layout.variables] = system.state.view(float).reshape(-1, 2)
        return origin + state[:, : model.parts].ravel(), proven, steps

    def _load(self, problem: Problem, weights: Floats, state: Floats) -> None:
        system, order, parts = self._system, self._layout.variables, problem.model.parts
        np.take(weights, self._layout.rows, out=system.weights)
        for pairs, values in ((system.state, state), (system.free, problem.free)):
            pairs.view(float).reshape(-1, 2)[:, :parts] = values.reshape(-1, parts).take(order, 0)
